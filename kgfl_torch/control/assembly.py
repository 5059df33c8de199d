"""From a model and a controller's options to the parts of its law."""

from typing import NamedTuple

import numpy as np

from kgfl_torch.control.bandwidth import braking_limit, chain_ranges, choose_bandwidth, loop_warnings
from kgfl_torch.control.chain_observer_design import chain_observer_bandwidth
from kgfl_torch.control.design import Chains, listed
from kgfl_torch.control.extended_plant import extended
from kgfl_torch.control.law import Law
from kgfl_torch.control.learned_plant import LinearPlant, design_point, sensor_noise
from kgfl_torch.control.observer_design import ObserverDesign, Tuned
from kgfl_torch.control.options import Options, feedback_gain, held_reference, input_limits
from kgfl_torch.control.parts.actuator import Actuator
from kgfl_torch.control.parts.delay import Delay, Predictor
from kgfl_torch.control.parts.estimator import ChainObserver, Estimator
from kgfl_torch.control.parts.feedforward import Feedforward
from kgfl_torch.control.parts.integrators import Integrators
from kgfl_torch.control.parts.inversion import Inversion
from kgfl_torch.control.parts.limits import Limits
from kgfl_torch.control.parts.outer_loop import OuterLoop
from kgfl_torch.control.parts.substitution import Substitution
from kgfl_torch.control.parts.weighting import Weighting
from kgfl_torch.control.references import output_periods, output_slopes, spread_over_data
from kgfl_torch.control.robustness import robustness_warnings
from kgfl_torch.control.sampled_loop import SampledLoop
from kgfl_torch.control.step_check import step_warnings
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.poles import chain_poles
from kgfl_torch.model.rate import has_hidden_states

WIDESPREAD = 0.25  # of the data: an observer that diverges on this much of it does so where the plant goes
EXTENDED = "The inputs come from the integrators of a dynamic extension."
SUBSTITUTE = "The chains are those of substitute outputs. References and integrals are of the logged ones."


class Design(NamedTuple):
    gain: np.ndarray
    bandwidth: float | None
    estimator: Estimator
    delay: Delay
    notes: list[str]
    warnings: list[str]
    braking: float = np.inf  # the bandwidth beyond which a large step brakes harder than the log did


def assemble(model: Linearization, options: Options) -> tuple[Law, float | None, list[str]]:
    """The law, its bandwidth if it has one, and the warnings of its robustness checks."""
    feedforward, whole = Feedforward.of(model), extended(model.straightened())
    model = model.undisturbed()
    actuator = Actuator(model.curve, Limits(*input_limits(options.limits, len(model.input_names)).tolist()))
    model, limits = model.straightened(), actuator.effective_limits
    chains = Chains(model.relative_degree, options.integral, options.dt, output_slopes(model))
    periods, setpoint = output_periods(model, spread_over_data(model)), held_reference(model, options, limits)
    plant, integrators = whole.undisturbed(), None
    inversion = Inversion.of(plant, spread_over_data(plant))
    if model.extension:
        integrators = Integrators(model.extension, whole.transform, options.dt or model.signals.dt)
        design = _on_the_plant(plant, model, options, chains, input_limits(None, len(model.input_names)))
        design.notes.append(EXTENDED)
    elif options.bandwidth or (
        options.observer and (has_hidden_states(model) or not model.signals.output_only)
    ):
        design = _on_the_plant(model, model, options, chains, limits)
    else:
        design = _on_the_chains(model, options, chains, periods)
    predictor = Predictor(design.delay if options.bandwidth and options.predicts else Delay(), periods)
    law = Law(
        model,
        design.estimator,
        predictor,
        OuterLoop(chains, design.gain, setpoint, periods),
        inversion,
        Limits(*limits.tolist()),
        design.delay,
        (
            _outer_loop_note(options, chains.degrees, design.bandwidth),
            *design.notes,
            *[SUBSTITUTE] * bool(model.outputs),
        ),
        actuator,
        feedforward,
        Substitution.of(model, chains),
        integrators,
        Weighting.of(chains, design.gain, design.bandwidth, periods) if design.bandwidth else None,
    )
    warnings = design.warnings
    if design.bandwidth and design.bandwidth > design.braking and np.isfinite(limits).any():
        warnings = warnings or list(step_warnings(law, design.braking))
    return law, design.bandwidth, warnings


