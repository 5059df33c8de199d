"""Closed-loop error measures. Each gives one value a run, and a run that diverged scores infinity."""

from collections.abc import Callable
from itertools import accumulate
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from kgfl_torch.plants.base import Plant
from kgfl_torch.plants.poles import Poles, companion_blocks, default_poles
from kgfl_torch.plants.simulation import Rollout, simulate

SETTLED_WITHIN = 0.02  # half-widths of the plant's box
SAME_OUTPUT_WITHIN = 0.05  # relative RMS, up to scale


class Law(Protocol):
    """What scoring needs of a model. A plant with an exact law has it too."""

    @property
    def relative_degree(self) -> tuple[int, ...]: ...

    def z(self, x: Any) -> Any: ...

    def controller(self, *, poles: Any) -> Callable[[Tensor], Tensor]: ...


def trajectory_loss(rollout: Rollout, reference: Rollout) -> Tensor:
    """The paper's Q_T: the sum over the steps of |x - x_reference|^2, (batch,)."""
    return _failed_as_infinite((rollout.x - reference.x).square().sum((1, 2)))


@torch.no_grad()
def linearization_error(model: Law, rollout: Rollout, poles: Poles | None = None) -> Tensor:
    """The relative RMS distance of z(x(t)) from exp((A - BF) t) z(x(0)), (batch,)."""
    closed_loop = torch.block_diag(*companion_blocks(model.relative_degree, poles)).to(rollout.x)
    z = model.z(rollout.x.nan_to_num())
    ideal = torch.einsum("tij,bj->bti", torch.matrix_exp(rollout.t[:, None, None] * closed_loop), z[:, 0])
    error = (z - ideal).flatten(1).norm(dim=1) / ideal.flatten(1).norm(dim=1)
    return _failed_as_infinite(error.masked_fill(rollout.diverged, torch.nan))


def settled(plant: Plant, rollout: Rollout) -> Tensor:
    """Whether the true state stays within 2 % of the box from the origin over the last tenth, (batch,)."""
    tail = rollout.x[:, -max(1, len(rollout.t) // 10) :]
    return (tail.abs() <= SETTLED_WITHIN * plant.scale.to(tail)).flatten(1).all(1)


def closed_loop_cost(rollout: Rollout) -> Tensor:
    """The integral of |x|^2 over time, in the true state, (batch,)."""
    return _failed_as_infinite(torch.trapezoid(rollout.x.square().sum(-1), rollout.t))


def score(
    plant: Plant, model: Law, poles: Poles | None = None, starts: Tensor | None = None, steps: int = 1000
) -> dict[str, float]:
    """Close the model's loop on the true plant, in steps of 0.01 s.

    Gives the median `linearization_error`, the `settled` share and the mean `cost` over the starts. The mean
    `q_t` joins them where the model's output is the plant's up to scale: elsewhere it would mean nothing.
    """
    poles = default_poles(model.relative_degree) if poles is None else poles
    starts = plant.starts() if starts is None else starts
    rollout = simulate(plant, model.controller(poles=poles), starts, steps)
    scores = {
        "linearization_error": float(np.median(linearization_error(model, rollout, poles).tolist())),
        "settled": settled(plant, rollout).double().mean().item(),
        "cost": closed_loop_cost(rollout).mean().item(),
    }
    if same_output(plant, model, poles):
        reference = simulate(plant, plant.controller(poles), starts, steps)
        scores["q_t"] = trajectory_loss(rollout, reference).mean().item()
    return scores


@torch.no_grad()
def same_output(plant: Plant, model: Law, poles: Poles) -> bool:
    """Whether both laws ask for the same loop. Outputs whose chains share their poles may mix freely."""
    if tuple(model.relative_degree) != plant.relative_degree:
        return False
    blocks = companion_blocks(plant.relative_degree, poles)
    heads = [0, *accumulate(plant.relative_degree[:-1])]
    x = Plant.starts(plant, 200)
    exact, learned = plant.z(x), model.z(x)
    for head, block in zip(heads, blocks, strict=True):
        alike = exact[:, [i for i, other in zip(heads, blocks, strict=True) if torch.equal(other, block)]]
        output = learned[:, head]
        miss = output - alike @ torch.linalg.pinv(alike) @ output
        if not miss.norm() < SAME_OUTPUT_WITHIN * output.norm():
            return False
    return True


def _failed_as_infinite(values: Tensor) -> Tensor:
    return values.masked_fill(values.isnan(), torch.inf)
