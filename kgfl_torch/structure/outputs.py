"""Finds a linearizing output for each chain: the simplest one that the data supports."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import null_space, qr

from kgfl_torch.errors import KGFLError
from kgfl_torch.identification.local import LocalModel
from kgfl_torch.identification.regressors import DRIVEN, MEAN, RATE, Regressors
from kgfl_torch.model.constraints import best_plane
from kgfl_torch.regression.least_squares import r_factor

MAX_CANDIDATES = 130
LEAST_UPPER_EFFECT = 2.0  # resolutions: a term of h shows in each of the rows below it
LINEAR_PENALTY = 0.04  # a little of another state lets its noise cancel that of the later coordinates
NONLINEAR_PENALTY = 0.24  # more than a mere change of variable removes


class LinearOutput(NamedTuple):
    """The output of the local linear model, whose slope is 1 along the last pivot and 0 along the others."""

    slopes: np.ndarray
    pivots: list[int]


def linear_outputs(local: LocalModel, degrees: Sequence[int]) -> list[LinearOutput]:
    """For each degree r, a direction that the input first moves after r derivatives."""
    n = len(local.A)
    found: dict[int, LinearOutput] = {}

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
            found[chain] = LinearOutput(slopes, [*taken, *(other for other in new if other != pivot), pivot])
    return [found[chain] for chain in range(len(degrees))]


def leading_columns(rows: np.ndarray) -> list[int]:
    return qr(rows, mode="r", pivoting=True)[1][: len(rows)].tolist() if len(rows) else []


def simplest_output(
    regressors: Regressors, local: LocalModel, linear_output: LinearOutput, degree: int, phi: np.ndarray
) -> np.ndarray:
    """K (features,) of an h whose first degree - 1 derivatives are free of u, in its pivot's units."""
    n, pivot = len(local.A), linear_output.pivots[-1]
    start = np.eye(1, regressors.shape[1], 1 + pivot)[0]
    if degree == 1:
        return regressors.features.space.scale[pivot] * start
    ranked = [j for j in np.argsort(regressors.complexity, kind="stable") if phi[j] and j > 0]
    terms = np.sort(ranked[: max(n, min(MAX_CANDIDATES, int(regressors.criterion.equations / 6)))])
    # Each candidate, less its own slope along the pivots, can be added to h without changing h's.
    means = torch.from_numpy(regressors.table[:, MEAN])
    planes = best_plane(means[:, : 1 + n], means[:, terms].T)[0].numpy()
    others = np.setdiff1d(np.arange(len(terms)), linear_output.pivots)
    directions = np.eye(len(start))[terms[others]]
    directions[:, 1 + np.array(linear_output.pivots)] -= planes[others, 1:][:, linear_output.pivots]
    table = (
        upper_rows(regressors, local, linear_output, degree, terms)
        @ np.vstack([directions, -start])[:, terms].T
    )
    complexity, curved = regressors.complexity[terms[others]], others >= n
    fit = regressors.criterion.select(
        table, [], complexity, LEAST_UPPER_EFFECT, LINEAR_PENALTY + NONLINEAR_PENALTY * curved
    )
    K = start + fit.coefficients @ directions
    if curved[fit.support].any():
        flat = regressors.criterion.select(
            table[:, np.append(~curved, True)], [], complexity[~curved], LEAST_UPPER_EFFECT, LINEAR_PENALTY
        )
        linear = start + flat.coefficients @ directions[~curved]
        if flat.error < 10 * fit.error and is_function_of(regressors, K, linear):
            K = linear  # bending a good output can only have hidden errors, by flattening it where they are
    return regressors.features.space.scale[pivot] * K * (np.abs(K) > 1e-8 * np.abs(K).max())


def upper_rows(
    regressors: Regressors, local: LocalModel, linear_output: LinearOutput, degree: int, terms: np.ndarray
) -> np.ndarray:
    """The matrix from h's coefficients to the upper rows' residual, with the rest of z at its best."""
    rates, means = regressors.table[:, RATE][:, terms], regressors.table[:, MEAN][:, np.append(0, terms)]
    # A disturbance may act on any row, so what it explains to first order is no error.
    pushes = regressors.table[:, DRIVEN + local.B.shape[1] :, : 1 + len(local.A)].reshape(len(rates), -1)
    rates, means = (part - pushes @ np.linalg.lstsq(pushes, part)[0] for part in (rates, means))
    errors = np.zeros((0, len(terms)))
    for k in reversed(range(degree - 1)):
        slopes = linear_output.slopes @ np.linalg.matrix_power(local.A, k)
        weight = 1 / np.linalg.norm(rates[:, : len(slopes)] @ slopes)
        ridge = np.diag(1e-9 * weight * np.linalg.norm(means, axis=0))
        below = np.vstack([np.pad(errors, ((0, 0), (1, 0))), ridge])
        stack = np.block([[-weight * means, weight * rates], [below, np.zeros((len(below), len(terms)))]])
        errors = r_factor(stack)[1 + len(terms) :, 1 + len(terms) :]
    return errors


def is_function_of(regressors: Regressors, K: np.ndarray, linear: np.ndarray) -> bool:
    """Whether a curve in the linear output accounts for nearly all the bend of the other."""
    values = regressors.features(regressors.states[:: 1 + len(regressors.states) // 2000]).numpy()
    h, s = values @ K, values @ linear
    left = [np.std(h - np.polynomial.Legendre.fit(s, h, order)(s)) for order in (1, 9)]
    return bool(left[1] < 0.1 * left[0])


def given_output(
    regressors: Regressors, x: np.ndarray, y: np.ndarray, phi: np.ndarray
) -> tuple[np.ndarray, float]:
    """K (features,) of the h that matches a logged output, and the share of y's spread that it misses."""
    every = max(1, len(x) // 4000)
    x, y, K = x[::every], y[::every], np.zeros(regressors.shape[1])
    table = np.c_[regressors.features(torch.from_numpy(x.copy())).numpy()[:, phi], y] / len(y) ** 0.5
    folds = [r_factor(part) for part in np.array_split(table, 4)]
    table = r_factor(np.vstack(folds))
    fit = regressors.criterion.select(table, folds, regressors.complexity[phi], y.std() / 10)
    K[phi] = fit.coefficients
    return K, fit.error / y.std()
