"""Newton's and Euler's laws for a tree of rigid bodies, on arrays, tensors or symbols.

Vectors are spatial, [angular; linear], and are columns (..., 6, 1). Every body's frame is the base's when all
positions are 0, so a joint is no more than its twist, in whatever units (Lynch and Park, Modern Robotics).
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
import torch

BASE = -1  # the parent of a body that is joined to the ground
LEAST_TURN = 1e-4  # per unit of a joint's position. A slide is taken to turn this much.


def _bases() -> tuple[np.ndarray, np.ndarray]:
    brackets, inertias = np.zeros((6, 6, 6)), np.zeros((10, 6, 6))
    for k, cross in enumerate(np.cross(np.eye(3), np.eye(3)[:, None])):
        brackets[k, :3, :3] = brackets[k, 3:, 3:] = brackets[3 + k, 3:, :3] = cross
        inertias[0, 3 + k, 3 + k], inertias[1 + k, :3, 3:], inertias[1 + k, 3:, :3] = 1, cross, cross.T
    for k, (i, j) in enumerate(zip(*np.triu_indices(3), strict=True)):
        inertias[4 + k, i, j] = inertias[4 + k, j, i] = 1
    return brackets, inertias


# The Lie bracket with each unit twist, and the inertia of a unit of mass, of first and of second moment.
BRACKETS, INERTIAS = _bases()


class Algebra(NamedTuple):
    """What differs between arrays, tensors and symbols."""

    constant: Callable[[Any], Any] = np.asarray
    sin: Callable[[Any], Any] = np.sin
    cos: Callable[[Any], Any] = np.cos
    tanh: Callable[[Any], Any] = np.tanh
    let: Callable[[Any], Any] = lambda value: value

    @classmethod
    def like(cls, tensor: torch.Tensor) -> "Algebra":
        return cls(tensor.new_tensor, torch.sin, torch.cos, torch.tanh)

    @classmethod
    def of_symbols(cls, let: Callable[[Any], Any]) -> "Algebra":
        def entrywise(function: Any) -> np.ufunc:
            return np.frompyfunc(lambda value: let(function(value, evaluate=False)), 1, 1)

        sin, cos, tanh = map(entrywise, (sympy.sin, sympy.cos, sympy.tanh))
        return cls(np.asarray, sin, cos, tanh, np.frompyfunc(let, 1, 1))


NUMBERS = Algebra()


class Body(NamedTuple):
    joint: int
    carry: Any  # (..., 6, 6), takes the parent's vectors to this body's frame
    jacobian: Any  # (..., 6, joints)
    velocity: Any
    acceleration: Any  # with gravity, as if the base rose

    def wrench(self, inertia: Any, algebra: Algebra = NUMBERS) -> Any:
        """That moves a body of this inertia (..., 6, 6) so."""
        turning = algebra.let(bracket(self.velocity, algebra)).mT
        return algebra.let(inertia @ self.acceleration - turning @ algebra.let(inertia @ self.velocity))


def bodies(
    parents: Sequence[int], twists: Any, gravity: Any, q: Any, v: Any, a: Any, algebra: Algebra = NUMBERS
) -> Iterator[Body]:
    """From the base outwards. `twists` are (joints, ..., 6, 1), and q, v and a are (joints, ..., 1, 1)."""
    let, units = algebra.let, algebra.constant(np.eye(len(parents)))
    known = {BASE: Body(BASE, None, 0 * twists[0] * units[0], 0 * gravity, gravity)}
    for k in sorted(range(len(parents)), key=lambda k: len(ancestors(parents, k))):
        parent, twist = known[parents[k]], twists[k]
        carry = exponential(twist, q[k], algebra)
        velocity = let(carry @ parent.velocity + twist * v[k])
        own = twist * a[k] - let(bracket(twist, algebra) @ velocity) * v[k]
        jacobian = let(carry @ parent.jacobian + twist * units[k])
        known[k] = Body(k, carry, jacobian, velocity, let(carry @ parent.acceleration + own))
        yield known[k]


def ancestors(parents: Sequence[int], k: int) -> list[int]:
    return [] if k == BASE else [k, *ancestors(parents, parents[k])]


def bracket(twist: Any, algebra: Algebra = NUMBERS) -> Any:
    return (twist[..., 0] @ algebra.constant(BRACKETS.reshape(6, 36))).reshape(*twist.shape[:-2], 6, 6)


def exponential(twist: Any, q: Any, algebra: Algebra = NUMBERS, integrated: bool = False) -> Any:
    """exp(-q bracket(twist)), or its integral over q. The series closes at the fourth power."""
    turn = (twist[..., :3, :].mT @ twist[..., :3, :] + LEAST_TURN**2) ** 0.5
    angle, unit = algebra.let(-turn * q), bracket(twist, algebra) / turn
    sin, cos = algebra.sin(angle), algebra.cos(angle)
    second, fourth = 4 - angle * sin - 4 * cos, 2 - angle * sin - 2 * cos
    total, power = algebra.constant(np.eye(6)), unit / 2
    if integrated:
        total = angle * total
        weights = second, 4 * angle - 5 * sin + angle * cos, fourth, 2 * angle - 3 * sin + angle * cos
    else:
        weights = 3 * sin - angle * cos, second, sin - angle * cos, fourth
    for k, weight in enumerate(weights):
        power = power @ unit if k else power
        total = total + algebra.let(weight) * power
    return algebra.let(total / -turn if integrated else total)
