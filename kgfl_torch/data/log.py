"""Bounded pieces of the data: a sample to choose settings on, and chunks to stream."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline

from kgfl_torch.data.trajectories import Trajectories

FOLDS = 5  # fold 0 is held out, and the others cross-validate the choice of terms
BLOCK_ROWS = 1000
SAMPLE_BLOCKS = 25
CHUNK_ROWS = 2**15


@dataclass(frozen=True)
class Log:
    """Rows of unbroken runs. `values` holds the states and outputs, `u` the inputs and disturbances."""

    values: np.ndarray
    u: np.ndarray
    t: np.ndarray | None
    dt: float
    starts: np.ndarray
    fold: np.ndarray

    @property
    def stops(self) -> np.ndarray:
        return np.append(self.starts[1:], len(self.u))

    @property
    def typical_steps(self) -> int:
        """Runs with at least this many intervals hold four fifths of the rows."""
        lengths = np.sort(self.stops - self.starts)
        return int(lengths[np.searchsorted(lengths.cumsum(), 0.2 * len(self.u))]) - 1

    def wrapped(self, centres: np.ndarray, periods: np.ndarray) -> "Log":
        """Angles within half a turn of their centres, and runs broken where they cross the seam."""
        if not periods.any():
            return self
        limits = np.where(periods > 0, periods, np.inf)
        values = self.values - periods * np.floor((self.values - centres) / limits + 0.5)
        seams = np.flatnonzero((np.abs(np.diff(values, axis=0)) > limits / 2).any(1)) + 1
        return replace(self, values=values, starts=np.union1d(self.starts, seams))

    def slower_than(self, limits: np.ndarray) -> "Log":
        """With the runs broken at each step that is larger than a column's limit."""
        leaps = [
            np.flatnonzero(np.abs(np.diff(c)) > limit) for c, limit in zip(self.values.T, limits, strict=True)
        ]
        return replace(self, starts=np.union1d(self.starts, np.concatenate(leaps) + 1))

    def within(self, clipping: np.ndarray) -> "Log":
        """With the runs broken on both sides of each reading that is at a sensor's limits, (2, columns)."""
        if not np.isfinite(clipping).any():
            return self
        rows = np.flatnonzero(((self.values <= clipping[0]) | (self.values >= clipping[1])).any(1))
        return replace(
            self, starts=np.union1d(self.starts, np.append(rows, rows[rows + 1 < len(self.u)] + 1))
        )

    def liveliest(self, rows: int) -> "Log":
        """The stretch of at most so many rows in which the inputs change most."""
        if len(self.u) <= rows:
            return self
        changes = (np.abs(np.diff(self.u, axis=0, prepend=self.u[:1])) / self.u.std(0)).sum(1).cumsum()
        start = int((changes[rows:] - changes[:-rows]).argmax())
        part, starts = (
            slice(start, start + rows),
            self.starts[(self.starts > start) & (self.starts < start + rows)],
        )
        t = None if self.t is None else self.t[part]
        return Log(self.values[part], self.u[part], t, self.dt, np.append(0, starts - start), self.fold[part])

    def step_sizes(self) -> np.ndarray:
        return np.delete(np.abs(np.diff(self.values, axis=0)), self.starts[1:] - 1, axis=0)

    def sensor_noise(self) -> np.ndarray:
        """A bound on each column's white noise, from differences so high that little else is left."""
        order = min(6, self.typical_steps)
        spanning = (self.starts[1:, None] - np.arange(1, order + 1)).clip(0, len(self.u) - order - 1)
        differences = np.delete(np.diff(self.values, order, axis=0), spanning.ravel(), axis=0)
        return np.sqrt(np.square(differences).mean(0) / math.comb(2 * order, order))

    def regular(self) -> "Log":
        """Resampled on an even clock, which difference stencils need."""
        if self.t is None:
            return self
        runs = []
        for run in (slice(a, b) for a, b in zip(self.starts, self.stops, strict=True) if b - a > 1):
            t = self.t[run] - self.t[run][0]
            grid = self.dt * np.arange(int(t[-1] / self.dt) + 1)
            # Each new input is the mean of the held one over its interval.
            edges = np.append(t, t[-1] + self.dt)
            areas = np.vstack([0 * self.u[:1], (self.u[run] * np.diff(edges)[:, None]).cumsum(0)])
            u = [np.diff(np.interp(np.append(grid, grid[-1] + self.dt), edges, area)) for area in areas.T]
            fold = self.fold[run][np.searchsorted(t, grid, "right") - 1]
            values = CubicSpline(t, self.values[run])(grid)
            runs.append(Log(values, np.stack(u, 1) / self.dt, None, self.dt, np.zeros(1, int), fold))
        return joined(runs)


