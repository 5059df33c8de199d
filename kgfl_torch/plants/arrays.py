"""Vectors and matrices written entry by entry, where an entry is a batch or a plain number."""

from collections.abc import Sequence

import torch
from torch import Tensor


def vector(x: Tensor, entries: Sequence[Tensor | float]) -> Tensor:
    """Stack k entries into (..., k), for the batch of states x of shape (..., n)."""
    batch = x[..., 0]
    return torch.stack([e if isinstance(e, Tensor) else torch.full_like(batch, e) for e in entries], -1)


def matrix(x: Tensor, rows: Sequence[Sequence[Tensor | float]]) -> Tensor:
    """Stack j rows of k entries into (..., j, k), for the batch of states x of shape (..., n)."""
    return vector(x, [entry for row in rows for entry in row]).unflatten(-1, (len(rows), -1))
