"""Closing the loop on a true plant, for a batch of starts at once."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from kgfl_torch.errors import KGFLError
from kgfl_torch.model.integration import advance
from kgfl_torch.plants.base import Plant

DIVERGED_BEYOND = 1e3  # half-widths of the plant's box


@dataclass(frozen=True)
class Rollout:
    """A batch of closed-loop runs. A run holds NaN from the step at which it diverged."""

    t: Tensor  # (steps + 1,)
    x: Tensor  # (batch, steps + 1, n)
    u: Tensor  # (batch, steps, m), at the start of each step
    diverged: Tensor  # (batch,)


@torch.no_grad()
def simulate(
    plant: Plant,
    controller: Callable[[Tensor], Tensor],
    starts: Tensor | ArrayLike,
    steps: int = 1000,
    dt: float = 0.01,
    hold: bool = False,
) -> Rollout:
    """Integrate x' = f(x) + g(x) controller(x) from starts of shape (batch, n).

    The controller maps (batch, n) to (batch, m), and always gets the whole batch, all of it finite. It is
    evaluated inside the integrator's stages, or with `hold` once a step, which suits one that has a memory.
    """
    start = torch.atleast_2d(torch.as_tensor(starts, dtype=torch.float64))
    if start.shape[1:] != (len(plant.box),) or not start.isfinite().all():
        raise KGFLError(f"Expected finite starts of shape (batch, {len(plant.box)}), but got {start}.")
    if steps < 1 or not dt > 0:
        raise KGFLError(f"Expected steps >= 1 and dt > 0, but got steps={steps} and dt={dt}.")
    centre, reach = plant.centre.to(start), DIVERGED_BEYOND * plant.scale.to(start)
    shape = (len(start), plant.inputs)
    alive = start.new_ones(len(start), 1, dtype=torch.bool)

    def guarded(x: Tensor) -> Tensor:
        alive.logical_and_(((x - centre).abs() <= reach).all(-1, keepdim=True))
        return torch.where(alive, x, start)

    def command(x: Tensor) -> Tensor:
        u = torch.as_tensor(controller(x)).to(x)
        if u.shape != shape:
            raise KGFLError(f"The controller must return shape {shape}, but returned {tuple(u.shape)}.")
        return u

    def closed_loop(stage: Tensor, u: Tensor) -> Tensor:
        if stage is state:
            return plant.rate(state, u)
        stage = guarded(stage)
        return plant.rate(stage, command(stage))

    x = start.new_full((len(start), steps + 1, start.shape[1]), torch.nan)
    inputs = start.new_full((len(start), steps, shape[1]), torch.nan)
    x[:, 0] = state = start
    for k in range(steps):
        u = command(state)
        state = guarded(advance(plant.rate if hold else closed_loop, state, u, dt, plant.longest_step))
        x[:, k + 1] = torch.where(alive, state, torch.nan)
        inputs[:, k] = torch.where(alive, u, torch.nan)
        if not alive.any():
            break
    return Rollout(dt * torch.arange(steps + 1).to(start), x, inputs, ~alive[:, 0])
