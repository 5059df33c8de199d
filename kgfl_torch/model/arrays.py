"""NumPy in gives NumPy out, and a tensor gives a tensor with its gradients."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgfl_torch.errors import KGFLError


def as_tensor(value: Any, names: Sequence[str], like: Tensor) -> Tensor:
    """`value` with the dtype and device of `like`, checked to end in one entry for each name."""
    expected = f"Expected numbers of shape (..., {len(names)}) for {', '.join(names)}"
    try:
        tensor = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value, dtype=float))
    except (TypeError, ValueError) as error:
        raise KGFLError(f"{expected}: {error}") from None
    if tensor.shape[-1:] != (len(names),):
        raise KGFLError(f"{expected}, but got shape {tuple(tensor.shape)}. Put them along the last axis.")
    return tensor.to(like)


def disturbances(d: Any, names: Sequence[str], like: Tensor) -> Tensor:
    """As `as_tensor`. A lone disturbance may be a plain number."""
    if not names:
        raise KGFLError("This model has no measured disturbances. Leave out d, or fit on data that has them.")
    lone = isinstance(d, Real) or getattr(d, "ndim", None) == 0
    return as_tensor((d[None] if isinstance(d, Tensor) else [d]) if lone else d, names, like)


def in_kind(function: Callable[[Tensor], Tensor], value: Any, names: Sequence[str], like: Tensor) -> Any:
    """Apply a function of tensors, and answer in the kind of array that was given."""
    tensor = as_tensor(value, names, like)
    if not isinstance(value, Tensor):
        with torch.no_grad():
            return function(tensor).cpu().numpy()
    result = function(tensor).to(value.device)
    return result.to(value.dtype) if value.is_floating_point() and result.is_floating_point() else result
