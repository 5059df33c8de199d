"""Robustness checks of a sampled loop, and the bandwidth that passes them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from scipy.special import factorial

from kgfl_torch.analysis.diagnosis import SYSTEMATIC
from kgfl_torch.control.learned_plant import LinearPlant, design_point, determinant, states_in_data
from kgfl_torch.control.observer_design import SLOWING, UNDAMPED
from kgfl_torch.control.robustness import SLOWER
from kgfl_torch.control.sampled_loop import LOUD, QUIET, SampledLoop
from kgfl_torch.errors import KGFLError, percent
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
    share = f"{100 * shaking:.0f} % of" if shaking < 1 else "more than"
    return Check(shaking / allowed, f"sensor noise like the log's shakes an input by {share} its range")


def decay_check(loop: SampledLoop, cause: str, **errors: float) -> Check:
    """Whether the loop keeps its pace under errors of either sign, which `SampledLoop.decay` names."""
    rate = min(loop.decay(**{name: sign * size for name, size in errors.items()}) for sign in (1, -1))
    expected = min(loop.designed_decay, loop.internal_decay, loop.observer_decay)
    allowed = (1 - SLOWER) * max(abs(expected), UNDAMPED * loop.speed)
    outcome = "is unstable" if rate <= 0 else f"decays at {rate:.2g}/s and not at {expected:.2g}/s"
    return Check((expected - rate) / allowed, f"the loop {outcome} {cause}")


def lag_check(model: Linearization, loop: SampledLoop) -> Check:
    """A fit takes an actuator's lag T for a delay. At a frequency w, that errs by only (w T)^2 / 2."""
    if not loop.delay.samples:
        return Check(0.0, "")
    frequency, residual = min(map(pace, chain_ranges(model))), model_error(model) / SYSTEMATIC
    lag = min(loop.delay.seconds, np.sqrt(2 * residual) / frequency)
    return decay_check(
        loop, f"if {lag:.2g} s of the delay is an actuator's lag, which the log does not rule out", lag=lag
    )


def step_response(degree: int, bandwidth: float) -> np.ndarray:
    """An output's error and its derivatives up to v, (times, degree + 1), after a step of 1."""
    error, times = -Polynomial(1 / factorial(range(degree))), np.linspace(0, TRANSIENT, 50)
    columns = []
    for k in range(degree + 1):
        columns.append(bandwidth**k * error(times) * np.exp(-times))
        error = error.deriv() - error
    return np.transpose(columns)


def singularity_check(model: Linearization, loop: SampledLoop, ranges: list[np.ndarray]) -> Check:
    """Whether the designed response to each output's step is so brisk that it crosses a singular eta."""
    heads, size = loop.chains.heads, sum(loop.chains.degrees)
    responses = [own[0] / 2 * step_response(len(own) - 1, loop.speed)[:, :-1] for own in ranges]
    z = np.array([block_diag(*moment) for moment in zip(*responses, strict=True)])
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
        decay_check(loop, f"if zeta is off by {percent(error)}", zeta=error),
        lag_check(model, loop),
        noise_check(loop, LOUD),
    ]
    yield from [f"With this design {check.finding}. {remedy}" for check in checks if check.strain > 1][:1]


