"""The candidate terms, measured once on the training folds, and sparse regressions among them."""

from typing import NamedTuple

import numpy as np
import torch

from kgfl_torch.data.log import FOLDS
from kgfl_torch.identification.auxiliary import AuxiliaryRegression
from kgfl_torch.model.residual import compressed, measure
from kgfl_torch.model.transform import Transform
from kgfl_torch.regression.criterion import RESOLUTION, Criterion, capped_size
from kgfl_torch.regression.least_squares import least_squares

RATE, MEAN, DRIVEN = 0, 1, 2  # blocks of the moments' table. Each input has a driven block.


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


class Regressors:
    """Moments (rows, blocks, features) of a library: `table` for the training folds together, and `folds`."""

    def __init__(
        self,
        library: Transform,
        auxiliary: AuxiliaryRegression,
        resolution: float = RESOLUTION,
        supports: np.ndarray | None = None,
    ) -> None:
        """`supports` (n, blocks, features) are the terms of the states' own rates, where those are known."""
        self.supports = supports
        self.features, windows, errors = library.features, auxiliary.windows, auxiliary.own_errors
        self.states = auxiliary.states
        self.input_share = float(np.sqrt(((errors.undriven - errors.left).clip(0) / errors.total).max()))
        self.shape = (DRIVEN + len(library.input_centre), len(self.features.names))
        used = torch.ones(self.shape, dtype=torch.bool)
        parts = [windows.take(windows.fold == k) for k in range(1, FOLDS) if (windows.fold == k).any()]
        count = sum(map(len, parts))
        tables = [measure(library, [part], used).table * (len(part) / count) ** 0.5 for part in parts]
        self.table = compressed(table.flatten(1) for table in tables)[0].unflatten(1, self.shape).numpy()
        self.folds = [table.numpy() for table in tables]
        self.complexity = np.array(self.features.dictionary.complexity(), float)
        equations = sum(part.effective_size for part in parts)
        size = auxiliary.effective_size * count / len(windows)
        self.criterion = Criterion(equations, capped_size(size), resolution)
        self._cache: dict[tuple, Regression] = {}

    def rate_size(self, K: np.ndarray) -> float:
        return max(float(np.linalg.norm(self.table[:, RATE] @ K)), 1e-300)

    def input_effect(self, fit: Regression, columns: slice = slice(None)) -> float:
        """The RMS of the fit's terms in these columns of u."""
        driven, gains = self.table[:, DRIVEN:][:, columns], fit.coefficients[DRIVEN:][columns]
        return float(np.linalg.norm(np.tensordot(driven, gains)))

    def mask(self, means: np.ndarray, driven: np.ndarray | bool = False) -> np.ndarray:
        mask = np.zeros(self.shape, bool)
        mask[MEAN], mask[DRIVEN:] = means, driven
        return mask

    def regress(self, K: np.ndarray, candidates: np.ndarray, sparse: bool = True) -> Regression:
        """Explain the rate of K features(x) by the candidates."""
        (terms,) = K[1:].nonzero()
        if self.supports is not None and len(terms) == 1 and terms[0] < len(self.supports):
            known = self.supports[terms[0]]  # K is a state, whose terms the refinement has chosen
            if candidates[known].all():
                candidates, sparse = known, False
        size = K[1 + np.abs(K[1:]).argmax()]
        key = ((K[1:] / size + 0.0).tobytes(), candidates.tobytes(), sparse)
        if key not in self._cache:  # a chain's last coordinate is often a state, whose rate is known
            self._cache[key] = self._regress(K / size, candidates, sparse)
        unit = self._cache[key]
        error, total = abs(size) * unit.error, abs(size) * unit.total
        return unit._replace(coefficients=size * unit.coefficients, error=error, total=total)

    def _regress(self, K: np.ndarray, candidates: np.ndarray, sparse: bool) -> Regression:
        blocks, features = np.nonzero(candidates)
        table, *folds = (np.c_[t[:, blocks, features], t[:, RATE] @ K] for t in (self.table, *self.folds))
        total = self.rate_size(K)
        if sparse:
            # An input that acts weakly makes every error larger, in terms of the input that cancels it.
            scale = total * (self.input_share if candidates[DRIVEN:].any() else 1)
            fit = self.criterion.select(table, folds, self.complexity[features] + (blocks >= DRIVEN), scale)
        else:
            fit = least_squares(table, list(range(len(blocks))))
        coefficients, terms = np.zeros(self.shape), np.zeros(self.shape, bool)
        order = np.flatnonzero(candidates)[fit.support]
        coefficients[candidates], terms.flat[order] = fit.coefficients, True
        # An estimate without noise is still known no better than its standard error.
        error = fit.error if self.supports is None else max(fit.error, self.criterion.resolution * total)
        return Regression(coefficients, terms, error, total, fit.factor, order)
