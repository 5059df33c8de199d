"""A damped pendulum, to be balanced upright."""

from torch import Tensor

from kgfl_torch.plants.arrays import matrix, vector
from kgfl_torch.plants.mechanical import Mechanical


class Pendulum(Mechanical):
    """x1' = x2, x2' = 9.81 sin x1 - 0.2 x2 + u, with h = x1: 1 kg at 1 m, the angle taken from upright."""

    box = ((-1.5, 1.5), (-2.0, 2.0))
    relative_degree = (2,)
    input_std = 5.0

    def f(self, x: Tensor) -> Tensor:
        angle, speed = x.unbind(-1)
        return vector(x, [speed, 9.81 * angle.sin() - 0.2 * speed])

    def g(self, x: Tensor) -> Tensor:
        return matrix(x, [[0.0], [1.0]])