def _on_the_chains(model: Linearization, options: Options, chains: Chains, periods: list[float]) -> Design:
    """A design that takes the plant for chains of integrators, and only checks what that leaves out."""
    gain = feedback_gain(chains, options.poles, options.Q, options.R)
    delay, warnings = Delay(0.0, chains.dt or 0.0), list(robustness_warnings(model, chains, gain))
    if not options.observer:
        return Design(gain, None, Estimator(model.state_names), delay, [], warnings)
    speed, noisy = (
        chain_observer_bandwidth(model, chains, gain) if options.observer is True else (options.observer, [])
    )
    observer = ChainObserver.of(model, delay.dt, speed, periods)
    return Design(gain, None, observer, delay, [_observer_note(np.array(speed))], noisy + warnings)


def _on_the_plant(
    model: Linearization, logged: Linearization, options: Options, chains: Chains, limits: np.ndarray
) -> Design:
    """A design on the whole learned plant, with its delay, its hidden states and its sensors' noise.

    `logged` is the same model before any dynamic extension, whose integrators need no estimate.
    """
    dt, n, bandwidth = chains.dt or model.signals.dt, len(model.state_names), options.bandwidth
    plant, delay = LinearPlant.at(model, design_point(model)), Delay.of(model, dt)
    places = list(model.measured if options.observer else range(n))
    starts_with_z = model.signals.output_only and not model.approximate
    loads = chains.tails * (chains.integral and starts_with_z)
    observers = ObserverDesign.of(logged, dt, loads) if options.observer else None
    sensors, noise = np.eye(n)[places], sensor_noise(model)[places]
    span = np.ptp(model.input_range.cpu().numpy(), axis=0)

    def design_at(bandwidth: float | None) -> Tuned:
        poles = [[-bandwidth] * (r + chains.integral) for r in chains.degrees] if bandwidth else options.poles
        gain = feedback_gain(
            chains, poles[0] if bandwidth and len(poles) == 1 else poles, options.Q, options.R
        )
        predicts = bool(bandwidth) and options.predicts
        loop = SampledLoop(plant, chains, gain, delay, predicts, sensors, noise, span)
        if observers is None:
            return Tuned(loop, np.empty(0), 0.0)
        return observers.tune(loop, None if options.observer is True else options.observer)

    notes = []
    if bandwidth == "auto":
        lag = 0.0 if options.predicts else delay.seconds
        bandwidth, why = choose_bandwidth(model, dt, limits, lambda bandwidth: design_at(bandwidth).loop, lag)
        notes.append(why)
    loop, speeds, unstable = design_at(bandwidth)
    warnings = list(loop_warnings(model, loop))
    if observers:
        notes.append(_observer_note(speeds))
    if loop.predicts and delay.samples:
        notes.append(f"The state is predicted {delay.seconds:.3g} s ahead, over the input's delay.")
    if unstable > WIDESPREAD:
        warnings.append(
            f"The observer would diverge in {100 * unstable:.0f} % of the data's region. Stay near "
            "the operating point, or log more of the state."
        )
    estimator = observers.observer(loop) if observers else Estimator(logged.state_names)
    braking = min(map(braking_limit, chain_ranges(model, np.ptp(limits, axis=0))))
    # Rounded as "auto" rounds, whose own choice would otherwise pass it by a hair.
    return Design(loop.gain, bandwidth, estimator, delay, notes, warnings, float(f"{braking:.3g}"))


def _outer_loop_note(options: Options, degrees: tuple[int, ...], bandwidth: float | None) -> str:
    if bandwidth:
        design = f"Every pole is at -{bandwidth:g} rad/s"
    elif options.poles is None:
        design = "The gain is that of an LQR"
    else:
        poles = chain_poles(options.poles, [r + options.integral for r in degrees])
        design = f"The poles are {'; '.join(map(listed, poles))}"
    timing = f"for samples {options.dt:g} s apart" if options.dt else "in continuous time"
    return f"{design}, {timing}, {'with' if options.integral else 'without'} integral action."


def _observer_note(bandwidths: np.ndarray) -> str:
    speeds = ", ".join(f"{speed:.3g}" for speed in bandwidths.flat)
    return f"An observer estimates the state, at a bandwidth of {speeds} rad/s."
