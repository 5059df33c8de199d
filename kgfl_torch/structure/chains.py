"""Builds each chain of the paper's equation (2), from its output down to zeta and eta."""

from dataclasses import dataclass

import numpy as np

from kgfl_torch.data.dataset import Dataset
from kgfl_torch.errors import KGFLError
from kgfl_torch.identification.local import LocalModel
from kgfl_torch.identification.plant import Identification
from kgfl_torch.identification.regressors import DRIVEN, MEAN, Regression
from kgfl_torch.identification.sample import Sample
from kgfl_torch.model.brunovsky import chain_slices
from kgfl_torch.model.transform import state_coefficients
from kgfl_torch.options import Options
from kgfl_torch.structure.outputs import LinearOutput, given_output, linear_outputs, simplest_output

LEAST_EFFECT = 0.01  # of an input on a rate, for it to end a chain
TYPICAL_STATES = 9


@dataclass(frozen=True, eq=False)
class Chain:
    """A first estimate on the candidate terms, which the solvers refine."""

    K: np.ndarray  # (degree, features)
    fixed: int  # how many leading coordinates are given, and not to be learned
    errors: list[float]  # relative, of the upper rows that carry information
    input_map: Regression
    pivots: list[int]  # the states along which h is normalized
    output_error: float = 0.0  # how much of a logged output h misses

    @property
    def degree(self) -> int:
        return len(self.K)


def choose_chains(dataset: Dataset, sample: Sample, plant: Identification, options: Options) -> list[Chain]:
    """One chain for each input: of the logged outputs, or else of outputs that linearize the whole state."""
    builder = Builder(plant, options.sparse, sample.windows.dt)
    if not dataset.state_names:
        states, steered = (
            state_coefficients(plant.features).numpy(),
            sample.sampling.degrees[: len(dataset.input_names)],
        )
        return [
            Chain(states[c], len(states[c]), [], builder.input_map(states[c]), [])
            for c in chain_slices(steered)
        ]
    n, m = len(dataset.state_names), len(dataset.input_names)
    degrees = options.degrees(m, n)
    if m > n:
        raise KGFLError(f"There are {m} inputs and only {n} states. Leave out {m - n} of the inputs.")
    if dataset.output_names:
        x, y = np.split(dataset.sample.wrapped(sample.centres, sample.periods).values, [n], axis=1)
        chains = [builder.from_output(x, y[:, k], degrees[k] if degrees else None) for k in range(m)]
        if (total := sum(chain.degree for chain in chains)) > n:
            raise KGFLError(
                f"The outputs' relative degrees add up to {total}, more than the {n} states, so the inputs "
                "cannot steer them separately. Choose other outputs, or leave them out."
            )
        return chains
    local = working_model(sample, plant)
    if 0 in local.indices:
        raise KGFLError(
            f"The {m} inputs move the state in only {np.count_nonzero(local.indices)} independent "
            "directions. Leave out an input that repeats another, or record again with more excitation."
        )
    degrees = degrees or local.indices
    starts = linear_outputs(local, degrees)
    return [builder.from_linear(local, start, r) for start, r in zip(starts, degrees, strict=True)]


def working_model(sample: Sample, plant: Identification) -> LocalModel:
    """The local model at the operating point, or at a typical state if the inputs reach further there."""
    if plant.local.rank == len(sample.names):
        return plant.local
    others = sorted(map(plant.linearizer.at, sample.spread(TYPICAL_STATES).numpy()), key=lambda m: m.rank)
    typical = others[-TYPICAL_STATES // 3]
    return typical if typical.rank > plant.local.rank else plant.local


class Builder:
    def __init__(self, plant: Identification, sparse: bool, dt: float) -> None:
        self.regressors, self.sparse, self.states = plant.regressors, sparse, len(plant.rows)
        self.phi, self.theta, self.gamma = (terms.fixed for terms in plant.candidates)
        # At an equilibrium every derivative of h vanishes, and so needs no constant.
        self.derivatives = self.phi.copy()
        self.derivatives[0] = plant.offset
        # The quadrature's own error looks like an effect of the input, up to about this size.
        self.quadrature_error = max(LEAST_EFFECT, (dt * plant.speed) ** 2 / 3)

    def from_linear(self, local: LocalModel, start: LinearOutput, degree: int) -> Chain:
        K, errors = self._descend(simplest_output(self.regressors, local, start, degree, self.phi), degree)
        return Chain(K, 0, errors, self.input_map(K), start.pivots)

    def from_output(self, x: np.ndarray, y: np.ndarray, degree: int | None) -> Chain:
        h, missed = given_output(self.regressors, x, y, self.phi)
        if not h[1:].any():
            raise KGFLError(
                "An output is not a function of the states. Check the columns, or log all the states."
            )
        K, errors = self._descend(h, degree)
        return Chain(K, 1, errors, self.input_map(K), [], missed)

    def input_map(self, K: np.ndarray) -> Regression:
        fit = self.regressors.regress(K[-1], self.regressors.mask(self.theta, self.gamma), self.sparse)
        if not fit.terms[DRIVEN:].any():
            raise KGFLError(
                f"The input has no measurable effect on derivative {len(K)} of an output, so eta would be "
                "zero. Check relative_degree and the outputs, or record again with more excitation."
            )
        return fit

    def _descend(self, h: np.ndarray, degree: int | None) -> tuple[np.ndarray, list[float]]:
        """Differentiate h up to the degree or, if that is unknown, until the input appears."""
        K, errors = [h], []
        affine = self.derivatives & (np.arange(len(h)) <= self.states)
        while len(K) < (degree or self.states):
            fit = self.regressors.regress(K[-1], self.regressors.mask(self.derivatives))
            if degree is None and self._input_appears(K[-1], fit):
                break
            if not fit.terms[MEAN, 1:].any():
                fit = self.regressors.regress(K[-1], self.regressors.mask(affine), sparse=False)
            K.append(fit.coefficients[MEAN])
            errors.append(fit.relative)
        return np.array(K), errors

    def _input_appears(self, K: np.ndarray, undriven: Regression) -> bool:
        if undriven.relative < self.quadrature_error:
            return False
        driven = self.regressors.regress(K, self.regressors.mask(self.phi | self.theta, self.phi))
        effect = self.regressors.input_effect(driven)
        return bool(effect > self.quadrature_error * driven.total and driven.error < 0.9 * undriven.error)
