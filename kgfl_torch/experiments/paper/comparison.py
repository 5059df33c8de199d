"""Tuning KGFL and the baselines alike, on the same data and starts."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from kgfl_torch.experiments.tables import Row
from kgfl_torch.plants import Plant, Rollout, closed_loop_cost, simulate

SETTLING_RADIUS = 0.02


@dataclass(frozen=True)
class Trial:
    """One setting of a method, run with the input held between samples. Measures are means over starts."""

    settings: dict[str, Any]
    rollout: Rollout

    @property
    def effort(self) -> float:
        """The integral of |u|^2."""
        squares = self.rollout.u.square().sum((1, 2)).nan_to_num(math.inf, math.inf)
        return (squares.mean() * self.rollout.t[1]).item()

    @property
    def cost(self) -> float:
        """The integral of |x|^2 + |u|^2."""
        return closed_loop_cost(self.rollout).mean().item() + self.effort

    @property
    def settling_time(self) -> float:
        """The last time at which |x| is above 0.02, or infinity if it still is at the end."""
        outside = ~(self.rollout.x.norm(dim=-1) <= SETTLING_RADIUS)
        return torch.where(outside[:, -1], math.inf, (outside * self.rollout.t).amax(1)).mean().item()

    def row(self) -> Row:
        settings = ", ".join(f"{name} {value}" for name, value in self.settings.items())
        return {
            "settings": settings or None,
            "cost": self.cost,
            "effort": self.effort,
            "settling time (s)": self.settling_time,
        }


def tune(
    name: str, plant: Plant, build: Callable[..., Callable[[Tensor], Tensor]], grid: dict[str, Sequence[Any]]
) -> list[Trial]:
    """Try each setting of the grid on the true plant, from the starts that the method is then judged on."""
    settings = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    return [
        Trial(setting, simulate(plant, build(**setting), plant.starts(), hold=True))
        for setting in tqdm(settings, desc=name, leave=False)
    ]
