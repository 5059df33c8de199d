"""The linear system that the plant becomes."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np


def brunovsky(degrees: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """A and B of the paper's (3), z' = A z + B v, with one chain of integrators for each degree."""
    size, ends = sum(degrees), [chain.stop - 1 for chain in chain_slices(degrees)]
    A = np.eye(size, k=1)
    A[ends] = 0
    return A, np.eye(size)[:, ends]


def chain_slices(degrees: Sequence[int]) -> list[slice]:
    """Where each chain lies in z."""
    return [slice(stop - r, stop) for r, stop in zip(degrees, accumulate(degrees), strict=True)]
