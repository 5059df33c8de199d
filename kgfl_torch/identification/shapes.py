"""The frequencies and steepnesses of the default dictionary's trigonometric and friction terms."""

import math
from collections.abc import Callable, Collection

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from kgfl_torch.dictionaries.base import Space
from kgfl_torch.identification.auxiliary import AuxiliaryRegression
from kgfl_torch.regression.criterion import EXACT

# Per standard deviation of a state, so that the search does not depend on units.
FREQUENCIES = np.geomspace(0.3, 6, 16)
STEEPNESSES = np.geomspace(1, 40, 8)


class Shapes:
    """Finds w in sin(w x) and k in tanh(k x) for each state, by how much error they remove."""

    def __init__(self, auxiliary: AuxiliaryRegression, space: Space, kinks: dict[int, float]) -> None:
        self.auxiliary, self.space, self.kinks = auxiliary, space, kinks
        self.significant = max(0.02, 30 / auxiliary.effective_size)

    def search(self, angles: Collection[int]) -> tuple[set[tuple[int, float]], set[tuple[int, float]]]:
        """Pairs of a state and a frequency, and pairs of a state and a steepness."""
        found: dict[tuple[Callable, int], float] = {}
        keys = [(self._wave, int(i)) for i in angles] + [(self._step, i) for i in self.kinks]
        if self.auxiliary.own_errors.noise > (EXACT / 10) ** 2:
            for sweep in range(2):  # the second sees each shape without the others' errors
                for key in keys if sweep == 0 else list(found) * (len(found) > 1):
                    found.pop(key, None)
                    others = [shape(i, value) for (shape, i), value in found.items()]
                    if value := self._best(key[0], key[1], self.auxiliary.gain(others)):
                        found[key] = value
        waves, steps = (
            {(i, v) for (s, i), v in found.items() if s == shape} for shape in (self._wave, self._step)
        )
        return waves | {(int(i), w) for i in angles for w in usual_frequencies(self.space, i)[:1]}, steps

    def _best(self, shape: Callable, i: int, gain: Callable[[Tensor], float]) -> float | None:
        usual = usual_frequencies(self.space, i) if shape == self._wave else []
        if usual and self.space.periods[i]:
            return usual[1] if gain(shape(i, usual[1])) > self.significant else None
        grid = (FREQUENCIES if shape == self._wave else STEEPNESSES) / self.space.scale[i]
        gains = [gain(shape(i, value)) for value in grid]
        k = int(np.argmax(gains))
        if gains[k] < self.significant:
            return None
        bounds, options = (grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]), {"xatol": 1e-5 * grid[k]}
        fitted = minimize_scalar(lambda v: -gain(shape(i, v)), bounds=bounds, options=options).x
        values = [*usual, float(f"{fitted:.6g}")]
        return max(values, key=lambda v: gain(shape(i, v)) + self.significant * (v in usual))

    def _wave(self, i: int, frequency: float) -> Tensor:
        phase = frequency * (self.auxiliary.windows.x[:, i] - self.space.centre[i])
        pair = torch.stack([phase.sin(), phase.cos()], dim=1)
        return torch.cat([self.auxiliary.windows.mean(pair), self.auxiliary.driven(pair)], dim=1)

    def _step(self, i: int, steepness: float) -> Tensor:
        return self.auxiliary.windows.mean(
            (steepness * (self.auxiliary.windows.x[:, i, None] - self.kinks[i])).tanh()
        )


def usual_frequencies(space: Space, i: int) -> list[float]:
    """Those of an angle in radians or degrees, if the state could be one."""
    if period := space.periods[i]:
        return [2 * math.pi / period, 4 * math.pi / period]
    unit = 1.0 if space.scale[i] < 10 else math.pi / 180
    return [unit, 2 * unit] if 0.1 < unit * space.scale[i] < 10 else []
