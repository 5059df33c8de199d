"""The accelerations of a mechanism: rigid bodies, with a motor and friction in each joint."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy
import torch
from sympy import Expr
from torch import Tensor

from kgfl_torch.dictionaries.base import Dictionary, Let, check_size
from kgfl_torch.dictionaries.rigid_bodies import INERTIAS, Algebra, bodies
from kgfl_torch.dictionaries.steps import Where

STEEPNESSES = (2.0, 8.0, 32.0)  # of dry friction, per unit of speed
FORCES = 4 + len(STEEPNESSES)


def joint_forces(q: Any, v: Any, algebra: Algebra) -> list[Any]:
    """What acts within one joint: an offset, viscous friction, a spring, drag and dry friction."""
    return [0 * q + 1, v, q, v * abs(v), *(algebra.tanh(steepness * v) for steepness in STEEPNESSES)]


class Mechanism(Dictionary):
    """f and then g of each speed, from M(q) v' + C(q, v) v + gravity(q) + forces(q, v) = drives u.

    Each joint names its position and its speed among the states, and the joint that carries it.
    """

    middle: Tensor
    units: Tensor  # of each joint's position, speed and acceleration, in which the rest is given
    twists: Tensor
    gravity: Tensor
    inertias: Tensor  # (joints, 10)
    rotors: Tensor  # inertia that moves with one joint alone
    forces: Tensor
    drives: Tensor
    least_pivots: Tensor  # keep M positive definite, which the inertias as fitted need not

    def __init__(self, positions: Sequence[int], speeds: Sequence[int], parents: Sequence[int]) -> None:
        super().__init__()
        self.positions, self.speeds, self.parents = list(positions), list(speeds), list(parents)
        m = len(parents)
        check_size(m * (m + 1))
        shapes = {
            "middle": (m,),
            "units": (3, m),
            "twists": (m, 6),
            "gravity": (6,),
            "inertias": (m, len(INERTIAS)),
            "rotors": (m,),
            "forces": (m, FORCES),
            "drives": (m, m),
            "least_pivots": (m,),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.ones(shape, dtype=torch.float64))

    def build(self) -> list[str]:
        fields = ["f", *(f"g{j + 1}" for j in range(len(self.speeds)))]
        return [f"{field}({self.space.names[k]})" for k in self.speeds for field in fields]

    def arguments(self) -> dict[str, Any]:
        return {"positions": self.positions, "speeds": self.speeds, "parents": self.parents}

    def features(self, x: Tensor) -> Tensor:
        return (self.solved(x)[0] * self.units[2, :, None]).flatten(-2)

    def solved(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """[f, g] (..., m, 1 + m) in the mechanism's units, and the pivots (..., m) that M has."""
        states = x.movedim(-1, 0)[..., None, None]
        M, bias = self._equation(states, Algebra.like(x), lambda buffer: buffer)
        rows, pivots = torch.cat([M, -bias, self.drives.expand_as(M)], dim=-1), []
        for k, least in enumerate(self.least_pivots):  # Gauss-Jordan, which drops each column once it is done
            pivots.append(rows[..., k, 0])
            unit = rows[..., k, None, 1:] / pivots[-1].maximum(least)[..., None, None]
            rows = rows[..., 1:] - rows[..., :1] * unit
            rows = torch.cat([rows[..., :k, :], unit, rows[..., k + 1 :, :]], dim=-2)
        return rows, torch.stack(pivots, dim=-1)

    def symbolic(self, x: Sequence[Expr], let: Let) -> list[Expr]:
        algebra = Algebra.of_symbols(let)
        states = np.array(x, dtype=object)[:, None, None]
        M, bias = self._equation(states, algebra, lambda buffer: buffer.cpu().double().numpy())
        rows = algebra.let(np.hstack([M, -bias, self.drives.tolist()]))
        for k, least in enumerate(map(sympy.Float, self.least_pivots.tolist())):
            unit = algebra.let(rows[k, 1:] / let(Where(rows[k, 0], least, least, rows[k, 0])))
            rows = algebra.let(rows[:, 1:] - rows[:, :1] * unit)
            rows[k] = unit
        return list((rows * np.array(self.units[2, :, None].tolist())).flat)

    def _equation(self, x: Any, algebra: Algebra, read: Callable[[Tensor], Any]) -> tuple[Any, Any]:
        """M (..., m, m) and all that it does not multiply (..., m, 1), at states (n, ..., 1, 1)."""
        let, middle, units = algebra.let, read(self.middle), read(self.units)
        q = [let((x[k] - middle[i]) / units[0, i]) for i, k in enumerate(self.positions)]
        v = [let(x[k] / units[1, i]) for i, k in enumerate(self.speeds)]
        inertias = read(torch.tensordot(self.inertias, self.inertias.new_tensor(INERTIAS), 1))
        twists, gravity, forces = read(self.twists[..., None]), read(self.gravity[:, None]), read(self.forces)
        M, bias, rows = read(self.rotors.diag()), 0, algebra.constant(np.eye(len(q))[..., None])
        for body in bodies(self.parents, twists, gravity, q, v, [0] * len(q), algebra):
            k, across = body.joint, body.jacobian.mT
            own = sum(
                term * weight
                for term, weight in zip(joint_forces(q[k], v[k], algebra), forces[k], strict=True)
            )
            M = let(M + across @ let(inertias[k] @ body.jacobian))
            bias = let(bias + across @ body.wrench(inertias[k], algebra) + rows[k] * let(own))
        return M, bias
