"""The exact law that all fully actuated mechanisms share."""

from torch import Tensor

from kgfl_torch.plants.base import Plant


class Mechanical(Plant):
    """A plant with x = (q, q') and one input for each q, so that h = q and z = (q1, q1', q2, q2', ...)."""

    def h(self, x: Tensor) -> Tensor:
        return x.chunk(2, -1)[0]

    def z(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (2, -1)).mT.flatten(-2)

    def zeta(self, x: Tensor) -> Tensor:
        return self.f(x).chunk(2, -1)[1]

    def eta(self, x: Tensor) -> Tensor:
        return self.g(x).chunk(2, -2)[1]
