"""Fits rigid bodies to a log in the paper's other form, u = alpha(x) + beta(x) v.

The inputs are linear in the bodies' inertias and in the friction, which are solved for at every step.
Levenberg-Marquardt moves the rest: the joints' twists, gravity, and the gain of each drive.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from kgfl_torch.identification.linkage import Linkage
from kgfl_torch.regression.criterion import RESOLUTION

RIDGE = 1e-9  # of each column's square. Most of a body's ten inertias cannot be told from its parent's.
MOST_STEPS = 30
MOST_REFUSALS = 8  # of one step, each time with more damping
FIRST_DAMPING = 1e-2  # for each equation
STIFFEN, RELAX = 5, 4  # the damping's factor after a refusal, and its divisor after a step
LONGEST_STEP = 2.0  # in any of a linkage's numbers, which are all of about the size of 1
SETTLED = 0.01  # of the squared error, which a step must remove for another to follow


@dataclass(frozen=True, eq=False)
class Equations:
    """One for each joint and window."""

    motion: np.ndarray  # (3, joints, windows), the means of q, v and a
    own: np.ndarray  # (joints, windows, terms): a, for a rotor's inertia, and the forces within the joint
    targets: np.ndarray  # (joints, windows)

    def take(self, which: np.ndarray) -> Self:
        return type(self)(self.motion[..., which], self.own[:, which], self.targets[:, which])

    def of_joints(self, which: Sequence[int]) -> Self:
        return type(self)(self.motion[:, which], self.own[list(which)], self.targets[list(which)])

    @cached_property
    def own_inverse(self) -> np.ndarray:
        return np.linalg.pinv(self.own, RIDGE**0.5)

    @cached_property
    def wanted(self) -> np.ndarray:
        return self.beyond_own(self.targets[..., None])[..., 0]

    def beyond_own(self, columns: np.ndarray) -> np.ndarray:
        """What each joint's own terms leave of columns (joints, windows, k)."""
        return columns - self.own @ (self.own_inverse @ columns)


@dataclass(frozen=True, eq=False)
class InverseDynamics:
    """The best inertias for a linkage, with these weights on the joints' errors."""

    equations: Equations
    linkage: Linkage
    weights: np.ndarray
    design: np.ndarray  # (joints windows, 10 joints), weighted
    gram: np.ndarray
    inertias: np.ndarray
    errors: np.ndarray  # (joints, windows)

    @classmethod
    def of(cls, equations: Equations, linkage: Linkage, weights: np.ndarray | None = None) -> Self:
        wanted = equations.wanted
        weights = 1 / spreads_of(wanted, equations) if weights is None else weights
        columns = equations.beyond_own(linkage.regressors(equations.motion))
        design = (columns * (weights * np.exp(linkage.log_gains))[:, None, None]).reshape(wanted.size, -1)
        gram = ridged(design.T @ design)
        inertias = np.linalg.solve(gram, (wanted * weights[:, None]).ravel() @ design)
        errors = wanted - (design @ inertias).reshape(wanted.shape) / weights[:, None]
        return cls(equations, linkage, weights, design, gram, inertias.reshape(len(wanted), -1), errors)

    @cached_property
    def spreads(self) -> np.ndarray:
        return spreads_of(self.errors, self.equations)

    @property
    def cost(self) -> float:
        """The logarithm of the squared error, averaged over the joints."""
        return float(2 * np.log(self.spreads).mean())

    @property
    def unexplained(self) -> np.ndarray:
        """The share that the bodies leave, of what each joint's own terms leave."""
        return np.sqrt(np.square(self.errors).sum(1) / np.square(self.equations.wanted).sum(1))

    @property
    def own_coefficients(self) -> np.ndarray:
        """(joints, terms)"""
        left = self.equations.targets - self.rigid_forces(self.equations.motion)
        return (self.equations.own_inverse @ left[..., None])[..., 0]

    def rigid_forces(self, motion: np.ndarray) -> np.ndarray:
        return np.exp(self.linkage.log_gains)[:, None] * self.linkage.forces(motion, self.inertias)

    def at(self, linkage: Linkage) -> Self:
        return self.of(self.equations, linkage, 1 / self.spreads)

    def descended(self, steps: int = MOST_STEPS) -> Self:
        fit, damping = self.at(self.linkage), FIRST_DAMPING
        for _ in range(steps):
            slopes = fit._slopes()
            curvature, gradient = slopes.T @ slopes, (fit.errors * fit.weights[:, None]).ravel() @ slopes
            for _ in range(MOST_REFUSALS):
                step = np.linalg.solve(curvature + damping * len(slopes) * np.eye(len(gradient)), gradient)
                if (
                    abs(step).max() < LONGEST_STEP
                    and (trial := fit.at(fit.linkage.moved(step))).cost < fit.cost
                ):
                    break
                damping *= STIFFEN
            else:
                break
            fit, gain, damping = trial, fit.cost - trial.cost, damping / RELAX
            if gain < SETTLED:
                break
        return fit

    def pruned(self, price: float, kept: int) -> Self:
        """Without the joints' own terms, after the first `kept`, whose squared t is under the price."""
        equations, scales = self.equations, self.weights[:, None, None]
        rigid = (
            scales * np.exp(self.linkage.log_gains)[:, None, None] * self.linkage.regressors(equations.motion)
        )
        design = np.hstack([block_diag(*scales * equations.own), np.vstack(rigid)])
        covariance = np.linalg.inv(ridged(design.T @ design))
        overlaps = (equations.targets * scales[..., 0]).ravel() @ design
        present = np.ones_like(equations.own[:, 0], bool)
        optional = np.flatnonzero(present & (np.arange(present.shape[1]) >= kept)).tolist()
        while optional:
            worth = (covariance[optional] @ overlaps) ** 2 / covariance[optional, optional]
            if worth.min() > price:
                break
            present.flat[k := optional.pop(worth.argmin())] = False
            covariance = covariance - np.outer(covariance[k], covariance[k]) / covariance[k, k]
        return self.of(replace(equations, own=equations.own * present[:, None]), self.linkage, self.weights)

    def _slopes(self) -> np.ndarray:
        """Of the weighted fit by the linkage's numbers, less what the inertias could do as well."""
        equations, gains = self.equations, np.exp(self.linkage.log_gains)[:, None, None]
        by_axes = equations.beyond_own(self.linkage.slopes(equations.motion, self.inertias)) * gains
        by_gains = (equations.wanted - self.errors)[..., None] * np.eye(len(gains))[:, None]
        slopes = np.vstack(np.dstack([by_axes, by_gains]) * self.weights[:, None, None])
        return slopes - self.design @ np.linalg.solve(self.gram, self.design.T @ slopes)


def spreads_of(errors: np.ndarray, equations: Equations) -> np.ndarray:
    """Of each joint's errors. Those too small to trust all count alike."""
    return np.sqrt(np.square(errors).mean(1) + RESOLUTION**2 * equations.targets.var(1))


def ridged(gram: np.ndarray) -> np.ndarray:
    """A column that is zero but for rounding has no size of its own, and borrows a little of the others'."""
    return gram + np.diag(RIDGE * (gram.diagonal() + 1e-3 * gram.diagonal().mean()) + 1e-300)
