"""A planar arm with a motor in each joint, under gravity."""

import torch
from torch import Tensor

from kgfl_torch.plants.arrays import matrix, vector
from kgfl_torch.plants.mechanical import Mechanical

MASS_1, MASS_2 = 2.0, 1.0  # kg, uniform rods
LENGTH_1, LENGTH_2 = 0.5, 0.4  # m
ROTOR_INERTIA = 0.05  # kg m^2, seen through each gearbox
FRICTION = 0.05  # N m s
GRAVITY = 9.81

INNER_INERTIA = (MASS_1 / 3 + MASS_2) * LENGTH_1**2
OUTER_INERTIA = MASS_2 * LENGTH_2**2 / 3
COUPLING = MASS_2 * LENGTH_1 * LENGTH_2 / 2
INNER_WEIGHT = (MASS_1 / 2 + MASS_2) * LENGTH_1 * GRAVITY
OUTER_WEIGHT = MASS_2 * LENGTH_2 / 2 * GRAVITY


class TwoLinkArm(Mechanical):
    """M(q) q'' + C(q, q') q' + friction + gravity = u, with x = (q1, q2, q1', q2') and h = (q1, q2).

    The shoulder angle q1 is taken from upright, and the elbow angle q2 from the first link.
    """

    box = ((-1.0, 1.0), (-1.0, 1.0), (-2.0, 2.0), (-2.0, 2.0))
    relative_degree = (2, 2)
    input_std = (6.0, 2.0)
    runs = 1000

    def f(self, x: Tensor) -> Tensor:
        q1, q2, w1, w2 = x.unbind(-1)
        swing, outer = COUPLING * q2.sin(), OUTER_WEIGHT * (q1 + q2).sin()
        shoulder = swing * w2 * (2 * w1 + w2) + INNER_WEIGHT * q1.sin() + outer - FRICTION * w1
        elbow = outer - swing * w1 * w1 - FRICTION * w2
        acceleration = (self._inverse_inertia(x) * vector(x, [shoulder, elbow]).unsqueeze(-2)).sum(-1)
        return torch.cat([x[..., 2:], acceleration], -1)

    def g(self, x: Tensor) -> Tensor:
        inverse = self._inverse_inertia(x)
        return torch.cat([torch.zeros_like(inverse), inverse], -2)

    def _inverse_inertia(self, x: Tensor) -> Tensor:
        bend = COUPLING * x[..., 1].cos()
        m11 = INNER_INERTIA + OUTER_INERTIA + ROTOR_INERTIA + 2 * bend
        m12, m22 = OUTER_INERTIA + bend, OUTER_INERTIA + ROTOR_INERTIA
        return matrix(x, [[m22, -m12], [-m12, m11]]) / (m11 * m22 - m12 * m12)[..., None, None]
