"""From the user's coordinates to a reference: each output and its derivatives, [y1, y1', ..., y2, ...]."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from kgfl_torch.control.design import Chains
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.arrays import as_tensor, in_kind
from kgfl_torch.model.brunovsky import brunovsky, chain_slices
from kgfl_torch.model.lie import jacobian, lie_derivative
from kgfl_torch.model.linearization import Linearization

AT_REST_WITHIN = 0.05  # of a derivative's spread over the data's box
PROPORTIONAL = 0.02  # an output that a multiple of a state misses by less of its spread is that multiple


def heads_of(model: Linearization) -> list[int]:
    """Where each chain starts in `model.z`."""
    return Chains(model.transform.degrees).heads


def with_outputs(model: Linearization, x: Any) -> Any:
    """z, with the steered outputs in the places of any substitutes for them."""

    def coordinates(x: Tensor) -> Tensor:
        z, heads = model.transform.z(x), heads_of(model)
        return z.index_copy(-1, z.new_tensor(heads).long(), model.outputs.z(x)) if model.outputs else z

    return in_kind(coordinates, x, model.state_names, model.transform.K)


def output_places(model: Linearization) -> list[int]:
    """Where each output lies in a reference."""
    return [chain.start for chain in Chains(model.relative_degree).in_reference]


@torch.no_grad()
def output_slopes(model: Linearization) -> np.ndarray | None:
    """C of y = C z about the operating point, if z starts with substitutes."""
    if model.outputs is None:
        return None
    point = model.transform.K.new_tensor(model.operating_point)
    dy, dz = (jacobian(part.z, point).cpu().numpy() for part in (model.outputs, model.transform))
    try:
        return np.linalg.solve(dz.T, dy.T).T
    except np.linalg.LinAlgError:
        raise KGFLError(
            "The substitute output's z is singular at the operating point. Fit with another operating_point."
        ) from None


def output_derivatives(degrees: Sequence[int], C: np.ndarray) -> np.ndarray:
    """The matrix from the substitutes' reference to the outputs' derivatives in theirs, with 0 for y."""
    shift, rows = brunovsky([r + 1 for r in degrees])[0], np.insert(C, np.cumsum(degrees), 0, axis=1)
    return np.array(
        [
            row @ np.linalg.matrix_power(shift, k) * (k > 0)
            for row, r in zip(rows, degrees, strict=True)
            for k in range(r + 1)
        ]
    )


def padding(model: Linearization) -> np.ndarray:
    """The matrix that sets to zero the derivatives which only a dynamic extension asks for."""
    pairs = zip(model.relative_degree, model.transform.degrees, strict=True)
    return block_diag(*(np.eye(longer + 1, shorter + 1) for longer, shorter in pairs))


def reference_along(model: Linearization, x: Any, x_dot: Any) -> Any:
    """The reference of a motion through the states x at the rates x_dot."""
    rate = as_tensor(x_dot, model.state_names, model.transform.K)

    def reference(x: Tensor) -> Tensor:
        if rate.shape not in (x.shape, x.shape[-1:]):
            raise KGFLError(f"x_dot must have the shape of x, {tuple(x.shape)}, not {tuple(rate.shape)}.")
        z, z_dot = model.transform.z(x), lie_derivative(model.transform.z, rate.expand_as)(x)
        chains = chain_slices(model.transform.degrees)
        own = torch.cat([part for c in chains for part in (z[..., c], z_dot[..., c.stop - 1 : c.stop])], -1)
        if model.extension:
            return own @ own.new_tensor(padding(model)).T
        if (C := output_slopes(model)) is None:
            return own
        y = with_outputs(model, x)[..., [chain.start for chain in chains]]
        return at_rest(model, y) + own @ own.new_tensor(output_derivatives(model.relative_degree, C)).T

    return in_kind(reference, x, model.state_names, model.transform.K)


def reference_at(model: Linearization, x: Any) -> Any:
    """The reference that holds the states x, each of which must be an equilibrium for some input."""
    spread = model.z(spread_over_data(model)).std(0)
    heads = heads_of(model)

    def reference(x: Tensor) -> Tensor:
        z = with_outputs(model, x)
        motion = (z.detach().abs() / z.new_tensor(spread)).reshape(-1, len(spread))
        motion[:, heads] = 0
        if (motion > AT_REST_WITHIN).any():
            row, k = divmod(int(motion.nan_to_num().argmax()), len(spread))
            state, rate = x.reshape(-1, x.shape[-1])[row].tolist(), z.reshape(motion.shape)[row, k].item()
            raise KGFLError(
                f"The set point {state} is not an equilibrium of the model: "
                f"z{k + 1}, a derivative of an output, is {rate:.3g} there and not 0. "
                "Choose a state at rest, or follow a motion with controller.reference(x, x_dot)."
            )
        return at_rest(model, z[..., heads])

    return in_kind(reference, x, model.state_names, model.transform.K)


def at_rest(model: Linearization, outputs: Tensor) -> Tensor:
    """The reference that holds these outputs, (..., m)."""
    chains = zip(outputs.split(1, -1), model.relative_degree, strict=True)
    return torch.cat([torch.nn.functional.pad(output, (0, r)) for output, r in chains], -1)


def output_periods(model: Linearization, states: np.ndarray) -> list[float]:
    """The period of each output that is one of the wrapped states up to scale, and otherwise 0."""
    z, moves = model.z(states), states - states.mean(0)
    periods = [0.0] * len(model.relative_degree)
    for i, chain in enumerate([] if model.outputs else chain_slices(model.transform.degrees)):
        output = z[:, chain.start] - z[:, chain.start].mean()
        for move, period in zip(moves.T, model.transform.features.space.periods, strict=True):
            slope = output @ move / (move @ move) if period else 0.0
            if np.linalg.norm(output - slope * move) < PROPORTIONAL * np.linalg.norm(output):
                periods[i] = float(abs(slope) * period)
    return periods


def spread_over_data(model: Linearization, count: int = 256) -> np.ndarray:
    """States (count, n) spread evenly over the data's bounding box. They are the same at each call."""
    n = len(model.state_names)
    low, high = (bound[:n].cpu().numpy() for bound in (model.region.low, model.region.high))
    return low + (high - low) * torch.quasirandom.SobolEngine(n, True, 0).draw(count).double().numpy()
