"""From the user's coordinates to a reference: each output and its derivatives, [y1, y1', ..., y2, ...]."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgfl_torch.errors import KGFLError
from kgfl_torch.model.arrays import as_tensor, in_kind
from kgfl_torch.model.brunovsky import chain_slices
from kgfl_torch.model.lie import lie_derivative
from kgfl_torch.model.linearization import Linearization

AT_REST_WITHIN = 0.05  # of a derivative's spread over the data's box


def reference_along(model: Linearization, x: Any, x_dot: Any) -> Any:
    """The reference of a motion through the states x at the rates x_dot."""
    rate = as_tensor(x_dot, model.state_names, model.transform.K)

    def reference(x: Tensor) -> Tensor:
        if rate.shape not in (x.shape, x.shape[-1:]):
            raise KGFLError(f"x_dot must have the shape of x, {tuple(x.shape)}, not {tuple(rate.shape)}.")
        z, z_dot = model.transform.z(x), lie_derivative(model.transform.z, rate.expand_as)(x)
        chains = chain_slices(model.relative_degree)
        return torch.cat([part for c in chains for part in (z[..., c], z_dot[..., c.stop - 1 : c.stop])], -1)

    return in_kind(reference, x, model.state_names, model.transform.K)


def reference_at(model: Linearization, x: Any) -> Any:
    """The reference that holds the states x, each of which must be an equilibrium for some input."""
    spread = model.z(spread_over_data(model)).std(0)
    heads = [chain.start for chain in chain_slices(model.relative_degree)]

    def reference(x: Tensor) -> Tensor:
        z = model.transform.z(x)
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
    """The period of each output that is one of the wrapped states up to scale, and 0 for the others."""
    z, moves = model.z(states), states - states.mean(0)
    periods = [0.0] * len(model.relative_degree)
    for i, chain in enumerate(chain_slices(model.relative_degree)):
        output = z[:, chain.start] - z[:, chain.start].mean()
        for move, period in zip(moves.T, model.transform.features.space.periods, strict=True):
            slope = output @ move / (move @ move) if period else 0.0
            if np.linalg.norm(output - slope * move) < 0.02 * np.linalg.norm(output):
                periods[i] = float(abs(slope) * period)
    return periods


def spread_over_data(model: Linearization, count: int = 256) -> np.ndarray:
    """States (count, n) spread evenly over the data's bounding box. They are the same at each call."""
    n = len(model.state_names)
    low, high = (bound[:n].cpu().numpy() for bound in (model.region.low, model.region.high))
    return low + (high - low) * torch.quasirandom.SobolEngine(n, True, 0).draw(count).double().numpy()
