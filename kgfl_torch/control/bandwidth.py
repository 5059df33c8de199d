"""Robustness checks of a sampled loop, and the bandwidth that passes them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from kgfl_torch.control.learned_plant import LinearPlant, design_point, determinant, states_in_data
from kgfl_torch.control.observer_design import SLOWING, UNDAMPED
from kgfl_torch.control.robustness import SLOWER
from kgfl_torch.control.sampled_loop import LOUD, QUIET, SampledLoop
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.brunovsky import chain_slices
from kgfl_torch.model.linearization import Linearization

MARGIN = 0.1  # by which zeta, eta and the delay may be off, beyond what the fit admits to: plants drift
JITTER = 0.5  # samples by which the input may be late besides, as when it takes time to compute
FASTEST = 0.5  # radians a sample, or about 12 samples a period: the usual rule for a digital loop
LOOP_LEAD = 2  # times the plant's speed: the usual least for an unstable mode, and modest for a stable one
ZERO_LEAD = 2  # times the bandwidth: the usual least for an unstable zero
TRANSIENT = 6  # time constants, within which every derivative of a step response has peaked
REACH = 12  # steps of the search on each side of the plant's speed, a factor of 15


class Check(NamedTuple):
    strain: float  # above 1, the check has failed
    finding: str


def model_error(model: Linearization) -> float:
    return model.diagnosis.model_error


def noise_check(loop: SampledLoop, allowed: float) -> Check:
    shaking = loop.shaking()
    return Check(
        shaking / allowed,
        f"sensor noise like the log's shakes an input by {100 * shaking:.0f} % of its range",
    )


def decay_check(loop: SampledLoop, cause: str, **errors: float) -> Check:
    """Whether the loop keeps its pace under errors of either sign, which `SampledLoop.decay` names."""
    rate = min(loop.decay(**{name: sign * size for name, size in errors.items()}) for sign in (1, -1))
    expected = min(loop.designed_decay, loop.internal_decay, loop.observer_decay)
    allowed = (1 - SLOWER) * max(abs(expected), UNDAMPED * loop.speed)
    outcome = "is unstable" if rate <= 0 else f"decays at {rate:.2g}/s and not at {expected:.2g}/s"
    return Check((expected - rate) / allowed, f"the loop {outcome} {cause}")


def singularity_check(model: Linearization, loop: SampledLoop, steps: np.ndarray) -> Check:
    """Whether the designed response to each output's step is so brisk that it crosses a singular eta."""
    (A, B), heads, size = loop.chains.matrices(), loop.chains.heads, sum(loop.chains.degrees)
    times = np.linspace(0, TRANSIENT / loop.speed, 50)[:, None, None]
    z = expm(times * (A - B @ loop.gain))[:, :size, heads].swapaxes(1, 2) * steps[:, None]
    # The same moves of the outputs with a share of their derivatives, from a crawl up to the full pace.
    paces = np.linspace(0, 1, 21)
    z = np.stack([z, -z]) * np.where(np.isin(range(size), heads), 1, paces[:, None])[:, None, None, None]
    scale = np.array(model.transform.features.space.scale)
    x = design_point(model) + z @ np.linalg.pinv(loop.plant.Z * scale).T * scale
    side = np.sign(determinant(np.nan_to_num(model.eta(x))))
    crosses = ((side * side[0] < 0) & model.inside_data(x)).any((1, 2, 3))
    strain = 1 / (paces[crosses].min() - paces[1] / 2) if crosses.any() else 0.0
    return Check(strain, "a step across half of the data would run into a singular eta")


def zero_check(model: Linearization, loop: SampledLoop) -> Check:
    """A substitute output hides the unstable zeros from the poles, but not from the response to a step."""
    zeros = [abs(zero) for zero in model.diagnosis.zero_dynamics if model.outputs and zero.real > 0]
    slowest = min(zeros, default=np.inf)
    return Check(
        ZERO_LEAD * loop.speed / slowest,
        f"the unstable zero at {slowest:.3g} rad/s would send the output far the wrong way",
    )


