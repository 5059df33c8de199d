"""A plant that polynomials describe poorly, and in which no state is a linearizing output."""

from torch import Tensor

from kgfl_torch.plants.arrays import vector
from kgfl_torch.plants.base import Plant

WARP = 0.4


class WarpedPendulum(Plant):
    """q1' = q2, q2' = -4 sin 2q1 - 0.8 tanh 4q2 + (1.2 + 0.6 cos 2q1) u, with h = q1.

    It is seen only through x = (q1 + 0.4 sin q2, q2).
    """

    box = ((-2.0, 2.0), (-2.0, 2.0))
    relative_degree = (2,)

    def f(self, x: Tensor) -> Tensor:
        return vector(x, [x[..., 1], 0.0]) + self._push(x) * self.zeta(x)

    def g(self, x: Tensor) -> Tensor:
        return self._push(x).unsqueeze(-1) * self.eta(x)

    def h(self, x: Tensor) -> Tensor:
        return x[..., :1] - WARP * x[..., 1:].sin()

    def z(self, x: Tensor) -> Tensor:
        return vector(x, [self.h(x)[..., 0], x[..., 1]])

    def zeta(self, x: Tensor) -> Tensor:
        return -4 * (2 * self.h(x)).sin() - 0.8 * (4 * x[..., 1:]).tanh()

    def eta(self, x: Tensor) -> Tensor:
        return (1.2 + 0.6 * (2 * self.h(x)).cos()).unsqueeze(-1)

    def _push(self, x: Tensor) -> Tensor:
        """dx/dq2: the direction in which an acceleration moves x."""
        return vector(x, [WARP * x[..., 1].cos(), 1.0])
