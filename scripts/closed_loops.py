"""Many controllers on one plant in a single simulation, which costs little more than one."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from kgfl_torch import Linearization, plants
from kgfl_torch.experiments.tables import Row

FAILED: Row = {"settled": 0.0, "cost": math.inf, "effort": math.inf, "error": math.inf, "q_t": math.inf}


def simulate_all(
    plant: plants.Plant, laws: Sequence[Callable], starts: torch.Tensor, steps: int, hold: bool = False
) -> list[plants.Rollout]:
    def controller(x: torch.Tensor) -> np.ndarray:
        return np.concatenate([law(part) for law, part in zip(laws, x.split(len(starts)), strict=True)])

    if not laws:
        return []
    both = plants.simulate(plant, controller, starts.repeat(len(laws), 1), steps, hold=hold)
    parts = (values.split(len(starts)) for values in (both.x, both.u, both.diverged))
    return [plants.Rollout(both.t, *part) for part in zip(*parts, strict=True)]


def regulation(plant: plants.Plant, rollout: plants.Rollout) -> Row:
    """The settled share, and the integrals of |x|^2 and |u|^2 averaged over the starts."""
    effort = rollout.u.square().sum((1, 2)).nan_to_num(math.inf, math.inf) * rollout.t[1]
    return {
        "settled": plants.settled(plant, rollout).double().mean().item(),
        "cost": plants.closed_loop_cost(rollout).mean().item(),
        "effort": effort.mean().item(),
    }


def score_all(plant: plants.Plant, models: Sequence[Any], starts: torch.Tensor, steps: int) -> list[Row]:
    """Linearizing laws with the default poles. None stands for a fit that was refused, which is a failure.

    `error` is the median linearization error. `q_t` means something only if the model has the plant's output.
    """
    fitted = [model for model in models if model is not None]
    exact, *rollouts = simulate_all(plant, [feedback(model) for model in [plant, *fitted]], starts, steps)
    rows = (
        regulation(plant, rollout)
        | {
            "error": float(np.median(plants.linearization_error(model, rollout).tolist())),
            "q_t": plants.trajectory_loss(rollout, exact).mean().item(),
        }
        for model, rollout in zip(fitted, rollouts, strict=True)
    )
    return [dict(FAILED) if model is None else next(rows) for model in models]


def feedback(model: Any) -> Callable:
    controller = model.controller(plants.default_poles(model.relative_degree))
    return (lambda x: controller(x.numpy())) if isinstance(model, Linearization) else controller
