"""The one criterion that chooses among models: the held-out error's logarithm, plus a complexity penalty."""

from dataclasses import dataclass

import numpy as np

from kgfl_torch.regression.least_squares import Fit
from kgfl_torch.regression.stepwise import Search

EXACT = 2e-3  # a relative residual below which there is nothing left to explain
RESOLUTION = 1e-4  # relative effects below this may be errors of the quadrature
MOST_READINGS = 1000  # a model's own error does not average out: it counts as no more readings than this
EQUATIONS_PER_TERM = 3  # the fewest with which a least-squares fit still has an error to judge
FEWEST_TERMS = 3  # that any log may have: a spring, a damper and a gain
CLIFF = 30  # times the resolution: an error that drops to this at once leaves only the quadrature's


@dataclass(frozen=True)
class Criterion:
    """For a linear regression on so many independent `equations`, whose errors are worth `size` readings."""

    equations: float
    size: float
    resolution: float = RESOLUTION

    def select(
        self,
        table: np.ndarray,
        folds: list[np.ndarray],
        complexity: np.ndarray,
        scale: float,
        extra: np.ndarray | float = 0.0,
    ) -> Fit:
        """The best support. Each term must pay any `extra`, and explain the resolution's share of `scale`."""
        complexity, least = np.maximum(complexity, 1), self.resolution * scale
        costs = penalties(complexity, complexity > 0, self.size)
        most = max(FEWEST_TERMS, int(self.equations / EQUATIONS_PER_TERM))
        return Search(
            table, folds, complexity, costs + extra, least**2 / costs.max(), CLIFF * least, most
        ).best()


def capped_size(size: float, systematic: float = 1.0, visits: float = MOST_READINGS) -> float:
    """The readings that errors are worth, if this share of their variance is the model's and not noise.

    That share is a function of the state, so it is new only on each of the `visits` to other states.
    """
    return 1 / max(1 / size, systematic / min(visits, MOST_READINGS))


def penalties(
    complexity: np.ndarray, competing: np.ndarray, size: float, exactness: float = 1.0
) -> np.ndarray:
    """What each term must take off the logarithm of the squared error of `size` independent readings.

    This is the BIC, under a prior that shares its weight among the competing terms that are no more complex.
    So a term from a large family pays for the many chances that the family had.
    """
    rivals = np.searchsorted(np.sort(complexity[competing]), complexity, side="right")
    return (exactness * np.log(max(size, np.e)) + 2 * np.log(np.maximum(rivals, 1)) * (complexity > 1)) / size
