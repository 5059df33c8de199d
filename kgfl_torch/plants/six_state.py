"""The paper's second testbed."""

from collections.abc import Sequence

import torch
from torch import Tensor

from kgfl_torch.errors import KGFLError
from kgfl_torch.plants.arrays import matrix
from kgfl_torch.plants.base import Plant
from kgfl_torch.plants.poles import companion_blocks


class SixState(Plant):
    """xi' = ai x(i+1) for i < 6, x6' = a6 x1^2 - a7 sin x2 + a8 x3^2 + a9 x4^2 + a10 (1 - x1^2) u.

    The ten coefficients are given, or drawn from N(0, 1) with the seed. h = x1. Singular at |x1| = 1.
    """

    box = ((-0.8, 0.8),) * 6
    relative_degree = (6,)
    runs = 500
    steps = 20

    def __init__(self, seed: int = 0, coefficients: Sequence[float] | None = None) -> None:
        drawn = torch.randn(10, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
        a = drawn if coefficients is None else drawn.new_tensor(list(coefficients))
        if a.shape != (10,) or not a.isfinite().all():
            raise KGFLError(f"SixState needs 10 finite coefficients, but got {a.tolist()}.")
        self.coefficients = a
        self._chain_gains = torch.cat([a.new_ones(1), a[:5].cumprod(0)])

    def f(self, x: Tensor) -> Tensor:
        a = self.coefficients.to(x)
        terms = torch.cat([x[..., :1].square(), -x[..., 1:2].sin(), x[..., 2:4].square()], -1)
        return torch.cat([a[:5] * x[..., 1:], terms @ a[5:9, None]], -1)

    def g(self, x: Tensor) -> Tensor:
        return matrix(x, [[0.0]] * 5 + [[self.coefficients[9].item() * (1 - x[..., 0].square())]])

    def h(self, x: Tensor) -> Tensor:
        return x[..., :1]

    def z(self, x: Tensor) -> Tensor:
        return self._chain_gains.to(x) * x

    def zeta(self, x: Tensor) -> Tensor:
        return self._chain_gains[-1].item() * self.f(x)[..., 5:]

    def eta(self, x: Tensor) -> Tensor:
        return self._chain_gains[-1].item() * self.g(x)[..., 5:, :]

    def starts(self, count: int | None = None, seed: int = 0) -> Tensor:
        """Random starts, each scaled so that the exact loop with default poles peaks well inside the box.

        A small coefficient makes that loop peak at thousands of times its start, so starts can be tiny.
        """
        starts = super().starts(count, seed)
        (closed_loop,) = companion_blocks(self.relative_degree, None)
        times = torch.linspace(0, 10, 201, dtype=torch.float64)
        z = self.z(starts) @ torch.matrix_exp(times[:, None, None] * closed_loop).mT
        peaks = (z / self._chain_gains / self.scale).abs().amax((0, 2))
        return self.start_share * starts / peaks[:, None]
