"""An estimate of the starts from which the loop converges. It rests on the model, and is no guarantee."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgfl_torch.control.controller import Controller
from kgfl_torch.control.law import SINGULAR
from kgfl_torch.control.learned_plant import LinearPlant, determinant, holding_input, plant_rate
from kgfl_torch.control.parts.delay import Delay
from kgfl_torch.control.references import heads_of, output_places, spread_over_data, with_outputs
from kgfl_torch.control.runner import Runner
from kgfl_torch.control.simulation import ESCAPED_BEYOND, TIME_CONSTANTS
from kgfl_torch.data.signals import positive
from kgfl_torch.errors import KGFLError, check_choice
from kgfl_torch.model.integration import advance

SETTLED_WITHIN = 0.02  # of the spread over the data's box
RESTING = 0.1  # of the duration, at its end, over which a run must stand still
STEP = 0.2  # time constants of the fastest motion


@dataclass(frozen=True)
class Attraction:
    """What became of a grid of starts, (rows, columns, n), on the learned plant."""

    starts: np.ndarray
    converged: np.ndarray
    trusted: np.ndarray  # converged without leaving the data or meeting a singular eta
    axes: dict[str, int]  # the states that vary over the grid, and their places in x


def region_of_attraction(
    controller: Controller,
    states: Sequence[str] | None = None,
    points: int = 31,
    duration: float | None = None,
) -> Attraction:
    """Close the loop on the learned plant, with its delay, limits and memory, from a grid over the data.

    The grid has `points` starts along each of two named `states`, by default the first two. The others start
    at the operating point, and so do the inputs on their way. A run has converged if it rests at the set
    point after `duration` seconds.
    """
    model, names = controller.model, controller.model.state_names
    chosen = list(names[:2] if states is None else states)
    for name in chosen:
        check_choice("state", name, names)
    if not 1 <= len(set(chosen)) == len(chosen) <= 2:
        raise KGFLError(f"Expected one or two different states for the grid, but got {states!r}.")
    if not isinstance(points, int) or not 2 <= points <= 500:
        raise KGFLError(f"points must be a whole number from 2 to 500, not {points!r}.")
    axes = {name: names.index(name) for name in chosen}
    lines = [
        np.linspace(model.region.low[k].item(), model.region.high[k].item(), points) for k in axes.values()
    ]
    starts = np.tile(model.operating_point, (points ** (len(axes) - 1), points, 1))
    starts[..., list(axes.values())] = np.stack(np.meshgrid(*lines), -1)
    outcomes = _settle(
        controller._run.for_rehearsal(), model.transform.K.new_tensor(starts).flatten(0, 1), duration
    )
    converged, trusted = (outcome.reshape(starts.shape[:2]).cpu().numpy() for outcome in outcomes)
    return Attraction(starts, converged, trusted, axes)


def plot_attraction(estimate: Attraction, ax: Any = None) -> Any:
    """Draw the estimate on Matplotlib axes, or on new ones, and return the axes."""
    import matplotlib.pyplot as plt
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    colours = {
        "does not converge": "#e4e4e4",
        "in doubt: leaves the data or meets a singular eta": "#f2b661",
        "converges": "#2a74b5",
    }
    ax = ax or plt.subplots(layout="constrained")[1]
    lines = [np.unique(estimate.starts[..., k]) for k in estimate.axes.values()]
    outcome = estimate.converged.astype(int) + estimate.trusted
    if len(lines) == 1:
        lines, outcome = [*lines, np.arange(2)], outcome.repeat(2, 0)
        ax.set_yticks([])
    ax.pcolormesh(*lines, outcome, cmap=ListedColormap(list(colours.values())), vmin=0, vmax=2)
    for label, name in zip((ax.set_xlabel, ax.set_ylabel), estimate.axes, strict=False):
        label(name, parse_math=False)
    ax.set_title("Region of attraction: an estimate on the learned model")
    patches = [Patch(color=colour, label=label) for label, colour in reversed(colours.items())]
    ax.legend(handles=patches, loc="upper center", bbox_to_anchor=(0.5, -0.13), frameon=False)
    return ax


@torch.no_grad()
def _settle(run: Runner, x: Tensor, duration: float | None) -> tuple[Tensor, Tensor]:
    """Which runs converge, and which of those can be trusted."""
    law, model, loop = run.law, run.law.model, run.law.outer_loop
    samples = x.new_tensor(spread_over_data(model))
    rates, size = loop.chains.rates(loop.gain), samples.amax(0) - samples.amin(0)
    duration = TIME_CONSTANTS / abs(rates.real).min() if duration is None else duration
    own_speed = float(LinearPlant.at(model, np.array(model.operating_point)).speed)  # rules in saturation
    step, dt = STEP / max(abs(rates).max(), own_speed), law.dt or 0.0
    lag = Delay.of(model, model.signals.dt).seconds
    if law.memory_size or dt > step:
        held, delay = True, Delay.of(model, dt)
    else:  # a continuous law, where a hold of one step stands in for the first half step of the delay
        held, delay = lag > step / 2, Delay(max(0.0, lag / step - 0.5), step)
    count = math.ceil((positive("duration", duration) + lag) / delay.dt)
    measured = [model.state_names.index(name) for name in law.estimator.names]

    def rate(x: Tensor, u: Tensor | None) -> Tensor:
        return plant_rate(model, x, run(x[:, measured], None, None)[0] if u is None else u)

    def side_of(x: Tensor) -> Tensor:
        # Before an extension eta has no side.
        return x.new_tensor(determinant(model.eta(x).cpu().numpy())).sign() * (not model.extension)

    start, late, memory = x, x, None
    alive = x.new_ones(len(x), dtype=torch.bool)
    trusted, side = alive.clone(), side_of(x)
    inputs = [holding_input(model, x.new_tensor(model.operating_point)).expand(len(x), -1)] * delay.length
    for k in range(count):
        u, status, memory = run(x[:, measured], None, memory)
        trusted &= model.inside_data(x) & (status & SINGULAR == 0)
        trusted &= side_of(x) == side  # a step can jump over the singular set
        inputs = [u, *inputs[: delay.length]]
        for seconds, level in delay.acting(inputs):
            x = advance(rate, x, level if held else None, seconds, step)
        alive &= ((x - start).abs() < ESCAPED_BEYOND * size).all(-1)
        x = torch.where(alive[:, None], x, start)
        late = x if k < (1 - RESTING) * count else late

    error = with_outputs(model, x).clone()
    for head, place, turn in zip(heads_of(model), output_places(model), loop.periods, strict=True):
        error[:, head] -= loop.setpoint[place]
        error[:, head] -= turn * (error[:, head] / turn).round() if turn else 0
    arrived = (error.abs() < SETTLED_WITHIN * with_outputs(model, samples).std(0)).all(-1)
    converged = alive & arrived & ((x - late).abs() < SETTLED_WITHIN * samples.std(0)).all(-1)
    return converged, converged & trusted
