"""The default dictionary: polynomials, and the trigonometric and friction terms that compete with them."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.optimize import minimize_scalar

from kgfl_torch.dictionaries.base import Dictionary, Space
from kgfl_torch.dictionaries.functions import Functions
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.selection.pilot import EXACT, Pilot, largest_order

MAX_ORDER = 7
MAX_POLYNOMIALS = 220
# In radians per standard deviation of a state, so that the search does not depend on units.
FREQUENCIES = np.geomspace(0.3, 6, 16)
STEEPNESSES = np.geomspace(1, 40, 8)


def default_library(pilot: Pilot, space: Space, rates: Sequence[int]) -> tuple[Dictionary, Dictionary]:
    """Smooth terms, for phi and gamma, and those with friction added, for theta.

    `rates` are the states that may be velocities.
    """
    n = len(space.names)
    order = largest_order(n, MAX_ORDER, min(MAX_POLYNOMIALS, pilot.windows.independent / 6))
    offsets = [f"(${i + 1} - {centre!r})" if centre else f"${i + 1}" for i, centre in enumerate(space.centre)]
    frequencies, steepnesses = Shapes(pilot, space).search(rates)
    waves = [f"{wave}({times(w, offsets[i])})" for i, w in frequencies.items() for wave in ("sin", "cos")]
    friction = [f"tanh({times(k, offsets[i])})" for i, k in steepnesses.items()]
    friction += [term for i in rates for term in (f"sign({offsets[i]})", f"{offsets[i]}*abs({offsets[i]})")]
    smooth: Dictionary = Hermite(max(order, 2 if n < 12 else 1), total_degree=True)
    smooth = smooth + Functions(waves) if waves else smooth
    return smooth, smooth + Functions(friction) if friction else smooth


def times(factor: float, text: str) -> str:
    return text if factor == 1 else f"{factor!r}*{text}"


class Shapes:
    """Finds w in sin(w x) and k in tanh(k x) for each state, by how much of the pilot's error they remove."""

    def __init__(self, pilot: Pilot, space: Space) -> None:
        self.pilot, self.space = pilot, space
        self.offsets = pilot.windows.x - pilot.windows.x.new_tensor(space.centre)
        self.significant = max(0.1, 30 / pilot.windows.independent)

    def search(self, rates: Sequence[int]) -> tuple[dict[int, float], dict[int, float]]:
        usual = {i: ws[0] for i in range(len(self.space.names)) if (ws := self._usual(i))}
        if self.pilot.errors().noise < (EXACT / 10) ** 2:
            return usual, {}
        found: dict[tuple[Callable, int], float] = {}
        keys = [(self._wave, i) for i in range(len(self.space.names))] + [(self._step, i) for i in rates]
        for sweep in range(2):  # the second sees each shape without the others' errors
            for key in keys if sweep == 0 else list(found) * (len(found) > 1):
                others = [shape(i, value) for (shape, i), value in found.items() if (shape, i) != key]
                found.pop(key, None)
                if value := self._best(*key, self.pilot.gain(others)):
                    found[key] = value
        waves, steps = (
            {i: v for (s, i), v in found.items() if s == shape} for shape in (self._wave, self._step)
        )
        return usual | waves, steps

    def _best(self, shape: Callable, i: int, gain: Callable[[torch.Tensor], float]) -> float | None:
        waves = shape == self._wave
        fitted = []
        if not (waves and self.space.periods[i]):
            grid = (FREQUENCIES if waves else STEEPNESSES) / self.space.scale[i]
            gains = [gain(shape(i, value)) for value in grid]
            k = int(np.argmax(gains))
            if gains[k] < self.significant:
                return None
            bounds = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
            options = {"xatol": 1e-5 * grid[k]}
            best = minimize_scalar(lambda v: -gain(shape(i, v)), bounds=bounds, options=options).x
            fitted.append(float(f"{best:.6g}"))
        usual = self._usual(i) if waves else []
        return max([*usual, *fitted], key=lambda v: gain(shape(i, v)) + self.significant * (v in usual))

    def _usual(self, i: int) -> list[float]:
        """The frequencies of an angle in radians or degrees, if the state could be one."""
        if period := self.space.periods[i]:
            return [2 * math.pi / period, 4 * math.pi / period]
        return [w for w in (1.0, 2.0, math.pi / 180) if 0.2 < w * self.space.scale[i] < 8]

    def _wave(self, i: int, frequency: float) -> torch.Tensor:
        phase = frequency * self.offsets[:, i]
        pair = torch.stack([phase.sin(), phase.cos()], dim=1)
        return torch.cat([self.pilot.windows.mean(pair), self.pilot.driven(pair)], dim=1)

    def _step(self, i: int, steepness: float) -> torch.Tensor:
        return self.pilot.windows.mean((steepness * self.offsets[:, i, None]).tanh())
