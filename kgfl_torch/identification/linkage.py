"""A mechanism's kinematics, and the forces that it needs along a motion (3, joints, P) of q, v and a."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kgfl_torch.dictionaries.rigid_bodies import (
    BASE,
    BRACKETS,
    INERTIAS,
    Body,
    ancestors,
    bodies,
    bracket,
    exponential,
)

# A body's wrench for each unit inertia, from its acceleration and the products of its velocity's entries.
WRENCHES = np.dstack([INERTIAS, -np.einsum("iab,pac->pbic", BRACKETS, INERTIAS).reshape(10, 6, 36)]).T.copy()
DUALS = BRACKETS.transpose(1, 2, 0).reshape(6, 36)


class Linkage(NamedTuple):
    parents: tuple[int, ...]
    twists: np.ndarray  # (joints, 6)
    gravity: np.ndarray  # (6,)
    log_gains: np.ndarray  # by which the first guess at each drive was too strong

    def moved(self, step: np.ndarray) -> "Linkage":
        twists, gravity, log_gains = np.split(step, [self.twists.size, self.twists.size + 3])
        twists, gravity = self.twists + twists.reshape(-1, 6), self.gravity + np.r_[0, 0, 0, gravity]
        return Linkage(self.parents, twists, gravity, self.log_gains + log_gains)

    def of_joints(self, which: Sequence[int]) -> "Linkage":
        """These joints in this order, with the others locked."""
        lines = (ancestors(self.parents, k)[1:] for k in which)
        parents = tuple(next((which.index(j) for j in line if j in which), BASE) for line in lines)
        return Linkage(parents, self.twists[list(which)], self.gravity, self.log_gains[list(which)])

    def regressors(self, motion: np.ndarray) -> np.ndarray:
        """The forces (joints, P, 10 joints) for each unit inertia of each body."""
        _, m, count = motion.shape
        table = np.empty((m, count, m, len(INERTIAS)))
        for k, _, jacobian, velocity, acceleration in self._bodies(motion):
            factors = np.hstack([acceleration[..., 0], (velocity * velocity.mT).reshape(count, -1)])
            wrenches = (factors @ WRENCHES.reshape(len(WRENCHES), -1)).reshape(count, 6, -1)
            table[:, :, k] = (jacobian.mT @ wrenches).swapaxes(0, 1)
        return table.reshape(m, count, -1)

    def forces(self, motion: np.ndarray, inertias: np.ndarray) -> np.ndarray:
        """(joints, P), for given inertias (joints, 10)."""
        matrices = np.tensordot(inertias, INERTIAS, 1)
        parts = [body.jacobian.mT @ body.wrench(matrices[body.joint]) for body in self._bodies(motion)]
        return np.sum(parts, axis=0)[..., 0].T

    def slopes(self, motion: np.ndarray, inertias: np.ndarray) -> np.ndarray:
        """Of those forces by the twists and gravity: (joints, P, 6 joints + 3).

        This is the Newton-Euler recursion, differentiated. Autograd takes ten times as long.
        """
        (q, v, a), outwards, one = motion[..., None, None], self._bodies(motion), np.eye(6)
        own, shape = [np.s_[..., 6 * k : 6 * k + 6] for k in range(len(q))], (6, 6 * len(q) + 3)
        d_velocity, d_acceleration = {BASE: np.zeros(shape)}, {BASE: np.zeros(shape)}
        d_acceleration[BASE][3:, -3:] = np.eye(3)  # by gravity
        moves = {BASE: (0 * self.gravity[:, None], self.gravity[:, None])}
        shifts, wrench, d_wrench = {}, {}, {}
        for k, carry, _, velocity, acceleration in outwards:
            parent, twist = self.parents[k], self.twists[k, :, None]
            inertia = np.tensordot(inertias[k], INERTIAS, 1)
            shifts[k], turning = exponential(twist, q[k], integrated=True), bracket(velocity)
            moving, speeding = (bracket(carry @ vector) @ shifts[k] for vector in moves[parent])
            d_velocity[k] = carry @ d_velocity[parent]
            d_velocity[k][own[k]] += moving + v[k] * one
            d_acceleration[k] = carry @ d_acceleration[parent] - v[k] * bracket(twist) @ d_velocity[k]
            d_acceleration[k][own[k]] += speeding + a[k] * one + v[k] * turning
            momentum, moves[k] = inertia @ velocity, (velocity, acceleration)
            wrench[k] = inertia @ acceleration - turning.mT @ momentum
            d_wrench[k] = (
                inertia @ d_acceleration[k] - (turning.mT @ inertia + dual(momentum)) @ d_velocity[k]
            )
        rows = np.empty((*motion.shape[1:], shape[1]))
        for k, carry, *_ in reversed(outwards):
            rows[k] = self.twists[k] @ d_wrench[k]
            rows[k][own[k]] += wrench[k][..., 0]
            if (parent := self.parents[k]) != BASE:
                d_wrench[k][own[k]] -= dual(wrench[k]) @ shifts[k]
                wrench[parent] += carry.mT @ wrench[k]
                d_wrench[parent] += carry.mT @ d_wrench[k]
        return rows

    def _bodies(self, motion: np.ndarray) -> list[Body]:
        q, v, a = motion[..., None, None]
        return list(bodies(self.parents, self.twists[..., None], self.gravity[:, None], q, v, a))


def dual(wrench: np.ndarray) -> np.ndarray:
    """The matrix for which dual(wrench) twist = bracket(twist)^T wrench."""
    return (wrench[..., 0] @ DUALS).reshape(-1, 6, 6)
