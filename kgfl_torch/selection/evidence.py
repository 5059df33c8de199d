"""The candidate terms, measured once on the training folds, and sparse regressions among them."""

from typing import Any, NamedTuple

import numpy as np
import torch

from kgfl_torch.data.log import FOLDS
from kgfl_torch.model.residual import compressed, measure
from kgfl_torch.model.transform import Transform
from kgfl_torch.selection.pilot import EXACT, RESOLUTION, Pilot
from kgfl_torch.selection.sparse import Fit, Search, least_squares

RATE, MEAN, DRIVEN = 0, 1, 2  # blocks of the moments' table. Each input has a driven block.
GAIN_SURCHARGE = 0.03  # on a varying gain, when the input is all feedback
LEAST_GAIN = 0.003  # share of the squared error that a term must remove, however much data there is


class Regression(NamedTuple):
    """A fit of the rate of one coordinate. `coefficients` and the mask `terms` are (blocks, features)."""

    coefficients: np.ndarray
    terms: np.ndarray
    error: float
    total: float
    factor: np.ndarray
    order: np.ndarray  # flat positions of the factor's columns

    @property
    def relative(self) -> float:
        return self.error / self.total


class Evidence:
    """Moments (rows, blocks, features) of a library: `table` for the training folds together, and `folds`."""

    def __init__(self, library: Transform, pilot: Pilot) -> None:
        self.features, windows, errors = library.features, pilot.windows, pilot.own_errors
        self.states, self.feedback = pilot.states, 1 - pilot.excitation**2
        self.input_share = float(np.sqrt(((errors.undriven - errors.left).clip(0) / errors.total).max()))
        self.shape = (DRIVEN + len(library.input_centre), len(self.features.names))
        used = torch.ones(self.shape, dtype=torch.bool)
        parts = [windows.take(windows.fold == k) for k in range(1, FOLDS) if (windows.fold == k).any()]
        count = sum(map(len, parts))
        tables = [measure(library, [part], used).table * (len(part) / count) ** 0.5 for part in parts]
        self.table = compressed(table.flatten(1) for table in tables)[0].unflatten(1, self.shape).numpy()
        self.folds = [table.numpy() for table in tables]
        self.independent = sum(part.independent for part in parts)
        self.complexity = np.array(self.features.dictionary.complexity(), float)
        effective = pilot.independent * count / len(windows)
        self.regressions: dict[tuple, Regression] = {}
        # On scant data a missing linear term does more harm than a needless one.
        self.scant = effective < 100
        # Along a path that never returns, any slow error looks like a function of the state.
        self.luck = np.minimum(0.7, 2.5 / pilot.visits())
        self.term_cost = max(LEAST_GAIN, 1.5 * np.log(effective) / effective)

    def rate_size(self, K: np.ndarray) -> float:
        return max(float(np.linalg.norm(self.table[:, RATE] @ K)), 1e-300)

    def input_effect(self, fit: Regression) -> float:
        """The RMS of the fit's terms in u."""
        return float(np.linalg.norm(np.tensordot(self.table[:, DRIVEN:], fit.coefficients[DRIVEN:])))

    def candidates(self, means: np.ndarray, driven: np.ndarray | bool = False) -> np.ndarray:
        mask = np.zeros(self.shape, bool)
        mask[MEAN], mask[DRIVEN:] = means, driven
        return mask

    def regress(self, K: np.ndarray, candidates: np.ndarray, sparse: bool = True) -> Regression:
        """Explain the rate of K features(x) by the candidates."""
        size = K[1 + np.abs(K[1:]).argmax()]
        key = ((K[1:] / size + 0.0).tobytes(), candidates.tobytes(), sparse)
        if key not in self.regressions:  # a chain's last coordinate is often a state, whose rate is known
            self.regressions[key] = self._regress(K / size, candidates, sparse)
        unit = self.regressions[key]
        error, total = abs(size) * unit.error, abs(size) * unit.total
        return unit._replace(coefficients=size * unit.coefficients, error=error, total=total)

    def _regress(self, K: np.ndarray, candidates: np.ndarray, sparse: bool) -> Regression:
        blocks, features = np.nonzero(candidates)
        table, *folds = (np.c_[t[:, blocks, features], t[:, RATE] @ K] for t in (self.table, *self.folds))
        total = self.rate_size(K)
        if sparse:
            # An input that acts weakly makes every error larger, in terms of the input that cancels it.
            least = RESOLUTION * total * (self.input_share if candidates[DRIVEN:].any() else 1)
            varying_gain = (blocks >= DRIVEN) & (features > 0)
            complexity = self.complexity[features] + varying_gain
            # A varying gain is what closed-loop data overfits most readily.
            extra = GAIN_SURCHARGE * varying_gain * self.feedback + self.luck[blocks - MEAN] * (
                complexity > 1
            )
            fit = self.search(table, folds, complexity, least, extra)
            if self.scant and fit.error > 10 * EXACT * total:
                fit = least_squares(table, sorted({*fit.support, *np.flatnonzero(complexity <= 1).tolist()}))
        else:
            fit = least_squares(table, list(range(len(blocks))))
        coefficients, terms = np.zeros(self.shape), np.zeros(self.shape, bool)
        order = np.flatnonzero(candidates)[fit.support]
        coefficients[candidates], terms.flat[order] = fit.coefficients, True
        return Regression(coefficients, terms, fit.error, total, fit.factor, order)

    def search(
        self,
        table: np.ndarray,
        folds: list[np.ndarray],
        complexity: np.ndarray,
        least: float,
        extra: Any = 0.0,
    ) -> Fit:
        """The best support, in which each term explains an RMS of at least `least` and pays any `extra`."""
        costs = self.term_cost * (0.5 + 0.5 * np.minimum(complexity, 2.5) + 0.05 * complexity) + extra
        costs[(complexity <= 1) & (self.scant and bool(folds))] /= 10
        floor, most = least**2 / max(0.015, self.term_cost), max(3, int(self.independent / 3))
        return Search(table, folds, np.maximum(complexity, 1), costs, floor, 30 * least, most).best()
