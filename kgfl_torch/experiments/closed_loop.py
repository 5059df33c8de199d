"""A learned controller on the true plant, beside the model-based law."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgfl_torch import plants
from kgfl_torch.control.controller import Controller
from kgfl_torch.experiments.arguments import Experiment
from kgfl_torch.experiments.schema import Settings
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.plants.poles import companion_blocks
from kgfl_torch.plants.scoring import same_output

SECONDS = 10
TIME_CONSTANTS = 15  # of a bandwidth, if that is longer: repeated poles take this long to settle


@dataclass(frozen=True)
class ClosedLoop:
    learned: plants.Rollout
    model_based: plants.Rollout | None
    measures: dict[str, float]
    miss: np.ndarray | None = None  # at each time, the median distance of z from its linear loop, over |z(0)|


def close_loop(
    experiment: Experiment, controller: Controller, options: Settings, moved: bool
) -> ClosedLoop | None:
    """Each measure is given only where it means something. `moved` says that the target is not the origin."""
    loop = _simulate(experiment, controller, options, moved)
    if not (loop and controller.bandwidth and "settled" in loop.measures):
        return loop
    # Two of the measures are defined for the plain law alone. At the default poles they score the model.
    plain = {key: value for key, value in options.items() if key not in ("bandwidth", "integral")}
    plain["poles"] = plants.default_poles(controller.model.relative_degree)
    scored = _simulate(experiment, controller.model.controller(**plain), plain, moved) or loop
    return replace(
        loop if scored.miss is None and not scored.model_based else scored,
        measures=scored.measures | loop.measures,
    )


def _simulate(
    experiment: Experiment, controller: Controller, options: Settings, moved: bool
) -> ClosedLoop | None:
    if (plant := experiment.plant) is None:
        return None
    model, bandwidth = controller.model, controller.bandwidth
    observed = model.signals.output_only and bool(options.get("observer", bandwidth))
    if model.signals.output_only and not observed and model.relative_degree != plant.relative_degree:
        return None  # the plant cannot supply these derivatives of y
    sense = plant.h if observed else plant.z if model.signals.output_only else lambda x: x
    sampled = bandwidth or options.get("observer") or options.get("integral") or "dt" in options
    dt = options.get("dt", model.signals.dt) if sampled else 0.01
    seconds = max(SECONDS, TIME_CONSTANTS / bandwidth) if bandwidth else SECONDS
    steps, starts = min(max(1, round(seconds / dt)), 10_000), plant.starts()
    network = model.transform.form == "rows" and bool(list(model.transform.features.parameters()))

    def law(x: Tensor) -> Tensor:
        # NumPy takes the controller's scalar code, which is the faster but for a plain network on a batch.
        return torch.as_tensor(controller(sense(x) if network else sense(x).numpy()))

    learned = plants.simulate(plant, law, starts, steps, dt, hold=bool(sampled))
    if moved or "setpoint" in options:
        return ClosedLoop(learned, None, {"diverged": learned.diverged.double().mean().item()})
    measures, reference, miss, poles = {}, None, None, options.get("poles")
    placed = poles is not None and not options.get("integral")
    if placed and model.relative_degree == plant.relative_degree:
        if (key := repr((poles, steps, dt))) not in experiment.model_based:
            logging.getLogger(__name__).info("Simulating the model-based loop to compare with")
            experiment.model_based[key] = plants.simulate(plant, plant.controller(poles), starts, steps, dt)
        reference = experiment.model_based[key]
    if placed and not observed:
        seen = plants.Rollout(learned.t, sense(learned.x), learned.u, learned.diverged)
        miss = distance_from_linear(model, seen, poles)
        measures["linearization_error"] = float(
            np.median(plants.linearization_error(model, seen, poles).tolist())
        )
    measures["settled"] = plants.settled(plant, learned).double().mean().item()
    measures["cost"] = plants.closed_loop_cost(learned).mean().item()
    if (
        reference
        and poles is not None
        and dt == 0.01
        and (model.signals.output_only or same_output(plant, model, poles))
    ):
        measures["q_t"] = plants.trajectory_loss(learned, reference).mean().item()
    return ClosedLoop(learned, reference, measures, miss)


@torch.no_grad()
def distance_from_linear(model: Linearization, rollout: plants.Rollout, poles: Any) -> np.ndarray:
    wanted = torch.block_diag(*companion_blocks(model.relative_degree, poles)).to(rollout.x)
    z = model.z(rollout.x.nan_to_num())
    ideal = torch.einsum("tij,bj->bti", torch.matrix_exp(rollout.t[:, None, None] * wanted), z[:, 0])
    distance = (z - ideal).norm(dim=-1) / z[:, :1].norm(dim=-1)
    return np.median(distance.masked_fill(rollout.x.isnan().any(-1), torch.inf).numpy(), axis=0)
