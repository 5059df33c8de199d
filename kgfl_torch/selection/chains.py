"""Builds each chain from its output down: the terms of every coordinate, then those of zeta and eta."""

from dataclasses import dataclass

import numpy as np

from kgfl_torch.errors import KGFLError
from kgfl_torch.model.transform import state_coefficients
from kgfl_torch.selection.evidence import DRIVEN, MEAN, Regression
from kgfl_torch.selection.local import LocalModel
from kgfl_torch.selection.options import Options
from kgfl_torch.selection.outputs import Anchor, anchors, given_output, simplest_output
from kgfl_torch.selection.survey import Survey
from kgfl_torch.selection.view import View


@dataclass
class Chain:
    """A first estimate on the survey's features, which the solvers refine."""

    K: np.ndarray  # (degree, features)
    fixed: int  # how many leading coordinates are given, and not to be learned
    errors: list[float]  # relative, of the upper rows that carry information
    input_map: Regression
    pivots: list[int]
    output_error: float = 0.0  # how much of a logged output h misses


def build_chains(survey: Survey, view: View, options: Options) -> list[Chain]:
    builder, source = Builder(survey, options, view.source.dt), view.source
    if view.reading.degrees:
        blocks = np.split(state_coefficients(survey.terms.evidence.features).numpy(), view.logged[1:])
        return [Chain(K, len(K), [], builder.input_map(K), []) for K in blocks]
    n, m = len(source.state_names), len(source.input_names)
    degrees = options.degrees(m, n)
    if m > n:
        raise KGFLError(f"There are {m} inputs and only {n} states. Leave out {m - n} of the inputs.")
    if source.output_names:
        x, y = np.split(view.sample.values, [n], axis=1)
        chains = [builder.from_output(x, y[:, k], degrees[k] if degrees else None) for k in range(m)]
        if (total := sum(len(chain.K) for chain in chains)) > n:
            raise KGFLError(
                f"The outputs' relative degrees add up to {total}, more than the {n} states, so the inputs "
                "cannot steer them separately. Choose other outputs, or leave them out."
            )
        return chains
    local = working_model(survey)
    if 0 in local.indices:
        raise KGFLError(
            f"The {m} inputs move the state in only {np.count_nonzero(local.indices)} independent "
            "directions. Leave out an input that repeats another, or record again with more excitation."
        )
    degrees = degrees or local.indices
    return [
        builder.from_anchor(local, anchor, r)
        for anchor, r in zip(anchors(local, degrees), degrees, strict=True)
    ]


def working_model(survey: Survey) -> LocalModel:
    """The local model at the operating point, or at a typical state if the inputs reach further there."""
    if survey.local.rank == len(survey.space.names):
        return survey.local
    x = survey.pilot.states.numpy()
    others = sorted(
        (survey.linearizer.at(x[k]) for k in np.linspace(0, len(x) - 1, 9).astype(int)), key=lambda m: m.rank
    )
    return others[-3] if others[-3].rank > survey.local.rank else survey.local


class Builder:
    def __init__(self, survey: Survey, options: Options, dt: float) -> None:
        self.survey, self.evidence, self.sparse = survey, survey.terms.evidence, options.sparse
        # At an equilibrium every derivative of h vanishes, and so needs no constant.
        self.derivatives = survey.terms.phi.candidates.copy()
        self.derivatives[0] = not survey.local.at_rest
        # The quadrature's own error looks like an effect of the input, up to about this size.
        self.quadrature_error = max(0.01, (dt * survey.linearizer.speeds.max()) ** 2 / 3)

    def from_anchor(self, local: LocalModel, anchor: Anchor, degree: int) -> Chain:
        h = simplest_output(self.evidence, local, anchor, degree, self.survey.terms.phi.candidates)
        K, errors = self._descend(h, degree)
        return Chain(K, 0, errors, self.input_map(K), anchor.pivots)

    def from_output(self, x: np.ndarray, y: np.ndarray, degree: int | None) -> Chain:
        h, missed = given_output(self.evidence, x, y, self.survey.terms.phi.candidates)
        if not h[1:].any():
            raise KGFLError(
                "An output is not a function of the states. Check the columns, or log all the states."
            )
        K, errors = self._descend(h, degree)
        return Chain(K, 1, errors, self.input_map(K), [], missed)

    def input_map(self, K: np.ndarray) -> Regression:
        candidates = self.evidence.candidates(
            self.survey.terms.theta.candidates, self.survey.terms.gamma.candidates
        )
        fit = self.evidence.regress(K[-1], candidates, self.sparse)
        if not fit.terms[DRIVEN:].any():
            raise KGFLError(
                f"The input has no measurable effect on derivative {len(K)} of an output, so eta would be "
                "zero. Check relative_degree and the outputs, or record again with more excitation."
            )
        return fit

    def _descend(self, h: np.ndarray, degree: int | None) -> tuple[np.ndarray, list[float]]:
        """Differentiate h up to the degree or, if that is unknown, until the input appears."""
        K, errors = [h], []
        while len(K) < (degree or len(self.survey.space.names)):
            fit = self.evidence.regress(K[-1], self.evidence.candidates(self.derivatives))
            if degree is None and self._input_appears(K[-1], fit):
                break
            if not fit.terms[MEAN, 1:].any():
                fit = self.evidence.regress(K[-1], self.evidence.candidates(self._affine()), sparse=False)
            K.append(fit.coefficients[MEAN])
            errors.append(fit.relative)
        return np.array(K), errors

    def _affine(self) -> np.ndarray:
        return self.derivatives & (np.arange(len(self.derivatives)) <= len(self.survey.space.names))

    def _input_appears(self, K: np.ndarray, undriven: Regression) -> bool:
        if undriven.relative < self.quadrature_error:
            return False
        phi = self.survey.terms.phi.candidates
        driven = self.evidence.regress(
            K, self.evidence.candidates(phi | self.survey.terms.theta.candidates, phi)
        )
        effect = self.evidence.input_effect(driven)
        return bool(effect > self.quadrature_error * driven.total and driven.error < 0.9 * undriven.error)
