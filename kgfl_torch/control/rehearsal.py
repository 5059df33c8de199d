"""A rehearsal: the sampled loop on the learned plant, with its noise, delay, limits and uncertainty."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kgfl_torch.control.controller import Controller, Status
from kgfl_torch.control.law import Law
from kgfl_torch.control.learned_plant import sensor_noise, states_in_data
from kgfl_torch.control.parts.delay import Delay
from kgfl_torch.control.references import heads_of, output_places, with_outputs
from kgfl_torch.control.simulation import TIME_CONSTANTS, drawn_rates, final_error, simulate
from kgfl_torch.data.signals import positive
from kgfl_torch.errors import KGFLError, checked_keywords
from kgfl_torch.model.arrays import as_tensor, in_kind
from kgfl_torch.model.linearization import Linearization

STEP_SIZE = 0.5  # of the default step, in spreads of each output: well inside the data
MOST_SAMPLES = 1_000_000  # over all the runs, which is about a minute's work

Reference = Callable[[float], ArrayLike]


@dataclass(frozen=True)
class Rehearsal:
    """Runs that differ in their noise and their plant. A run holds NaN once it has overflowed or run away."""

    t: np.ndarray  # (samples,)
    wanted: np.ndarray  # (samples, outputs)
    y: np.ndarray  # (runs, samples, outputs), without the sensors' noise
    x: np.ndarray  # (runs, samples, n)
    u: np.ndarray  # (runs, samples, m), as the controller gave it
    status: Status  # each flag is (runs, samples)
    output_names: tuple[str, ...]
    input_names: tuple[str, ...]
    limits: np.ndarray  # (2, m)
    diverged: np.ndarray  # (runs,): NaN, or a final error wider than the data and the reference

    @cached_property
    def figure(self) -> Any:
        """A Matplotlib figure, with the outputs above the inputs."""
        import matplotlib.pyplot as plt

        names = self.output_names + self.input_names
        figure, axes = plt.subplots(
            len(names), sharex=True, figsize=(7, 1 + 1.6 * len(names)), layout="constrained"
        )
        for ax, name, runs in zip(axes, names, np.concatenate([self.y, self.u], -1).T, strict=True):
            style = "steps-post" if ax in axes[len(self.output_names) :] else "default"
            simulated, *_ = ax.plot(self.t, runs, color="#2a74b5", linewidth=1, alpha=0.7, drawstyle=style)
            ax.set_ylabel(name, parse_math=False)
        legend = {"simulated": simulated}
        for ax, wanted in zip(axes, self.wanted.T, strict=False):
            (legend["wanted"],) = ax.plot(self.t, wanted, "k--", linewidth=1)
        for ax, bounds in zip(axes[len(self.output_names) :], self.limits.T, strict=True):
            for bound in bounds[np.isfinite(bounds)]:
                legend["limit"] = ax.axhline(bound, color="#d55e00", linestyle=":")
        axes[-1].set(xlabel="time (s)", xlim=(0, self.t[-1]))
        failed = f": {self.diverged.sum()} of {len(self.y)} runs diverge" * bool(self.diverged.any())
        axes[0].set_title(f"Rehearsal on the learned plant{failed}")
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False)
        return figure


@checked_keywords
def rehearse(
    controller: Controller,
    reference: Reference | None = None,
    *,
    start: ArrayLike | None = None,
    duration: float | None = None,
    runs: int = 3,
    seed: int = 0,
) -> Rehearsal:
    """Simulate the sampled loop on the learned plant, with the log's sensor noise, its delay and the limits.

    Each run has a plant of its own, drawn from the model's uncertainty.

    Args:
        controller: It is left as it was. One without a `dt` is sampled as the data was.
        reference: The reference for each time in seconds. By default it is the set point, after a step away
            and back if the plant would otherwise have nothing to do.
        start: The first state, by default the operating point. The inputs on their way hold it still.
        duration: In seconds. By default, time enough to settle twice.
    """
    law, model = controller._run.law, controller._run.law.model
    delay, heads = Delay.of(model, law.dt or model.signals.dt), heads_of(model)
    if duration is None:
        slowest = abs(law.outer_loop.chains.rates(law.outer_loop.gain).real).min()
        duration = 2 * (TIME_CONSTANTS / slowest + delay.seconds)
    samples = 1 + math.ceil(positive("duration", duration) / delay.dt)
    if not isinstance(runs, int) or not 1 <= runs <= MOST_SAMPLES / samples:
        raise KGFLError(
            f"Expected a whole number of runs with at most {MOST_SAMPLES:,} samples in all, but got "
            f"runs={runs!r} of {samples:,} samples each. Ask for fewer runs, or a shorter duration."
        )
    first = _finite("start", model.operating_point if start is None else start, model.state_names, model)
    if reference is None:
        reference = _default_reference(law, first, duration if start is None else 0.0)
    elif not callable(reference):
        raise KGFLError(f"reference must be a function of time that gives {', '.join(law.reference_names)}.")
    t = delay.dt * np.arange(samples)
    now, ahead = (
        np.array(
            [_finite("reference", reference(time), law.reference_names, model) for time in times.tolist()]
        )
        for times in (t, t + controller.lead)
    )
    rng, run = np.random.default_rng(seed), controller._run.for_rehearsal()
    noise, rates = sensor_noise(model) * rng.normal(size=(runs, samples, len(first))), drawn_rates(model, rng)
    results = [simulate(run, next(rates), delay, first, ahead, errors) for errors in noise]
    x, u, flags = map(np.array, zip(*results, strict=True))
    places = output_places(model)
    names = tuple(law.reference_names[k] for k in places)
    limits = np.array([law.actuator.limits.low, law.actuator.limits.high])
    y = with_outputs(model, x)[..., heads]
    if law.actuator.curve:
        u = in_kind(law.actuator.curve.inverse(), u, model.input_names, model.transform.K)
    wanted, status = now[:, places], Status.of(flags)
    spanned = np.vstack([with_outputs(model, states_in_data(model))[:, heads], wanted, y[0, :1]])
    diverged = status.invalid.any(1) | (final_error(law, y - wanted) > np.ptp(spanned, axis=0)).any(1)
    return Rehearsal(t, wanted, y, x, u, status, names, model.input_names, limits, diverged)


def _default_reference(law: Law, start: np.ndarray, duration: float) -> Reference:
    """The set point. If the plant is there already, the first half of `duration` goes to a step away."""
    model, heads, setpoint = law.model, heads_of(law.model), np.array(law.outer_loop.setpoint)
    outputs, places = with_outputs(model, states_in_data(model))[:, heads], output_places(model)
    size, away = STEP_SIZE * outputs.std(0), setpoint.copy()
    if (abs(with_outputs(model, start)[heads] - setpoint[places]) < size / 10).all():
        away[places] += np.copysign(size, outputs.mean(0) - setpoint[places])
    return lambda t: away if t < duration / 2 else setpoint


def _finite(what: str, values: Any, names: Any, model: Linearization) -> np.ndarray:
    array = as_tensor(values, names, model.transform.K).detach().cpu().numpy()
    if array.ndim != 1 or not np.isfinite(array).all():
        raise KGFLError(
            f"The {what} must be one list of finite numbers, for {', '.join(names)}, not {values!r}."
        )
    return array
