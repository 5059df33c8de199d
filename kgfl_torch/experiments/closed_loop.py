"""A learned controller on the true plant, beside the model-based law."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from kgfl_torch import plants
from kgfl_torch.control.controller import Controller
from kgfl_torch.experiments.config import Settings
from kgfl_torch.plants.scoring import same_output as same_output

SECONDS = 10


@dataclass(frozen=True)
class ClosedLoop:
    learned: plants.Rollout
    model_based: plants.Rollout | None
    measures: dict[str, float]


def close_loop(
    plant: plants.Plant, controller: Controller, options: Settings, moved: bool
) -> ClosedLoop | None:
    """Each measure is given only where it means something. `moved` says that the target is not the origin."""
    model, observed = controller.model, bool(options.get("observer"))
    if model.signals.output_only and not observed and model.relative_degree != plant.relative_degree:
        return None  # the plant cannot supply these derivatives of y
    sense = plant.h if observed else plant.z if model.signals.output_only else lambda x: x
    sampled = observed or options.get("integral") or "dt" in options
    dt = options.get("dt", model.signals.dt) if sampled else 0.01
    steps, starts = min(max(1, round(SECONDS / dt)), 10_000), plant.starts()

    def law(x: Tensor) -> Tensor:
        return torch.from_numpy(controller(sense(x).numpy()))  # NumPy takes the controller's fast path

    learned = plants.simulate(plant, law, starts, steps, dt, hold=bool(sampled))
    if moved or "setpoint" in options:
        return ClosedLoop(learned, None, {"diverged": learned.diverged.double().mean().item()})
    measures, reference, poles = {}, None, options.get("poles")
    placed = poles is not None and not options.get("integral")
    if placed and model.relative_degree == plant.relative_degree:
        reference = plants.simulate(plant, plant.controller(poles), starts, steps, dt)
    if placed and not observed:
        seen = plants.Rollout(learned.t, sense(learned.x), learned.u, learned.diverged)
        measures["linearization_error"] = float(
            np.median(plants.linearization_error(model, seen, poles).tolist())
        )
    measures["settled"] = plants.settled(plant, learned).double().mean().item()
    measures["cost"] = plants.closed_loop_cost(learned).mean().item()
    if reference and poles and dt == 0.01 and (model.signals.output_only or same_output(plant, model, poles)):
        measures["q_t"] = plants.trajectory_loss(learned, reference).mean().item()
    return ClosedLoop(learned, reference, measures)
