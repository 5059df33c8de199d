"""The numbers inside the default terms: w in sin(w x), k in tanh(k x) and exp(k x), c in 1/(x + c)."""

import math
from collections.abc import Callable, Collection

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from kgfl_torch.dictionaries.base import Space
from kgfl_torch.identification.auxiliary import AuxiliaryRegression
from kgfl_torch.regression.criterion import EXACT
from kgfl_torch.regression.grids import bracket

# Per standard deviation of a state, so that the search does not depend on units.
FREQUENCIES = np.geomspace(0.3, 6, 16)
STEEPNESSES = np.geomspace(1, 40, 8)
GROWTH_RATES = np.concatenate([-np.geomspace(3, 0.3, 5), np.geomspace(0.3, 3, 5)])
OFFSETS = np.geomspace(0.03, 3, 6)
BEND = 1.0  # radians that a sine must span in the data. Over less it is a straight line.
FITTED_BEND = math.pi  # and one of no usual frequency, since any gentle curve is part of a slow sine
TURNS = 2  # a state that spans more is taken for an angle only if that explains its rates
SPAN = 1.5  # the least ratio of a positive state's extremes over which its root or inverse bends
NOISE = 0.02  # of its greatest value: how far below zero noise may take an empty tank's level
LEAST_GAIN = 0.02  # share of the squared error that a shape must remove
SEARCH_PENALTY = 30  # in deviance: what the best of a grid of shapes gains by chance
NOTHING_LEFT = EXACT / 10  # a relative error. A cubic can mimic a sine to within EXACT, but seldom to this.

Found = set[tuple[int, float]]  # pairs of a state and a number
Key = tuple[Callable, int]  # a shape and its state


