"""Two coupled inputs, with chains of lengths 3 and 1."""

from torch import Tensor

from kgfl_torch.plants.arrays import matrix, vector
from kgfl_torch.plants.base import Plant


class UnequalChains(Plant):
    """A plant whose first output is not a state: h = (x1 + x4^2 / 4, x4).

    x1' = x2 - x4 x4' / 2
    x2' = x3 + x2^2 / 4
    x3' = sin x1 + x2 x4 + (1 + 0.2 x4^2) u1 + 0.3 x1 u2
    x4' = (x4 - x1 x2) / 2 + 0.4 u1 + (1.5 + 0.2 x2) u2
    """

    box = ((-1.0, 1.0),) * 4
    relative_degree = (3, 1)
    runs = 500
    steps = 20
    start_share = 0.3  # the chain of three overshoots

    def f(self, x: Tensor) -> Tensor:
        x1, x2, x3, x4 = x.unbind(-1)
        last = (x4 - x1 * x2) / 2
        return vector(x, [x2 - x4 * last / 2, x3 + x2 * x2 / 4, x1.sin() + x2 * x4, last])

    def g(self, x: Tensor) -> Tensor:
        x1, x2, _, x4 = x.unbind(-1)
        gain = 1.5 + 0.2 * x2
        return matrix(x, [[-0.2 * x4, -x4 * gain / 2], [0, 0], [1 + 0.2 * x4 * x4, 0.3 * x1], [0.4, gain]])

    def h(self, x: Tensor) -> Tensor:
        return self.z(x)[..., [0, 3]]

    def z(self, x: Tensor) -> Tensor:
        x1, x2, x3, x4 = x.unbind(-1)
        return vector(x, [x1 + x4 * x4 / 4, x2, x3 + x2 * x2 / 4, x4])

    def zeta(self, x: Tensor) -> Tensor:
        _, f2, f3, f4 = self.f(x).unbind(-1)
        return vector(x, [f3 + x[..., 1] * f2 / 2, f4])

    def eta(self, x: Tensor) -> Tensor:
        return self.g(x)[..., 2:, :]
