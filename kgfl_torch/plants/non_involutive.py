"""A controllable plant that no feedback linearizes."""

from torch import Tensor

from kgfl_torch.plants.arrays import matrix, vector
from kgfl_torch.plants.base import Plant


class NonInvolutive(Plant):
    """x1' = x2 + x3^2, x2' = x3, x3' = u. The bracket [g, ad_f g] = (-2, 0, 0) leaves span(g, ad_f g)."""

    box = ((-1.0, 1.0),) * 3
    steps = 20
    start_share = 0.2

    def f(self, x: Tensor) -> Tensor:
        _, x2, x3 = x.unbind(-1)
        return vector(x, [x2 + x3 * x3, x3, 0.0])

    def g(self, x: Tensor) -> Tensor:
        return matrix(x, [[0.0], [0.0], [1.0]])
