"""Finds a linearizing output for each chain: the simplest one that the data supports."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import null_space, qr

from kgfl_torch.errors import KGFLError
from kgfl_torch.selection.evidence import MEAN, RATE, Evidence
from kgfl_torch.selection.local import LocalModel
from kgfl_torch.selection.pilot import RESOLUTION
from kgfl_torch.solvers.problem import best_plane

MAX_CANDIDATES = 130
NONLINEAR_SURCHARGE = 8.0  # about a fifth of the squared error, which a mere change of variable cannot remove


class Anchor(NamedTuple):
    """The output of the local linear model, whose slope is 1 along the last pivot and 0 along the others."""

    slopes: np.ndarray
    pivots: list[int]


def anchors(local: LocalModel, degrees: Sequence[int]) -> list[Anchor]:
    """For each degree r, a direction that the input first moves after r derivatives."""
    n, found = len(local.A), {}

    def untouched(steps: int) -> np.ndarray:
        return null_space(np.hstack([np.zeros((n, 1)), *local.reach[:steps]]).T).T

    for degree in sorted(set(degrees), reverse=True):
        # A longer chain and its derivatives qualify too, but would repeat a coordinate.
        longer = [a.slopes @ np.linalg.matrix_power(local.A, degrees[c] - degree) for c, a in found.items()]
        known = np.vstack([untouched(degree), *(row / np.linalg.norm(row) for row in longer)])
        taken, space = leading_columns(known), untouched(degree - 1)
        chains = [chain for chain, r in enumerate(degrees) if r == degree]
        if len(space) - len(known) < len(chains):
            raise KGFLError(
                f"No outputs have relative degree {tuple(degrees)}: the plant's controllability indices are "
                f"{local.indices}. Leave relative_degree out, or lower it."
            )
        rest = space - space[:, taken] @ np.linalg.solve(known[:, taken], known)
        rest = np.linalg.svd(rest)[2][: len(space) - len(known)]
        new = sorted(leading_columns(rest))
        for chain, pivot, slopes in zip(chains, new, np.linalg.solve(rest[:, new], rest), strict=False):
            found[chain] = Anchor(slopes, [*taken, *(other for other in new if other != pivot), pivot])
    return [found[chain] for chain in range(len(degrees))]


def leading_columns(rows: np.ndarray) -> list[int]:
    return qr(rows, mode="r", pivoting=True)[1][: len(rows)].tolist() if len(rows) else []


def simplest_output(
    evidence: Evidence, local: LocalModel, anchor: Anchor, degree: int, phi: np.ndarray
) -> np.ndarray:
    """K (features,) of an h whose first degree - 1 derivatives are free of the input, in its pivot's units."""
    n, scale = len(local.A), evidence.features.space.scale
    K = np.zeros(evidence.shape[1])
    K[1 + anchor.pivots[-1]] = scale[anchor.pivots[-1]]
    if degree == 1:
        return K
    ranked = [j for j in np.argsort(evidence.complexity, kind="stable") if phi[j] and j > 0]
    terms = np.sort(ranked[: max(n, min(MAX_CANDIDATES, int(evidence.independent / 6)))])
    rates, means = evidence.table[:, RATE][:, terms], evidence.table[:, MEAN][:, np.append(0, terms)]
    # The upper rows' residual as a function of h alone, the other coordinates being the best for it.
    errors = np.zeros((0, means.shape[1]))
    for k in reversed(range(degree - 1)):
        weight = 1 / np.linalg.norm(rates[:, :n] @ (anchor.slopes @ np.linalg.matrix_power(local.A, k)))
        ridge = np.diag(1e-9 * weight * np.linalg.norm(means, axis=0))
        below = np.vstack([errors, ridge])
        stack = np.block([[-weight * means, weight * rates], [below, np.zeros((len(below), len(terms)))]])
        errors = np.linalg.qr(stack, mode="r")[means.shape[1] :, means.shape[1] - 1 :] * np.append(
            0, terms > 0
        )
    # Each candidate, less its own slope along the pivots, can be added to h without changing h's.
    planes = best_plane(torch.from_numpy(means[:, : 1 + n]), torch.from_numpy(means[:, 1:].T))[0].numpy()
    directions = np.eye(len(terms))
    directions[anchor.pivots] -= planes[:, 1:][:, anchor.pivots].T
    others = np.setdiff1d(np.arange(len(terms)), anchor.pivots)
    table = errors[:, 1:] @ np.c_[directions[:, others], -np.eye(len(terms))[anchor.pivots[-1]]]
    complexity = evidence.complexity[terms[others]]
    fit = evidence.search(table, [], complexity, 2 * RESOLUTION, NONLINEAR_SURCHARGE * (others >= n))
    K[terms] += scale[anchor.pivots[-1]] * directions[:, others] @ fit.coefficients
    return K * (np.abs(K) > 1e-8 * np.abs(K).max())


def given_output(
    evidence: Evidence, x: np.ndarray, y: np.ndarray, phi: np.ndarray
) -> tuple[np.ndarray, float]:
    """K (features,) of the h that matches a logged output, and the share of y's spread that it misses."""
    every = max(1, len(x) // 4000)
    x, y, K = x[::every], y[::every], np.zeros(evidence.shape[1])
    table = np.c_[evidence.features(torch.from_numpy(x.copy())).numpy()[:, phi], y] / len(y) ** 0.5
    folds = [np.linalg.qr(part, mode="r") for part in np.array_split(table, 4)]
    table = np.linalg.qr(np.vstack(folds), mode="r")
    fit = evidence.search(table, folds, evidence.complexity[phi], RESOLUTION / 10 * y.std())
    K[phi] = fit.coefficients
    return K, fit.error / y.std()