def joined(logs: Sequence[Log]) -> Log:
    offsets = np.cumsum([0, *(len(log.u) for log in logs[:-1])])
    even = all(log.t is None and np.isclose(log.dt, logs[0].dt, rtol=1e-6, atol=0) for log in logs)
    clocks = [log.dt * np.arange(len(log.u)) if log.t is None else log.t for log in logs]
    return Log(
        np.concatenate([log.values for log in logs]),
        np.concatenate([log.u for log in logs]),
        None if even else np.concatenate(clocks),
        logs[0].dt,
        np.concatenate([log.starts + offset for log, offset in zip(logs, offsets, strict=True)]),
        np.concatenate([log.fold for log in logs]),
    )


class Blocks:
    """One of `count` data sets, cut into blocks that take turns in the folds. Short runs stay whole."""

    def __init__(self, data: Trajectories, index: int = 0, count: int = 1) -> None:
        self.data, self.count = data, count
        self.size = max(2, min(BLOCK_ROWS, len(data) * count // (3 * FOLDS)))
        cuts = np.arange(0, len(data), self.size)
        run = np.searchsorted(data.starts, cuts, "right") - 1
        whole = data.stops[run] - data.starts[run] <= 2 * self.size
        self.edges = np.unique(np.append(np.where(whole, data.starts[run], cuts), len(data)))
        # A file among many may give the sample one block only, so the turns begin at its liveliest.
        self.turns = (
            np.arange(len(self.edges) - 1) - (self._activity().argmax() if count > 1 else 0)
        ) % FOLDS
        self.folds = ((self.turns + index + 2) % FOLDS).astype(np.int8)

    def sample(self) -> Log:
        """This data set's share of a sample of bounded size.

        Each fold gives its liveliest blocks, since a long log may be idle but for a few, and some spread
        evenly.
        """
        blocks = np.arange(len(self.edges) - 1)
        wanted = -(-SAMPLE_BLOCKS // min(self.count, SAMPLE_BLOCKS))
        if len(blocks) <= wanted + FOLDS:
            return self.rows(0, len(self.data))
        activity, picks = self._activity(), []
        for turn, count in enumerate(np.bincount(np.arange(wanted) % FOLDS)):
            ranked = sorted(blocks[self.turns == turn], key=lambda k: -activity[k])
            lively = (count + 2) // 3
            rest = sorted(ranked[lively:])
            spots = (np.arange(count - lively) + (turn + 0.5) / FOLDS) * len(rest) // max(1, count - lively)
            picks += [*ranked[:lively], *(rest[int(spot)] for spot in spots if rest)]
        return joined([self.rows(self.edges[k], self.edges[k + 1]) for k in sorted(set(picks))])

    def _activity(self) -> np.ndarray:
        """For each block, the inputs' variances over those of a typical block, from a few of its rows."""
        rows = np.linspace(self.edges[:-1], self.edges[1:] - 1, 24).astype(int)
        variances = self.data.u[rows].var(0)
        return (variances / (variances.mean(0) + 1e-300)).sum(1)

    def chunks(self) -> Iterator[Log]:
        bounds = [*self.edges[: -1 : max(1, CHUNK_ROWS // self.size)], len(self.data)]
        for start, stop in pairwise(bounds):
            yield self.rows(start, stop)

    def rows(self, start: int, stop: int) -> Log:
        data, rows = self.data, slice(start, stop)
        signals = [signal[rows] for signal in (data.x, data.y) if signal is not None]
        inner = data.starts[np.searchsorted(data.starts, start, "right") : np.searchsorted(data.starts, stop)]
        first, last = np.searchsorted(self.edges, [start, stop])
        return Log(
            np.stack([column for signal in signals for column in signal.T]).T,  # each column contiguous
            data.u[rows] if data.d is None else np.hstack([data.u[rows], data.d[rows]]),
            None if data.t is None else data.t[rows],
            data.dt,
            np.append(0, inner - start),
            np.repeat(self.folds[first:last], np.diff(self.edges[first : last + 1])),
        )
