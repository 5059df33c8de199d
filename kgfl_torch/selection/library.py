"""The default dictionary: polynomials, and the trigonometric and friction terms that compete with them."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from kgfl_torch.dictionaries.base import Dictionary, Space
from kgfl_torch.dictionaries.functions import Functions
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.selection.pilot import EXACT, Pilot, largest_order

MAX_ORDER = 7
FIRST_POLYNOMIALS = 130
MAX_POLYNOMIALS = 330
# Per standard deviation of a state, so that the search does not depend on units.
FREQUENCIES = np.geomspace(0.3, 6, 16)
STEEPNESSES = np.geomspace(1, 40, 8)


@dataclass(frozen=True)
class Library:
    polynomials: Hermite
    waves: list[str]
    friction: list[str]

    def dictionaries(self) -> tuple[Dictionary, Dictionary, Dictionary]:
        """For phi, theta and gamma. Friction belongs in theta alone: z and eta must be smooth."""
        smooth = self.polynomials + Functions(self.waves) if self.waves else self.polynomials
        return smooth, smooth + Functions(self.friction) if self.friction else smooth, smooth

    def grown(self, used: Collection[str]) -> "Library | None":
        """With the next two degrees of each used term, if the highest degrees were needed.

        Growing only where the data asks reaches degrees that a full table of products could not.
        """
        terms = self.polynomials.terms
        chosen = [term for term, name in zip(terms, self.polynomials.names, strict=True) if name in used]
        if max(map(sum, chosen), default=0) < max(map(sum, terms)) - 1 or len(chosen) < 2 * len(terms[0]) + 4:
            return None
        steps = np.eye(len(terms[0]), dtype=int)
        neighbours = {tuple((term + k * step).tolist()) for term in chosen for step in steps for k in (1, 2)}
        low = [term for term in terms if sum(term) <= 3]
        wanted = [*low, *chosen, *sorted(neighbours, key=lambda term: (sum(term), term))]
        degrees = list(dict.fromkeys(wanted))[:MAX_POLYNOMIALS]
        polynomials = Hermite(max(map(max, degrees)), degrees=degrees).bind(self.polynomials.space)
        return replace(self, polynomials=polynomials)


def default_library(pilot: Pilot, space: Space, logged: Collection[int]) -> Library:
    """`logged` are the states that may be angles. The others are known to be derivatives."""
    n = len(space.names)
    order = largest_order(
        n, MAX_ORDER, min(FIRST_POLYNOMIALS, pilot.windows.independent / 6), 2 if n < 20 else 1
    )
    kinks = friction_kinks(pilot, space, logged)
    frequencies, steepnesses = Shapes(pilot, space, kinks).search(logged)
    waves = [
        f"{wave}({scaled(w, i, space.centre[i])})" for i, w in sorted(frequencies) for wave in ("sin", "cos")
    ]
    friction = [f"tanh({scaled(k, i, kinks[i])})" for i, k in steepnesses]
    for i, kink in kinks.items():
        friction += [f"sign({scaled(1, i, kink)})", f"({scaled(1, i, kink)})*abs({scaled(1, i, kink)})"]
    return Library(Hermite(order, total_degree=True).bind(space), waves, friction)


def scaled(factor: float, state: int, centre: float) -> str:
    offset = f"${state + 1} - {centre!r}" if centre else f"${state + 1}"
    return offset if factor == 1 else f"{factor!r}*({offset})"


def friction_kinks(pilot: Pilot, space: Space, logged: Collection[int]) -> dict[int, float]:
    """For each state that may be a velocity, the value at which it is at rest."""
    x = pilot.windows.mean(pilot.windows.x)
    n = x.shape[1]
    likeness = (
        torch.cat([x, pilot.windows.rate(pilot.windows.x)], dim=1).T.corrcoef()[:n, n:].abs().nan_to_num()
    )
    is_rate = likeness.fill_diagonal_(0).amax(1) > 0.9
    kinks = {i: space.centre[i] for i in range(n) if is_rate[i] or i not in logged}
    integrals = set(likeness[is_rate].argmax(1).tolist())
    return {i: 0.0 for i in range(n) if x[:, i].min() < 0 < x[:, i].max() and i not in integrals} | kinks


class Shapes:
    """Finds w in sin(w x) and k in tanh(k x) for each state, by how much of the pilot's error they remove."""

    def __init__(self, pilot: Pilot, space: Space, kinks: dict[int, float]) -> None:
        self.pilot, self.space, self.kinks = pilot, space, kinks
        self.significant = max(0.1, 30 / pilot.independent)

    def search(self, angles: Collection[int]) -> tuple[set[tuple[int, float]], set[tuple[int, float]]]:
        """Pairs of a state and a frequency, and pairs of a state and a steepness."""
        found: dict[tuple[Callable, int], float] = {}
        keys = [(self._wave, int(i)) for i in angles] + [(self._step, i) for i in self.kinks]
        if self.pilot.own_errors.noise > (EXACT / 10) ** 2:
            for sweep in range(2):  # the second sees each shape without the others' errors
                for key in keys if sweep == 0 else list(found) * (len(found) > 1):
                    found.pop(key, None)
                    others = [shape(i, value) for (shape, i), value in found.items()]
                    if value := self._best(key[0], key[1], self.pilot.gain(others)):
                        found[key] = value
        waves, steps = (
            {(i, v) for (s, i), v in found.items() if s == shape} for shape in (self._wave, self._step)
        )
        return waves | {(int(i), w) for i in angles for w in self._usual(i)[:1]}, steps

    def _best(self, shape: Callable, i: int, gain: Callable[[Tensor], float]) -> float | None:
        usual = self._usual(i) if shape == self._wave else []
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

    def _usual(self, i: int) -> list[float]:
        """The frequencies of an angle in radians or degrees, if the state could be one."""
        if period := self.space.periods[i]:
            return [2 * math.pi / period, 4 * math.pi / period]
        return [w for w in (1.0, 2.0, math.pi / 180) if 0.2 < w * self.space.scale[i] < 4]

    def _wave(self, i: int, frequency: float) -> Tensor:
        phase = frequency * (self.pilot.windows.x[:, i] - self.space.centre[i])
        pair = torch.stack([phase.sin(), phase.cos()], dim=1)
        return torch.cat([self.pilot.windows.mean(pair), self.pilot.driven(pair)], dim=1)

    def _step(self, i: int, steepness: float) -> Tensor:
        return self.pilot.windows.mean(
            (steepness * (self.pilot.windows.x[:, i, None] - self.kinks[i])).tanh()
        )
