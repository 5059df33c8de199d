"""The options of `Controller`: checked, or refused with one clear error."""

import sys
import traceback
import warnings
from dataclasses import dataclass, replace
from itertools import takewhile
from numbers import Real
from operator import length_hint
from typing import Any, Self

import numpy as np
from torch import Tensor

from kgfl_torch.control.design import Chains
from kgfl_torch.control.learned_plant import balancing_input, needs_motion, states_at_rest
from kgfl_torch.control.references import (
    at_rest,
    heads_of,
    output_periods,
    reference_at,
    spread_over_data,
    with_outputs,
)
from kgfl_torch.data.signals import positive
from kgfl_torch.errors import KGFLError, KGFLWarning
from kgfl_torch.model.arrays import as_tensor
from kgfl_torch.model.linearization import Linearization

SLACK = 0.01  # of a signal's range in the data, by which it may pass a bound without a warning


@dataclass(frozen=True)
class Options:
    """As `Controller` lists them."""

    poles: Any
    bandwidth: Any
    Q: Any
    R: Any
    setpoint: Any
    integral: Any
    dt: float | None
    limits: Any
    observer: Any
    predicts: bool = True  # False finds the bandwidth for a law that leaves the delay uncompensated

    def completed(self, model: Linearization) -> Self:
        """Checked, and with the defaults that the kind of design brings."""
        bandwidth = checked_bandwidth(self.bandwidth, [self.poles, self.Q, self.R])
        ready = bandwidth is not None
        integral = ready if self.integral is None else self.integral
        if not isinstance(integral, bool):
            raise KGFLError(f"integral must be True or False, not {integral!r}. The poles or Q set its gain.")
        observer = (ready and model.signals.output_only) if self.observer is None else self.observer
        if not isinstance(observer, bool):
            observer = positive("The observer's bandwidth", observer)
        dt = model.signals.dt if ready or integral or observer or model.extension else None
        dt = dt if self.dt is None else positive("dt", self.dt)
        return replace(self, bandwidth=bandwidth, integral=integral, observer=observer, dt=dt)


def warn(message: str) -> None:
    """Warn at the caller's own line, however many of our frames and torch's lie in between."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
    ours = takewhile(lambda module: module.startswith(("kgfl_torch.", "torch.")), modules)
    warnings.warn(message, KGFLWarning, stacklevel=len(list(ours)) + 1)


def checked_bandwidth(bandwidth: Any, other_designs: list[Any]) -> float | str | None:
    if bandwidth is None:
        return None
    if any(design is not None for design in other_designs):
        raise KGFLError("A bandwidth sets every pole. Give it alone, or give poles or Q and R in its place.")
    if isinstance(bandwidth, str) and bandwidth != "auto":
        raise KGFLError(f'bandwidth must be a positive number in rad/s, or "auto", not {bandwidth!r}.')
    return bandwidth if isinstance(bandwidth, str) else positive("bandwidth", bandwidth)


def feedback_gain(chains: Chains, poles: Any, Q: Any, R: Any) -> np.ndarray:
    if (poles is None) == (Q is None and R is None):
        raise KGFLError(
            f"Expected poles or the LQR weights Q and R, but got {'neither' if poles is None else 'both'}. "
            'For example: poles=[-1 + 1j, -1 - 1j], or Q=[10, 1], R=1. Or give bandwidth="auto" alone.'
        )
    return chains.lqr(Q, R) if poles is None else chains.place(poles)


def input_limits(limits: Any, m: int) -> np.ndarray:
    """The least and the greatest of each input, (2, m)."""
    try:
        low, high = (-np.inf, np.inf) if limits is None else limits
        bounds = np.array([np.broadcast_to(np.array(bound, dtype=float), m) for bound in (low, high)])
    except (TypeError, ValueError):
        raise KGFLError(
            f"limits must be (low, high), each a number or a list of {m}, such as (-2, 2), not {limits!r}."
        ) from None
    if not (bounds[0] < bounds[1]).all():
        raise KGFLError(
            f"limits must be (low, high) with low < high, but low is {bounds[0].tolist()} and high is "
            f"{bounds[1].tolist()}. Use infinity for a side that has no limit."
        )
    return bounds


def held_reference(model: Linearization, options: Options, limits: np.ndarray) -> list[float]:
    """The reference for a set point: a state, the steered outputs, or None for the operating point."""
    like, heads = model.transform.K, heads_of(model)
    if (setpoint := options.setpoint) is None:
        point, is_state = like.new_tensor(model.operating_point), True
        reference = at_rest(model, with_outputs(model, point)[heads])
    else:
        values = [setpoint] if isinstance(setpoint, Real) else setpoint
        outputs, count = model.signals.output_names[: len(heads)], length_hint(values)
        # Where a list could be either, it is the outputs beside a bandwidth, and otherwise a state.
        could_be_state = count == len(model.state_names) and not (options.bandwidth and count == len(outputs))
        is_state = not outputs or could_be_state
        if not outputs and count != len(model.state_names):
            raise KGFLError(
                f"The log named no outputs, so the set point is a whole state at rest, with a value for each "
                f"of {', '.join(model.state_names)}, not {setpoint!r}. Or name the outputs, and fit again."
            )
        point = as_tensor(values, model.state_names if is_state else outputs, like).detach()
        if point.ndim != 1 or not point.isfinite().all():
            raise KGFLError(f"The set point must be one list of finite numbers, not {setpoint!r}.")
        if needs_motion(model):
            warn(
                "This plant can be steered only while it moves, so it cannot hold a set point. "
                "Give it a path."
            )
        reference = reference_at(model, point) if is_state else at_rest(model, point)
        if not (model.inside_data(point) if is_state else _outputs_in_data(model, point)):
            warn(f"The set point {point.tolist()} lies outside the data. Collect data around it.")
    if np.isfinite(limits).any() and (is_state or sum(model.transform.degrees) == len(model.state_names)):
        state = point if is_state else states_at_rest(model, point[None])[0]
        _check_holding_input(model, point, state, limits)
    return reference.tolist()


def _outputs_in_data(model: Linearization, outputs: Tensor) -> bool:
    """Whether each lies within its range over the data's box. Any turn of a wrapped angle does."""
    states = spread_over_data(model)
    seen, wraps = with_outputs(model, states)[:, heads_of(model)], np.array(output_periods(model, states)) > 0
    distances = abs(outputs.cpu().numpy() - (seen.min(0) + seen.max(0)) / 2)
    return bool((wraps | (distances <= (0.5 + SLACK) * np.ptp(seen, axis=0))).all())


def _check_holding_input(model: Linearization, point: Tensor, state: Tensor, limits: np.ndarray) -> None:
    """`point` is the set point as it was given. Its state is NaN if none was found."""
    if not state.isfinite().all():
        return
    holding = balancing_input(model, state).detach().cpu().numpy()
    slack = SLACK * np.ptp(model.input_range.cpu().numpy(), axis=0)
    beyond = (holding < limits[0] - slack) | (holding > limits[1] + slack)
    if beyond.sum() > len(holding) - len(model.relative_degree):  # spare inputs stand in for the first few
        warn(
            f"Holding the set point {point.tolist()} takes the input {holding.tolist()}, which is beyond "
            "the limits. Widen them, or move the set point."
        )
