"""How samples stand for continuous signals: the input's shape and delay, and an output's derivatives."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from numpy.polynomial import legendre
from scipy.interpolate import BSpline
from scipy.ndimage import correlate1d

from kgfl_torch.data.log import Log
from kgfl_torch.data.windows import BORDER, Windows, stride

Margins = tuple[int, int]  # intervals that cannot be used, at the start and at the end of each run


@dataclass(frozen=True)
class Sampling:
    """One way to turn a log into windows.

    With `degrees`, the log holds outputs alone and the state is [y, y', ...]. For an even degree that state
    lies midway between samples, where one difference of y is exactly the mean of y' over a held input.
    """

    states: int  # how many leading columns of the log are read
    degrees: tuple[int, ...] = ()
    hold: str = "held"
    delay: float = 0.0  # in samples
    window: int = 1
    reach: int = 1  # samples on each side that interpolate a smooth signal
    scheme: str = "trapezoid"
    disturbances: int = 0  # the last columns of u, which the delay leaves alone

    def windows(self, log: Log, margins: Margins = (0, 0)) -> Windows:
        log = log.regular() if self.degrees else log
        before, after = np.maximum(self.margins, margins)
        room = log.stops - log.starts - 1 - before - after - self.window
        counts = np.where(room >= 0, room // stride(self.window) + 1, 0)
        origins = log.starts + before - stride(self.window) * (counts.cumsum() - counts)
        first = np.repeat(origins, counts) + stride(self.window) * np.arange(counts.sum())
        fold = log.fold[first + self.window // 2]
        for edge in np.flatnonzero(np.diff(log.fold == 0)):
            fold[slice(*np.searchsorted(first, [edge - self.window + 1, edge + 1]))] = BORDER
        steps = None if log.t is None else torch.from_numpy(np.diff(log.t) / log.dt)
        quadrature = (1.0, 0.0) if self.scheme == "forward" else interval_mean(self._reach, 0.0)
        x, u = torch.from_numpy(np.asfortranarray(self.state(log))), self.inputs(log)
        first, fold = torch.from_numpy(first), torch.from_numpy(fold)
        return Windows(x, u, steps, first, fold, log.dt, self.window, quadrature)

    def state(self, log: Log) -> np.ndarray:
        if not self.degrees:
            return log.values[:, : self.states]
        columns = [
            shifted_sum(log.values[:, output], *self._stencil(k)) / log.dt**k
            for output, degree in enumerate(self.degrees)
            for k in range(degree)
        ]
        return np.stack(columns, axis=1)

    def inputs(self, log: Log) -> torch.Tensor:
        u = shifted_sum(log.u, *self._taps())
        if count := self.disturbances:
            u[:, -count:] = shifted_sum(log.u[:, -count:], *self._prompt._taps())
        return torch.from_numpy(u[:-1])

    @property
    def logged(self) -> np.ndarray:
        """The states that are columns of the log, and not derivatives of one."""
        return np.cumsum([0, *self.degrees[:-1]]) if self.degrees else np.arange(self.states)

    @property
    def rows(self) -> list[int]:
        """The states whose rates are information. The others of [y, y', ...] hold by definition."""
        return (np.cumsum(self.degrees) - 1).tolist() if self.degrees else list(range(self.states))

    @property
    def margins(self) -> Margins:
        (taps, first_tap), (stencil, first_sample) = self._taps(), self._stencil(0)
        before = max(-first_tap, self._reach - 1 - first_sample)
        after = max(first_tap + len(taps) - 2, self._reach - 2 + first_sample + len(stencil))
        if self.disturbances:
            before, after = map(max, (before, after), self._prompt.margins)
        return before, after

    @property
    def _prompt(self) -> "Sampling":
        return replace(self, delay=0.0, disturbances=0)

    @property
    def _order(self) -> int:
        return max(self.degrees, default=1)

    @property
    def _reach(self) -> int:
        return self.reach if self.hold == "smooth" else 1

    def _stencil(self, derivative: int) -> tuple[tuple[float, ...], int]:
        """Weights of samples of y that give one of its derivatives, and the first one's offset."""
        if not self.degrees:
            return (1.0,), 0
        if self.scheme == "forward":
            signed = [(-1.0) ** (derivative - k) * math.comb(derivative, k) for k in range(self._order)]
            return tuple(signed), 0
        width = self._order + 2 * (self._reach - 1)
        # A polynomial fitted over half a window calms the noise, and keeps what the window passes.
        smoothing = self.window // 2 + (self.window // 2 - self._order) % 2
        degree = width - 1 if smoothing <= width else min(smoothing - 1, self._order + 3)
        width = max(width, smoothing)
        return polynomial_weights(width, degree, derivative), -((width - 1) // 2)

    def _taps(self) -> tuple[tuple[float, ...], int]:
        """Weights of inputs that give the one acting on an interval, and the first one's offset."""
        if self.scheme == "forward":
            return (1.0,), 0
        lead = 0.5 * (1 - self._order % 2) - self.delay
        if self.hold == "smooth":
            whole = math.floor(lead + 0.5)
            return interval_mean(self.reach, lead - whole), whole - self.reach + 1
        return held_weights(self._order, lead)


def shifted_sum(signal: np.ndarray, weights: tuple[float, ...], offset: int) -> np.ndarray:
    """Row k is the sum over j of weights[j] * signal[k + offset + j]."""
    if len(weights) > 1:
        signal, offset = correlate1d(signal, weights, axis=0, mode="nearest"), offset + len(weights) // 2
    return np.roll(signal, -offset, axis=0)


@lru_cache(256)
def held_weights(order: int, lead: float) -> tuple[tuple[float, ...], int]:
    """The order-th difference of y weighs a held y^(order) by a B-spline, exactly."""
    knots = np.arange(order + 2) - (order + 1) / 2
    offsets = np.arange(math.floor(lead + knots[0] + 1e-9) + 1, math.ceil(lead + knots[-1] - 1e-9))
    return tuple(BSpline.basis_element(knots)(offsets - lead).tolist()), int(offsets[0])


@lru_cache(256)
def interval_mean(reach: int, shift: float) -> tuple[float, ...]:
    """Weights of 2 * reach samples for their interpolant's mean over the middle step, moved by `shift`."""
    nodes = (np.arange(2 * reach) - reach + 0.5) / reach
    primitives = legendre.legint(np.linalg.inv(legendre.legvander(nodes, 2 * reach - 1)), scl=reach)
    ends = legendre.legval((shift + np.array([-0.5, 0.5])) / reach, primitives)
    return tuple((ends[:, 1] - ends[:, 0]).tolist())


@lru_cache(256)
def polynomial_weights(width: int, degree: int, derivative: int) -> tuple[float, ...]:
    """Savitzky-Golay weights. SciPy's, in powers of the offset, lose their digits at these degrees."""
    nodes = (np.arange(width) - (width - 1) / 2) / (width / 2)
    fits = np.linalg.pinv(legendre.legvander(nodes, degree))
    return tuple(np.ravel(legendre.legval(0.0, legendre.legder(fits, derivative, scl=2 / width))).tolist())