def loop_warnings(model: Linearization, loop: SampledLoop) -> Iterator[str]:
    """The first reason, if any, why the loop will not do what was designed."""
    error, remedy = model_error(model), "Try other poles or another bandwidth, or a shorter dt."
    if loop.internal_decay < -UNDAMPED * loop.speed:
        yield (
            f"The zero dynamics grow at {-loop.internal_decay:.2g}/s, so the loop is unstable whatever its "
            "poles. Steer another output."
        )
        return
    lag = loop.delay.seconds * (not loop.predicts) + loop.delay.dt / 2
    checks = [
        decay_check(loop, f"because the input acts {lag:.3g} s late, through its hold and any delay"),
        decay_check(loop, f"if zeta is off by {100 * error:.2g} %", zeta=error),
        noise_check(loop, LOUD),
    ]
    yield from [f"With this design {check.finding}. {remedy}" for check in checks if check.strain > 1][:1]


def choose_bandwidth(
    model: Linearization, dt: float, limits: np.ndarray, loop_at: Callable[[float], SampledLoop]
) -> tuple[float, str]:
    """Of the bandwidths that pass every check, the nearest to what the plant's speed calls for; and why."""
    z = model.z(states_in_data(model))
    own, reason = plant_speed(model, z.std(0), limits)
    speed, error = min(LOOP_LEAD * own, FASTEST / dt), MARGIN + model_error(model)

    def hardest(bandwidth: float) -> Check:
        loop = loop_at(bandwidth)
        late = JITTER + MARGIN * loop.delay.samples
        return max(
            noise_check(loop, QUIET),
            zero_check(model, loop),
            singularity_check(model, loop, np.ptp(z[:, loop.chains.heads], axis=0) / 2),
            decay_check(loop, f"if zeta is off by {100 * error:.2g} %", zeta=error),
            decay_check(loop, f"if eta is off by {100 * error:.2g} %", eta=error),
            decay_check(loop, f"if the delay is off by {late * dt:.2g} s", late=late),
        )

    checks: dict[float, Check] = {}
    for step in sorted(range(-REACH, REACH + 1), key=abs):
        if speed * SLOWING**step <= FASTEST / dt:
            bandwidth = float(
                f"{speed * SLOWING**step:.3g}"
            )  # so that the printed number gives the same design
            checks[bandwidth] = hardest(bandwidth)
            if checks[bandwidth].strain <= 1:
                break
    first, best = next(iter(checks)), min(checks, key=lambda bandwidth: checks[bandwidth].strain)
    why = [f"{reason} {own:.3g} rad/s, which calls for a bandwidth of {LOOP_LEAD * own:.3g} rad/s."]
    if speed < LOOP_LEAD * own:
        why.append(f"Samples {dt:.3g} s apart allow {first:g} rad/s.")
    if best != first:
        why.append(f"At {first:g} rad/s {checks[first].finding}.")
    if checks[best].strain > 1:
        why.append(f"No bandwidth has every margin. At the best, {best:g} rad/s, {checks[best].finding}.")
    else:
        why.append(f"At {best:g} rad/s the loop has margins for sensor noise, delay and errors in the model.")
    return best, " ".join(why)


def plant_speed(model: Linearization, spreads: np.ndarray, limits: np.ndarray) -> tuple[float, str]:
    """In rad/s, with its source: the pace that the data's states and inputs allow, or that the plant sets."""
    speeds = []
    span = np.minimum(np.ptp(model.input_range.cpu().numpy(), axis=0), np.ptp(limits, axis=0))
    # Like those of z, the spread of v is that of values that fill their range evenly.
    authority = np.linalg.norm(model.typical_eta.cpu().numpy() * span, axis=1) / 12**0.5
    for chain, v in zip(chain_slices(model.relative_degree), authority, strict=True):
        output, *derivatives = np.append(spreads[chain], v)
        speeds += [(spread / output) ** (1 / k) for k, spread in enumerate(derivatives, 1)]
    speed = float(np.min(speeds))
    if not 0 < speed < np.inf:
        raise KGFLError(
            "An output of this model does not vary over its data. Give the bandwidth as a number."
        )
    modes = np.linalg.eigvals(LinearPlant.at(model, design_point(model)).A)
    return max(
        (speed, "The outputs move at about"),
        (float(abs(modes).min()), "The plant's slowest mode is at"),
        (float(modes.real.max()), "The plant has an unstable mode at"),
    )
