"""Supports a few terms away from a given one, for a problem that is linear only nearby."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from kgfl_torch.regression.least_squares import least_squares, optimism, r_factor
from kgfl_torch.regression.stepwise import DISTINCT

INDEPENDENT = 1e-6  # share of a linear column that must be its own
HUGE = 3.0  # times the target. A smaller term does no harm, even if others nearly span it.
BRANCHES = 4  # first additions that are followed up, because the best one alone may lead nowhere
DEPTH = 5  # additions along each. Further off, the linearized problem says little.
TWIN = DISTINCT / 10  # own share of a nonlinear column that may join: a near twin may then replace the other


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Each of the `folds` is [columns, target] on some of the rows. A column of no cost always stays."""

    folds: list[np.ndarray]
    costs: np.ndarray
    nonlinear: np.ndarray

    @cached_property
    def table(self) -> np.ndarray:
        return r_factor(np.vstack(self.folds))

    def score(self, support: list[int]) -> float:
        error = least_squares(self.table, support).error
        held_out = optimism([fold[:, [*support, -1]] for fold in self.folds])
        return 2 * np.log(error) + held_out + self.costs[support].sum()

    def better_than(self, present: list[int]) -> list[list[int]]:
        """The best support, and then the best two that add at most one term, in case it is too far."""
        depths = {self._pruned(present): 0}
        for first in self._additions(present)[:BRANCHES]:
            path = [*present, first]
            for depth in range(1, DEPTH + 1):
                found = self._pruned(path)
                depths[found] = min(depth, depths.get(found, depth))
                if not (more := self._additions(path)):
                    break
                path.append(more[0])
        depths.pop(tuple(present), None)
        now, scores = self.score(present), {support: self.score(list(support)) for support in depths}
        better = sorted((support for support in scores if scores[support] < now), key=scores.__getitem__)
        near = [support for support in better[1:] if depths[support] <= 1]
        return [list(support) for support in [*better[:1], *near[:2]]]

    @cached_property
    def _unit(self) -> np.ndarray:
        return self.table / np.maximum(np.linalg.norm(self.table, axis=0), 1e-100)

    def _additions(self, support: list[int]) -> list[int]:
        """The columns that may join, the most gainful first."""
        basis = np.linalg.qr(self._unit[:, support])[0]
        rest = self._unit - basis @ (basis.T @ self._unit)
        lengths = np.square(rest).sum(0)
        shares = (rest[:, -1] @ rest) ** 2 / np.maximum(lengths * lengths[-1], 1e-300)
        gains = -np.log1p(-np.minimum(shares[:-1], 1 - 1e-12)) - self.costs
        fresh = lengths[:-1] > np.where(self.nonlinear, TWIN, INDEPENDENT) ** 2
        return [int(k) for k in np.argsort(-gains) if fresh[k]]

    def untangled(self, support: list[int]) -> list[int]:
        """Without the nonlinear columns that the others nearly cancel, the worst first."""
        sizes = self._cancelled_and_gains(support)[0]
        return self.untangled(np.delete(support, sizes.argmax()).tolist()) if sizes.any() else support

    def _cancelled_and_gains(self, support: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The size of each term that others nearly cancel, or else 0, and what it takes off the log error."""
        R = r_factor(np.vstack([self._unit[:, [*support, -1]], 1e-13 * np.eye(len(support) + 1)]))
        inverse = solve_triangular(R[:-1, :-1], np.eye(len(support)), check_finite=False)
        inflation, sizes = np.square(inverse).sum(1), abs(inverse @ R[:-1, -1])
        cancelled = self.nonlinear[support] & (inflation > DISTINCT**-2) & (sizes > HUGE)
        return sizes * cancelled, np.log1p(sizes**2 / inflation / R[-1, -1] ** 2)

    def _pruned(self, support: list[int]) -> tuple[int, ...]:
        """Without the columns that do not pay, or that mostly cancel others."""
        support = list(support)
        while len(support) > 1:
            (cancelled, gains), costs = self._cancelled_and_gains(support), self.costs[support]
            worths = np.where(costs == 0, np.inf, gains - costs)
            if worths.min() > 0 and not cancelled.any():
                break
            if worths.min() > 0:  # all pay, so one that cancels must go
                worths[cancelled == 0] = np.inf
            support.pop(int(worths.argmin()))
        return tuple(sorted(support))