class Shapes:
    """Fits those numbers for each state, by how much error they remove from the auxiliary regression."""

    def __init__(self, auxiliary: AuxiliaryRegression, space: Space, kinks: dict[int, float]) -> None:
        self.auxiliary, self.windows, self.space, self.kinks = auxiliary, auxiliary.windows, space, kinks
        self.significant = max(LEAST_GAIN, SEARCH_PENALTY / auxiliary.effective_size)
        self.low = np.minimum(auxiliary.states.amin(0).numpy(), space.centre)
        self.high = auxiliary.states.amax(0).numpy()
        self.positive = (self.low > NOISE * self.high) & ~np.array(space.periods, bool)
        self.x = self.windows.x.clamp(torch.from_numpy(self.low), torch.from_numpy(self.high))

    def search(
        self, logged: Collection[int], positions: Collection[int]
    ) -> tuple[Found, Found, Found, Found]:
        """The frequencies, steepnesses, growth rates and offsets."""
        found: dict[Key, float] = {}
        logged = [int(i) for i in logged]
        keys: list[Key] = [(self._wave, i) for i in logged]
        keys += [(self._step, i) for i in self.kinks]
        if self.auxiliary.own_errors.noise > NOTHING_LEFT**2:
            found = self._swept(keys, {})
            if len(found) > 1:  # a second sweep sees each shape without the others' errors
                found = self._swept(list(found), found)
            # These compete with the waves for the same bends, so each is fitted without them.
            rivals: list[Key] = [(self._growth, i) for i in logged if self.positive[i]]
            rivals += [(self._saturation, i) for i in self.amounts(logged)]
            for key in rivals:
                found |= self._swept([key], {})
        waves, steps, growths, offsets = (
            {(i, value) for (kind, i), value in found.items() if kind == shape}
            for shape in (self._wave, self._step, self._growth, self._saturation)
        )
        plain = {(i, w) for i in logged for w in self.units(i) if w * self._width(i) < 2 * math.pi * TURNS}
        # Any state of some width would bend a sine in degrees, so only a position gets one on trust.
        plain = {(i, w) for i, w in plain if i in positions or self.space.periods[i] or w == 1}
        return waves | plain, steps, growths, offsets

    def units(self, i: int) -> list[float]:
        """The frequencies of an angle in radians and in degrees, where its sine would bend."""
        if period := self.space.periods[i]:
            return [2 * math.pi / period]
        return [unit for unit in (1.0, math.pi / 180) if unit * self._width(i) > BEND]

    def turning(self, logged: Collection[int]) -> Found:
        """The frequencies at which a state would be an angle of many turns, whose sine the log resolves."""
        steps = self.windows.rate(self.windows.x).abs().quantile(0.9, 0) * self.windows.dt
        pairs = ((int(i), w) for i in logged for w in self.units(i))
        return {(i, w) for i, w in pairs if w * self._width(i) >= 2 * math.pi * TURNS and w * steps[i] < BEND}

    def amounts(self, logged: Collection[int]) -> list[int]:
        """States like a level or a concentration: positive, and varying by a good part of their size."""
        one_sided = (self.low > -NOISE * self.high) & ~np.array(self.space.periods, bool)
        return [int(i) for i in logged if one_sided[i] and self.high[i] > SPAN * self.low[i]]

    def _swept(self, keys: list[Key], start: dict[Key, float]) -> dict[Key, float]:
        """With each of the keys fitted in turn beside the others, or dropped if it gains too little."""
        found = dict(start)
        for key in keys:
            found.pop(key, None)
            others = [shape(i, value) for (shape, i), value in found.items()]
            if value := self._best(*key, self.auxiliary.gain(others)):
                found[key] = value
        return found

    def _width(self, i: int) -> float:
        return float(self.high[i] - self.low[i])

    def _best(self, shape: Callable, i: int, gain: Callable[[Tensor], float]) -> float | None:
        usual = [k * unit for unit in self.units(i) for k in (1, 2)] if shape == self._wave else []
        if usual and self.space.periods[i]:
            return usual[1] if gain(shape(i, usual[1])) > self.significant else None
        scale = self.space.scale[i]
        grid = {
            self._wave: np.unique(np.maximum(FREQUENCIES / scale, FITTED_BEND / self._width(i))),
            self._step: STEEPNESSES / scale,
            self._growth: GROWTH_RATES / scale,
            self._saturation: OFFSETS * scale - min(0, self.low[i]) + NOISE * self.high[i],
        }[shape]
        gains = [gain(shape(i, value)) for value in grid]
        k, values = int(np.argmax(gains)), usual.copy()
        if gains[k] > self.significant:
            bounds, options = bracket(grid, k), {"xatol": 1e-5 * abs(grid[k])}
            fitted = minimize_scalar(lambda v: -gain(shape(i, v)), bounds=bounds, options=options).x
            values.append(float(f"{fitted:.6g}"))
        merits = {value: gain(shape(i, value)) for value in values}
        worthy = [value for value in values if merits[value] > self.significant]
        return max(worthy, key=lambda v: merits[v] + self.significant * (v in usual), default=None)

    def _wave(self, i: int, frequency: float) -> Tensor:
        phase = frequency * (self.windows.x[:, i] - self.space.centre[i])
        pair = torch.stack([phase.sin(), phase.cos()], dim=1)
        return torch.cat([self.windows.mean(pair), self.auxiliary.driven(pair)], dim=1)

    def _step(self, i: int, steepness: float) -> Tensor:
        return self.windows.mean((steepness * (self.windows.x[:, i, None] - self.kinks[i])).tanh())

    def _growth(self, i: int, rate: float) -> Tensor:
        return self._times_others(i, (rate * (self.x[:, i] - self.space.centre[i])).exp())

    def _saturation(self, i: int, offset: float) -> Tensor:
        return self._times_others(i, 1 / (self.x[:, i] + offset))

    def _times_others(self, i: int, curve: Tensor) -> Tensor:
        """Alone and times each other state, as a reaction's rate is a constant times a concentration."""
        factors = self.x.clone()
        factors[:, i] = 1
        return self.windows.mean(curve[:, None] * factors)
