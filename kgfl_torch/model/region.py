"""Where the data lies."""

import copy

import numpy as np
import torch
from torch import Tensor, nn


class Region(nn.Module):
    """The states with low <= axes x <= high: the data's bounding box, cut down along its principal axes.

    The first n rows of `axes` (2n, n) are the identity, so low[:n] and high[:n] are the box.
    """

    axes: Tensor
    low: Tensor
    high: Tensor

    def __init__(self, n: int) -> None:
        super().__init__()
        self.register_buffer("axes", torch.eye(n, dtype=torch.float64).repeat(2, 1))
        self.register_buffer("low", torch.full((2 * n,), torch.inf, dtype=torch.float64))
        self.register_buffer("high", -self.low)

    @classmethod
    def around(cls, x: Tensor) -> "Region":
        region, spread = cls(x.shape[1]), x.std(0)
        region.axes[x.shape[1] :] = torch.linalg.eigh(torch.atleast_2d((x / spread).T.cov()))[1].T / spread
        region.include(x)
        return region

    def include(self, x: Tensor) -> None:
        along = self.axes @ x.T
        self.low, self.high = self.low.minimum(along.amin(1)), self.high.maximum(along.amax(1))

    def widened(self, margins: np.ndarray) -> "Region":
        region, along = copy.deepcopy(self), self.axes.abs() @ self.axes.new_tensor(margins)
        region.low, region.high = self.low - along, self.high + along
        return region

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest of each state."""
        n = self.axes.shape[1]
        return self.low[:n].cpu().numpy(), self.high[:n].cpu().numpy()

    def contains(self, x: Tensor) -> Tensor:
        along, rounding = x @ self.axes.T, 1e-9 * (self.high - self.low)
        return ((along >= self.low - rounding) & (along <= self.high + rounding)).all(-1)
