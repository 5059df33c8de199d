"""A log as the filter steps through it."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from kgfl_torch.data.log import Log

NODES = np.array([0.0, 0.5, 1.0])  # where Runge-Kutta asks for the input
WARM_SHARE = 0.25  # of a short run
WARM_UP = 50  # samples, as in `validate`
REACH = 5  # samples on each side that interpolate a smooth input


@dataclass(frozen=True, eq=False)
class Records:
    """Each interval of the log takes `substeps` steps, and only the first of them has a reading."""

    log: Log
    y: np.ndarray  # (samples, p), NaN where a reading is not to be believed
    substeps: int
    speed: float  # of the plant by the first estimate, in radians a second
    unknown: int = 0  # samples at the start of each run, on which inputs from before it act
    unfinished: int = 0  # and at its end, where a smooth input's later samples are missing
    disturbances: int = 0  # the last columns of u, which the delay leaves alone
    stride: int = 1  # samples from one reading that is used to the next
    whole: "Records | None" = None  # that these are cut or thinned from
    _pieces: dict[float, "Records"] = field(default_factory=dict, init=False)
    _thinned: dict[int, "Records"] = field(default_factory=dict, init=False)
    _rows: dict[int, np.ndarray] = field(default_factory=dict, init=False)

    def in_pieces(self, horizon: float) -> "Records":
        """With the runs cut into a warm-up and this horizon. 0 and infinity leave them whole."""
        whole = self.whole or self
        if not 0 < horizon < whole.log.typical_steps / 2:
            return whole
        if horizon not in whole._pieces:
            length = whole.unknown + whole.unfinished + math.ceil(horizon / (1 - WARM_SHARE))
            starts = np.flatnonzero(whole._ages % length == 0)
            whole._pieces[horizon] = replace(whole, log=replace(whole.log, starts=starts), whole=whole)
        return whole._pieces[horizon]

    def thinned(self, stride: int) -> "Records":
        whole = self.whole or self
        if stride not in whole._thinned:
            whole._thinned[stride] = replace(whole, stride=stride, whole=whole) if stride > 1 else whole
        return whole._thinned[stride]

    @cached_property
    def used(self) -> np.ndarray:
        """The steps at which the sensors are read."""
        return np.flatnonzero((self._ages - self.unknown) % self.stride == 0) * self.substeps

    @cached_property
    def readings(self) -> np.ndarray:
        left = self.log.stops.repeat(self.log.stops - self.log.starts) - np.arange(len(self.y))
        known = np.where(((self._ages < self.unknown) | (left < self.unfinished))[:, None], np.nan, self.y)
        y = np.full((len(self.y) * self.substeps, self.y.shape[1]), np.nan)
        y[self.used] = known[self.used // self.substeps]
        return y

    @cached_property
    def steps(self) -> np.ndarray:
        log = self.log
        intervals = np.full(len(log.u), log.dt) if log.t is None else np.diff(log.t, append=0)
        intervals[log.stops - 1] = intervals[self._ages < self.unknown] = 0
        return intervals.repeat(self.substeps) / self.substeps

    @cached_property
    def warming(self) -> np.ndarray:
        """The steps from which a free run finds its first state."""
        count = np.clip(int(WARM_SHARE * self.log.typical_steps), 2, WARM_UP)
        return (self._ages < self.unknown + count).repeat(self.substeps)

    @cached_property
    def _ages(self) -> np.ndarray:
        starts, stops = self.log.starts, self.log.stops
        return np.arange(len(self.y)) - starts.repeat(stops - starts)

    @cached_property
    def believed(self) -> np.ndarray:
        """The positions of the readings among the flattened steps, fold after fold."""
        places = np.flatnonzero(np.isfinite(self.readings))
        return places[np.argsort(self._folds(places), kind="stable")]

    @cached_property
    def fold_ends(self) -> np.ndarray:
        return np.unique(np.bincount(self._folds(self.believed)).cumsum())

    def inputs(self, u: np.ndarray, hold: str, delay: float) -> np.ndarray:
        """Signals like the log's u, at the start, middle and end of each step: (steps, 3, columns)."""
        values = self._delayed(u, hold, delay)
        if count := self.disturbances:
            values[..., -count:] = self._delayed(u[:, -count:], hold, 0.0)
        return values

    def _delayed(self, u: np.ndarray, hold: str, delay: float) -> np.ndarray:
        offsets, weights = (held_taps if hold == "held" else smooth_taps)(delay, self.substeps)
        taken = np.stack(
            [u.take(self._shifted(offset), axis=0).ravel() for offset in offsets.tolist()], axis=1
        )
        values = (taken @ weights.reshape(-1, len(offsets)).T).reshape(*u.shape, -1)
        return values.swapaxes(1, 2).reshape(-1, 3, u.shape[1])

    def _shifted(self, offset: int) -> np.ndarray:
        """Each row's neighbour, or the nearest row of its run."""
        if offset not in self._rows:
            starts, stops = self.log.starts, self.log.stops
            low, high = (ends.repeat(stops - starts) for ends in (starts, stops - 1))
            self._rows[offset] = (np.arange(len(low)) + offset).clip(low, high)
        return self._rows[offset]

    def _folds(self, places: np.ndarray) -> np.ndarray:
        return self.log.fold[places // (self.substeps * self.y.shape[1])]


def step_means(u: np.ndarray) -> np.ndarray:
    """Simpson's rule, (steps, 3, columns) -> (steps, columns)."""
    return (u[:, 0] + 4 * u[:, 1] + u[:, 2]) / 6


def held_taps(delay: float, substeps: int) -> tuple[np.ndarray, np.ndarray]:
    """Offsets of samples, and their weights (substeps, 3, offsets).

    A switch inside a step becomes the ramp with its mean and first moment, which has the same effect.
    """
    whole = math.floor(delay)
    before = np.clip((delay - whole) * substeps - np.arange(substeps), 0, 1)[:, None]
    earlier = before + 6 * before * (1 - before) * (0.5 - NODES)
    return np.array([-whole - 1, -whole]), np.stack([earlier, 1 - earlier], axis=-1)


def smooth_taps(delay: float, substeps: int) -> tuple[np.ndarray, np.ndarray]:
    """The same for the polynomial through the nearest samples."""
    offsets = np.arange(1 - REACH, 1 + REACH) - round(delay)
    times = (np.arange(substeps)[:, None] + NODES) / substeps - delay
    at, known = (legendre.legvander((t - offsets.mean()) / REACH, 2 * REACH - 1) for t in (times, offsets))
    return offsets, at @ np.linalg.inv(known)
