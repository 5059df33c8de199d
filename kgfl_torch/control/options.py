"""From the options of `Controller` to a law, or to one clear error."""

import sys
import traceback
import warnings
from itertools import takewhile
from numbers import Real
from typing import Any

import numpy as np
import torch

from kgfl_torch.control.design import Chains
from kgfl_torch.control.references import at_rest, reference_at
from kgfl_torch.control.robustness import cancelled_slope, input_noise
from kgfl_torch.data.signals import positive
from kgfl_torch.errors import KGFLError, KGFLWarning
from kgfl_torch.model.arrays import as_tensor
from kgfl_torch.model.brunovsky import brunovsky, chain_slices
from kgfl_torch.model.linearization import Linearization

QUIET = 0.05  # the share of its range by which sensor noise may shake an input
OBSERVER_LEAD = 10  # how much faster than the loop, and than the plant, the default observer is


def warn(message: str) -> None:
    """Warn at the caller's own line, however many of our frames and torch's lie in between."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
    ours = takewhile(lambda module: module.startswith(("kgfl_torch.", "torch.")), modules)
    warnings.warn(message, KGFLWarning, stacklevel=len(list(ours)) + 1)


def feedback_gain(chains: Chains, poles: Any, Q: Any, R: Any) -> np.ndarray:
    if (poles is None) == (Q is None and R is None):
        raise KGFLError(
            f"Expected poles or the LQR weights Q and R, but got {'neither' if poles is None else 'both'}. "
            "For example: poles=[-1 + 1j, -1 - 1j], or Q=[10, 1], R=1."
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


def held_reference(model: Linearization, setpoint: Any, limits: np.ndarray) -> list[float]:
    """The reference for a set point: a state, the logged outputs, or None for the operating point."""
    like, heads = model.transform.K, [chain.start for chain in chain_slices(model.relative_degree)]
    if setpoint is None:
        point = like.new_tensor(model.operating_point)
        reference = at_rest(model, model.z(point)[heads])
    else:
        values = [setpoint] if isinstance(setpoint, Real) else setpoint
        outputs = model.signals.output_names
        is_state = not outputs or (hasattr(values, "__len__") and len(values) == len(model.state_names))
        point = as_tensor(values, model.state_names if is_state else outputs, like).detach()
        if point.ndim != 1 or not point.isfinite().all():
            raise KGFLError(f"The set point must be one list of finite numbers, not {setpoint!r}.")
        if not is_state:
            return at_rest(model, point).tolist()
        reference = reference_at(model, point)
        if not model.inside_data(point):
            warn(f"The set point {point.tolist()} lies outside the data. Collect data around it.")
    _check_holding_input(model, point, limits)
    return reference.tolist()


def _check_holding_input(model: Linearization, point: torch.Tensor, limits: np.ndarray) -> None:
    holding = torch.linalg.solve_ex(model.eta(point), -model.zeta(point)).result.detach().cpu().numpy()
    slack = 0.01 * np.ptp(model.input_range.cpu().numpy(), axis=0)
    if ((holding < limits[0] - slack) | (holding > limits[1] + slack)).any():
        warn(
            f"Holding the set point {point.tolist()} takes the input {holding.tolist()}, which is beyond "
            "the limits. Widen them, or move the set point."
        )


def observer_bandwidth(model: Linearization, observer: Any, chains: Chains, gain: np.ndarray) -> float:
    if not model.signals.output_only:
        raise KGFLError(
            f"The observer needs a model fitted from y alone, but this one takes the states "
            f"{', '.join(model.state_names)}. Fit on Trajectories(y=..., u=...), or leave out observer."
        )
    if observer is not True:
        return positive("The observer's bandwidth", observer)
    A, B = brunovsky(model.relative_degree)
    open_loop = np.linalg.eigvals(A + B @ cancelled_slope(model))
    fastest = max(abs(open_loop).max(), abs(chains.rates(gain)).max())
    # Beyond one radian a sample the estimate is hardly faster, and far noisier.
    bandwidth = min(OBSERVER_LEAD * fastest, max(1 / (chains.dt or model.signals.dt), 2 * fastest))
    while model.diagnosis.sensor_noise and (noise := input_noise(model, chains, gain, bandwidth)) > QUIET:
        if bandwidth < 2.5 * fastest:
            if noise > 4 * QUIET:
                warn(
                    f"Sensor noise like the log's shakes the input by {100 * noise:.0f} % of its range, "
                    "even with a slow observer. Choose slower poles."
                )
            break
        bandwidth /= 1.25
    return bandwidth
