"""Sparse regression: the fewest and simplest columns that predict a target on held-out data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dger

from kgfl_torch.regression.least_squares import Fit, least_squares, r_factor

MAX_SELECTED = 160  # columns. It bounds the time, and no larger model is sparse.
MOST_BACKWARD = 60  # columns from which elimination may start. More are too collinear to rank.
OVERSHOOT = 4  # columns tried past the best so far, because some only help together
COLLINEAR = 1e-7  # share of any column that must be its own. Less is rounding.
SHEER = 8  # the factor by which one column must lower the error, for that to be a cliff
NEARLY_ALL = 2  # times the whole support's error, to which it must fall there
DISTINCT = 0.01  # share of a nonlinear column that must be its own. Less would make huge terms that cancel.


@dataclass
class Search:
    """Minimises log(squared error + floor) + the chosen columns' costs.

    `table` is [columns, target]. Each of the `folds` is a part of the same rows, for cross-validation.
    """

    table: np.ndarray
    folds: Sequence[np.ndarray]
    complexity: np.ndarray
    costs: np.ndarray
    floor: float
    negligible: float
    most: int

    def __post_init__(self) -> None:
        self.norms = np.maximum(np.linalg.norm(self.table, axis=0), 1e-100)
        self.unit = np.asfortranarray(self.table / self.norms)
        self.relative_floor = self.floor / self.norms[-1] ** 2 + 1e-22

    def best(self) -> Fit:
        """Let ever more complex columns compete, and keep the support that predicts held-out folds best."""
        best: list[int] = []
        tried: set[tuple[int, ...]] = set()
        best_score = np.log1p(self.relative_floor)
        for level in np.unique(self.complexity):
            pool = np.flatnonzero(self.complexity <= level)
            # Starting from every column gets round those that mislead a greedy start.
            starts = [best, pool.tolist()] if len(pool) <= min(MOST_BACKWARD, self.most) else [best]
            for start in starts:
                support = self._shrink(self._grow(start, pool))
                if tuple(sorted(support)) not in tried:
                    tried.add(tuple(sorted(support)))
                    score, size = self._validate(support)
                    if score < best_score:
                        best, best_score = support[:size], score
            if best_score < np.log(self.relative_floor) + self.costs[best].sum() + self.costs.min():
                break  # no further column could pay for itself
        return least_squares(self.table, self._trim(best))

    def _trim(self, support: list[int]) -> list[int]:
        """Where the error drops off a cliff to almost nothing, later terms only fit the quadrature's."""
        left = r_factor(self.table[:, [*support, -1]])[:, -1] ** 2
        errors = np.sqrt(np.append(left[::-1].cumsum()[::-1], 0.0))  # of each leading part
        enough = min(NEARLY_ALL * errors[len(support)], self.negligible)
        sizes = (k for k in range(1, len(support)) if errors[k] <= min(enough, errors[k - 1] / SHEER))
        return support[: next(sizes, len(support))]

    def _grow(self, start: list[int], pool: np.ndarray) -> list[int]:
        """Forward selection by Gram-Schmidt, after the independent columns of `start`."""
        rest = np.asfortranarray(self.unit[:, np.append(pool, -1)])
        support: list[int] = []
        forced, misses = np.searchsorted(pool, start).tolist(), 0
        while len(support) < min(self.most, MAX_SELECTED, len(pool)) and (forced or misses < OVERSHOOT):
            if forced:
                pick = forced.pop(0)
            else:
                lengths, left = np.einsum("ij,ij->j", rest, rest), rest[:, -1]
                drops = np.minimum((left @ rest) ** 2 / np.maximum(lengths, COLLINEAR**2), lengths[-1])[:-1]
                gains = (
                    -np.log1p(-drops / (lengths[-1] + self.relative_floor) * (1 - 1e-15)) - self.costs[pool]
                )
                # A column is no news if what is its own is smaller than the error that it is to explain.
                own = np.clip(lengths[-1] + self.relative_floor, COLLINEAR**2, DISTINCT**2)
                gains[lengths[:-1] < np.where(self.complexity[pool] > 1, own, COLLINEAR**2)] = -np.inf
                pick = int(gains.argmax())
                if not gains[pick] > -np.inf:  # with NaN, too, the loop would never end
                    break
                misses += gains[pick] < 0
            if (length := np.linalg.norm(rest[:, pick])) > COLLINEAR:
                direction = rest[:, pick] / length
                rest = dger(-1.0, direction, direction @ rest, a=rest, overwrite_a=True)
                support.append(int(pool[pick]))
        return support

    def _shrink(self, support: list[int]) -> list[int]:
        """Backward elimination: the best subset on its path, the most needed column first."""
        if not support:
            return []
        R = r_factor(self.unit[:, [*support, -1]])
        k = len(support)
        inverse, projected = solve_triangular(R[:k, :k], np.eye(k), check_finite=False), R[:k, -1]
        error, costs = float(R[k:, -1] @ R[k:, -1]) + self.relative_floor, self.costs[support]
        alive, removed, scores = np.ones(k, bool), [], []
        for _ in range(k):
            scores.append(np.log(error) + costs[alive].sum())
            lengths = np.einsum("ij,ij->i", inverse, inverse) + 1e-300
            rises = (inverse @ projected) ** 2 / lengths
            drop = int(np.where(alive, np.log1p(rises / error) / costs, np.inf).argmin())
            inverse -= np.outer(inverse @ inverse[drop], inverse[drop] / lengths[drop])
            error, alive[drop] = error + rises[drop], False
            removed.append(support[drop])
        return removed[int(np.argmin(scores)) :][::-1]

    def _validate(self, support: list[int]) -> tuple[float, int]:
        """The best score among the support's leading parts, and that part's size."""
        if not support:
            return np.inf, 0
        k, picked = len(support), [*support, -1]
        parts = [fold[:, picked] / self.norms[picked] for fold in self.folds] or [self.unit[:, picked]]
        errors = np.zeros(k)
        for index, part in enumerate(parts):
            others = parts[:index] + parts[index + 1 :] or parts
            R = r_factor(np.vstack([*others, 1e-12 * np.eye(k + 1)]))
            steps = solve_triangular(R[:k, :k], part[:, :k].T, trans="T", check_finite=False).T * R[:k, -1]
            errors += ((part[:, -1:] - steps.cumsum(1)) ** 2).sum(0)
        scores = np.log(errors + self.relative_floor) + self.costs[support].cumsum()
        return float(scores.min()), int(scores.argmin()) + 1
