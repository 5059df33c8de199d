"""The paper's Example 1."""

from torch import Tensor

from kgfl_torch.plants.arrays import vector
from kgfl_torch.plants.base import Plant


class Example1(Plant):
    """f = (2 x3^2, -1, 0), g = (-x1, -2 x2, x3 / 2). Not controllable: x1 x3^2 + 2 x2 x3^4 is conserved.

    h = x1 x3^2 has relative degree 2, with zeta = 0 and eta = 4 x3^4. The box keeps clear of x3 = 0, where
    eta vanishes. The plant has no equilibrium at the origin, so no loop settles there.
    """

    box = ((-1.0, 1.0), (-1.0, 1.0), (0.5, 1.5))
    relative_degree = (2,)
    steps = 20

    def f(self, x: Tensor) -> Tensor:
        return vector(x, [2 * x[..., 2].square(), -1.0, 0.0])

    def g(self, x: Tensor) -> Tensor:
        return (x * x.new_tensor([-1.0, -2.0, 0.5])).unsqueeze(-1)

    def h(self, x: Tensor) -> Tensor:
        return x[..., :1] * x[..., 2:].square()
