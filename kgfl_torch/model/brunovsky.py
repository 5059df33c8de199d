"""The linear system that the plant becomes."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from scipy.linalg import block_diag


def brunovsky(degrees: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """A and B of z' = A z + B v, with one chain of integrators for each degree."""
    return block_diag(*(np.eye(r, k=1) for r in degrees)), block_diag(*(np.eye(r)[:, -1:] for r in degrees))


def chain_slices(degrees: Sequence[int]) -> list[slice]:
    """Where each chain lies in z."""
    return [slice(stop - r, stop) for r, stop in zip(degrees, accumulate(degrees), strict=True)]