def choose_bandwidth(
    model: Linearization,
    dt: float,
    limits: np.ndarray,
    loop_at: Callable[[float], SampledLoop],
    lag: float = 0.0,
) -> tuple[float, str]:
    """Of the bandwidths that pass every check, the nearest to what the plant's speed calls for; and why.

    `lag` is a delay that the law does not predict over, in seconds.
    """
    ranges = chain_ranges(model, np.ptp(limits, axis=0))
    wanted, reason = wanted_bandwidth(model, ranges)
    speed, error = min(wanted, FASTEST / (dt + lag)), MARGIN + model_error(model)

    def hardest(bandwidth: float) -> Check:
        loop = loop_at(bandwidth)
        late = JITTER + MARGIN * loop.delay.samples
        return max(
            noise_check(loop, QUIET),
            zero_check(model, loop),
            singularity_check(model, loop, ranges),
            decay_check(loop, f"if zeta is off by {percent(error)}", zeta=error),
            decay_check(loop, f"if eta is off by {percent(error)}", eta=error),
            decay_check(loop, f"if the delay is off by {late * dt:.2g} s", late=late),
            lag_check(model, loop),
        )

    checks: dict[float, Check] = {}
    for step in sorted(range(-REACH, REACH + 1), key=abs):
        if speed * SLOWING**step <= FASTEST / dt:
            # Rounded, so that the printed number gives the same design.
            bandwidth = float(f"{speed * SLOWING**step:.3g}")
            checks[bandwidth] = hardest(bandwidth)
            if checks[bandwidth].strain <= 1:
                break
    first, (best, *others) = next(iter(checks)), sorted(checks, key=lambda each: checks[each].strain)
    why = [f"{reason}, which calls for a bandwidth of {wanted:.3g} rad/s."]
    if speed < wanted:
        why.append(f"Samples {dt:.3g} s apart{' and the delay' * bool(lag)} allow {first:g} rad/s.")
    if best != first:
        why.append(f"At {first:g} rad/s {checks[first].finding}.")
    if checks[best].strain > 1:
        why.append(f"No bandwidth has every margin. At the best, {best:g} rad/s, {checks[best].finding}.")
        # The best lies between two checks that pull opposite ways, and the runner-up shows the other.
        why += [f"At {other:g} rad/s {checks[other].finding}." for other in others[:1] if other != first]
    else:
        why.append(f"At {best:g} rad/s the loop has margins for sensor noise, delay and errors in the model.")
    return best, " ".join(why)


def chain_ranges(model: Linearization, allowed: ArrayLike = np.inf) -> list[np.ndarray]:
    """For each chain, the widths that its coordinates cover in the data, and that the inputs give its v."""
    span = np.minimum(np.ptp(model.input_range.cpu().numpy(), axis=0), allowed)
    authority = np.linalg.norm(model.typical_eta.cpu().numpy() * span, axis=1)
    widths = 12**0.5 * model.z(states_in_data(model)).std(0)  # as of values that fill their range evenly
    chains = zip(chain_slices(model.relative_degree), authority, strict=True)
    return [np.append(widths[chain], v) for chain, v in chains]


def wanted_bandwidth(model: Linearization, ranges: list[np.ndarray]) -> tuple[float, str]:
    """In rad/s, with its source: the pace that the data's states and inputs allow, or that the plant sets."""
    if not all(np.isfinite(widths).all() and widths.all() for widths in ranges):
        raise KGFLError(
            "An output of this model does not vary over its data. Give the bandwidth as a number."
        )
    speed, braking = min(map(pace, ranges)), min(map(braking_limit, ranges))
    modes = np.linalg.eigvals(LinearPlant.at(model, design_point(model)).A)
    slowest, unstable = float(abs(modes).min()), float(modes.real.max())
    return max(
        min(
            (LOOP_LEAD * speed, f"The outputs move at about {speed:.3g} rad/s"),
            (braking, "A step across half of the data should brake no harder than the log did"),
        ),
        (LOOP_LEAD * slowest, f"The plant's slowest mode is at {slowest:.3g} rad/s"),
        (LOOP_LEAD * unstable, f"The plant has an unstable mode at {unstable:.3g} rad/s"),
    )


def pace(widths: np.ndarray) -> float:
    """Of one chain, in rad/s. An output that drifts covers more ground in a longer log. Its rate does not."""
    first, *derivatives = widths[1:] if len(widths) > 2 else widths
    return min(float(width / first) ** (1 / k) for k, width in enumerate(derivatives, 1))


def braking_limit(widths: np.ndarray) -> float:
    """Limits only delay the start of a step. If they cut its braking, it overshoots or never comes back."""
    peaks = -widths[0] * step_response(len(widths) - 1, 1.0).min(0)
    return min((float(widths[k] / peaks[k]) ** (1 / k) for k in range(2, len(widths))), default=np.inf)
