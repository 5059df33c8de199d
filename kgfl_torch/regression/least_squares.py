"""Least squares on triangular factors, which stand for any number of rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import solve_triangular
from torch import Tensor


class Fit(NamedTuple):
    coefficients: np.ndarray  # zero outside the support
    support: list[int]
    error: float  # norm of the residual
    factor: np.ndarray  # R of the support's columns


def least_squares(table: np.ndarray, support: list[int]) -> Fit:
    """Regress the last column of `table` on those in `support`."""
    k, columns = len(support), table[:, [*support, -1]]
    R = r_factor(np.vstack([columns, np.diag(1e-12 * np.linalg.norm(columns, axis=0) + 1e-300)]))
    coefficients = np.zeros(table.shape[1] - 1)
    coefficients[support] = solve_triangular(R[:k, :k], R[:k, -1], check_finite=False)
    return Fit(coefficients, support, abs(float(R[k, k])), R[:k, :k])


def r_factor(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def gram_factor(blocks: Sequence[Tensor]) -> np.ndarray:
    """R of the blocks side by side, per row. Cholesky is quick, and accurate enough to compare errors."""
    columns = torch.cat([block.T for block in blocks])
    gram = (columns @ columns.T).numpy() / columns.shape[1]
    return np.linalg.cholesky(gram + np.diag(1e-11 * gram.diagonal() + 1e-200)).T


def gram_factor_of(table: np.ndarray) -> np.ndarray:
    return gram_factor([torch.from_numpy(table)]) * len(table) ** 0.5


def free_share(design: Sequence[Tensor], targets: Tensor) -> float:
    """The least share of any mix of the targets that the design leaves, beyond its first column of ones."""
    factor = gram_factor([*design, targets])[1:, -targets.shape[1] :]
    shares = factor[-targets.shape[1] :] @ np.linalg.pinv(r_factor(factor))
    return float(np.linalg.svd(shares, compute_uv=False).min())


def optimism(folds: Sequence[np.ndarray]) -> float:
    """The logarithm of the last column's error on held-out folds, over its error when all are fitted."""
    columns, held_out = list(range(folds[0].shape[1] - 1)), 0.0
    for k, fold in enumerate(folds):
        fit = least_squares(np.vstack([*folds[:k], *folds[k + 1 :]] or folds), columns)
        held_out += np.square(fold[:, -1] - fold[:, :-1] @ fit.coefficients).sum()
    return float(np.log(held_out / least_squares(np.vstack(folds), columns).error ** 2))
