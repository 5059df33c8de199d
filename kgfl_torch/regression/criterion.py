"""The complexity penalty: how far a term must lower the logarithm of the squared error to be kept."""

from dataclasses import dataclass

import numpy as np

from kgfl_torch.regression.least_squares import Fit
from kgfl_torch.regression.stepwise import Search

EXACT = 2e-3  # a relative residual below which there is nothing left to explain
RESOLUTION = 1e-4  # relative effects below this may be errors of the quadrature
LEAST_PENALTY = 0.003  # share of the squared error that a term must remove, however much data there is
SCANT = 100  # effective samples, below which a missing linear term does more harm than a needless one
VARYING_GAIN_PENALTY = 0.03  # when the input is all feedback: closed-loop data overfits these most readily


@dataclass(frozen=True)
class Criterion:
    """A BIC in which terms of higher degree pay more."""

    equations: float  # independent windows
    effective_size: float  # fewer, since a model's errors last from one window to the next
    visits: np.ndarray  # unrelated values of the state, and then of the state with each input
    feedback: float  # the share of the input's variance that is a function of the state

    @property
    def scant(self) -> bool:
        return self.effective_size < SCANT

    @property
    def penalty(self) -> float:
        """Of a typical term."""
        return max(LEAST_PENALTY, 1.5 * np.log(self.effective_size) / self.effective_size)

    def overfit_penalties(
        self, factors: np.ndarray, complexity: np.ndarray, varying_gain: np.ndarray
    ) -> np.ndarray:
        """For terms that are multiplied by 1 (factor 0) or by an input (its number, from 1).

        Along a path that never returns, any slow error looks like a nonlinear function of the state.
        """
        chance = np.minimum(0.7, 2.5 / self.visits)
        return VARYING_GAIN_PENALTY * varying_gain * self.feedback + chance[factors] * (complexity > 1)

    def select(
        self,
        table: np.ndarray,
        folds: list[np.ndarray],
        complexity: np.ndarray,
        least: float,
        extra: np.ndarray | float = 0.0,
    ) -> Fit:
        """The best support, in which each term explains an RMS of at least `least` and pays any `extra`."""
        costs = self.penalty * (0.5 + 0.5 * np.minimum(complexity, 2.5) + 0.05 * complexity) + extra
        costs[(complexity <= 1) & (self.scant and bool(folds))] /= 10
        floor, most = least**2 / max(0.015, self.penalty), max(3, int(self.equations / 3))
        return Search(table, folds, np.maximum(complexity, 1), costs, floor, 30 * least, most).best()
