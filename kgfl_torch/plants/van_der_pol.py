"""The paper's first testbed."""

import torch
from torch import Tensor

from kgfl_torch.plants.arrays import matrix, vector
from kgfl_torch.plants.mechanical import Mechanical


class VanDerPol(Mechanical):
    """x1' = x2, x2' = -x1 + (1 - x1^2) x2 / 2 + (1 - x2^2) u, with h = x1. Singular at |x2| = 1."""

    box = ((-1.0, 1.0), (-1.0, 1.0))
    relative_degree = (2,)
    runs = 50
    steps = 200

    def f(self, x: Tensor) -> Tensor:
        x1, x2 = x.unbind(-1)
        return vector(x, [x2, 0.5 * (1 - x1 * x1) * x2 - x1])

    def g(self, x: Tensor) -> Tensor:
        return matrix(x, [[0.0], [1 - x[..., 1].square()]])

    def starts(self, count: int | None = None, seed: int = 0) -> Tensor:
        """The three starts that define Q_T, or `count` random ones."""
        if count is None:
            return torch.tensor([[1.0, 0.0], [-0.8, 0.5], [0.5, 0.5]], dtype=torch.float64)
        return super().starts(count, seed)
