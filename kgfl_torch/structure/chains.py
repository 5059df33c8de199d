"""Builds each chain of the paper's equation (2), from its output down to zeta and eta."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch

from kgfl_torch.data.dataset import Dataset
from kgfl_torch.errors import KGFLError
from kgfl_torch.identification.candidates import carried, kept
from kgfl_torch.identification.local import LocalModel, value_and_slopes
from kgfl_torch.identification.plant import Identification
from kgfl_torch.identification.regressors import DRIVEN, MEAN, Regression
from kgfl_torch.identification.sample import Sample
from kgfl_torch.model.brunovsky import chain_slices
from kgfl_torch.model.extension import Extension
from kgfl_torch.model.transform import RowForm, state_coefficients
from kgfl_torch.options import Options
from kgfl_torch.structure.extension import choose_extension
from kgfl_torch.structure.outputs import LinearOutput, given_output, linear_outputs, simplest_output

LEAST_EFFECT = 0.01  # of an input on a rate, for it to end a chain
TYPICAL_STATES = 9
VANISHING = 0.05  # of a gain's RMS over the data
UNDAMPED = 2e-3  # a real part this small, against the plant's speed, cannot be told from zero
SPARE_INPUTS = (
    "A signal that you measure but cannot set belongs in disturbances= (in arrays, d). "
    "If you can set them all, name the outputs to steer, and the inputs will share the work."
)


@dataclass(frozen=True, eq=False)
class Chain:
    """A first estimate on the candidate terms, which the solvers refine."""

    K: np.ndarray  # (degree, features)
    fixed: int  # how many leading coordinates are given, and not to be learned
    errors: list[float]  # relative, of the upper rows that carry information
    input_map: Regression
    pivots: list[int]  # the states along which h is normalized
    output_error: float = 0.0  # how much of a logged output h misses
    dropped: int = 0  # the first derivative from which a term in u was left out, if any
    stands_for: "Chain | None" = None  # of the logged output, if this is a substitute's

    @property
    def degree(self) -> int:
        return len(self.K)


def choose_chains(
    dataset: Dataset, sample: Sample, plant: Identification, options: Options
) -> tuple[list[Chain], Extension | None]:
    """The first chains, with the classical remedy if no controller could rest on them."""
    builder, n = Builder(plant, options, sample), len(sample.names)
    degrees = options.degrees(dataset.chains, len(dataset.state_names))
    chains = first_chains(dataset, sample, builder, degrees)
    if degrees or not dataset.output_names:
        return chains, None
    if dataset.state_names and len(chains) > 1 and sum(chain.degree for chain in chains) < n:
        with suppress(KGFLError):  # a user's own module may have no formula to differentiate
            if extension := choose_extension(sample, plant, outputs_of(plant, chains)):
                return chains, extension
    for k, chain in enumerate(chains):
        chains[k] = builder.regular(chain, room=n - sum(each.degree for each in chains))
    return minimum_phase(chains, builder, plant), None


def first_chains(
    dataset: Dataset, sample: Sample, builder: "Builder", degrees: Sequence[int] | None
) -> list[Chain]:
    """Those of the logged outputs, or else of outputs that linearize the whole state."""
    plant, n, m = builder.plant, len(dataset.state_names), dataset.chains
    if 0 < n < m:
        raise KGFLError(f"There are {m} inputs and only {n} states. {SPARE_INPUTS}")
    if not dataset.output_names:
        local = working_model(sample, plant)
        if 0 in local.indices:
            raise KGFLError(
                f"The {m} inputs move the state in only {np.count_nonzero(local.indices)} independent "
                f"directions. {SPARE_INPUTS} Otherwise record again with more excitation."
            )
        return builder.of_the_state(local, degrees or local.indices)
    if n:
        x, y = np.split(dataset.sample.wrapped(sample.centres, sample.periods).values, [n], axis=1)
        chains = [builder.from_output(x, y[:, k], degrees[k] if degrees else None) for k in range(m)]
    else:
        states = state_coefficients(plant.features).numpy()
        rows = [states[chain] for chain in chain_slices(sample.sampling.degrees[:m])]
        # The input may reach an output later than a disturbance, or by way of a further sensor's states.
        further = not degrees and (len(dataset.output_names) > m or bool(dataset.disturbance_names))
        chains = [builder.from_derivatives(K, further) for K in rows]
    if (total := sum(chain.degree for chain in chains)) > len(sample.names):
        raise KGFLError(
            f"The outputs' relative degrees add up to {total}, more than the {len(sample.names)} states, so "
            "the inputs cannot steer them separately. Choose other outputs, or leave them out."
        )
    return chains


def outputs_of(plant: Identification, chains: Sequence[Chain]) -> RowForm:
    """Each chain's h, on just the terms that they use."""
    rows, library, fields = np.array([chain.K[0] for chain in chains]), plant.features, plant.fields
    features = kept(library, np.any(rows, 0), fields.features.bounds)
    return RowForm(features, [1] * len(rows), fields.input_centre).having(K=carried(rows, library, features))


def minimum_phase(chains: list[Chain], builder: "Builder", plant: Identification) -> list[Chain]:
    """If the zero dynamics are unstable, the chains of outputs that have none, where there are such."""
    local, indices = plant.local, [r for r in plant.local.indices if r]
    growth = max((value.real for value in zero_dynamics(plant, chains)), default=0.0)
    possible = local.at_rest and local.rank == len(local.A) and len(indices) == len(chains)
    if growth > UNDAMPED * plant.speed and possible:
        with suppress(KGFLError):  # the diagnosis then warns of the zero dynamics
            substitutes = builder.of_the_state(local, indices)
            # Over a wide range, such as a pole's whole turns, the best of them may be no coordinates at all.
            if np.linalg.matrix_rank(slopes_at_rest(plant, substitutes)) == local.rank:
                pairs = zip(substitutes, chains, strict=True)
                return [replace(new, stands_for=old, output_error=old.output_error) for new, old in pairs]
    return chains


def zero_dynamics(plant: Identification, chains: list[Chain]) -> list[complex]:
    return plant.local.zero_dynamics(slopes_at_rest(plant, chains), [chain.degree for chain in chains])


def slopes_at_rest(plant: Identification, chains: list[Chain]) -> np.ndarray:
    """Of z, by the standardised states."""
    K = np.vstack([chain.K for chain in chains])
    slopes = value_and_slopes(plant.features, torch.from_numpy(plant.operating_point), np.any(K, 0))[1]
    return K @ slopes * plant.space.scale


def working_model(sample: Sample, plant: Identification) -> LocalModel:
    """The local model at the operating point, or at a typical state if the inputs reach further there."""
    if plant.local.rank == len(sample.names):
        return plant.local
    others = sorted(map(plant.linearizer.at, sample.spread(TYPICAL_STATES).numpy()), key=lambda m: m.rank)
    typical = others[-TYPICAL_STATES // 3]
    return typical if typical.rank > plant.local.rank else plant.local


class Builder:
    def __init__(self, plant: Identification, options: Options, sample: Sample) -> None:
        self.plant = plant
        self.regressors, self.sparse, self.states = plant.regressors, options.sparse, len(plant.rows)
        self.inputs, self.form, dt = slice(sample.inputs), options.form, sample.windows.dt
        self.phi, self.theta, self.gamma = (terms.fixed for terms in plant.candidates)
        # At an equilibrium every derivative of h vanishes, and so needs no constant.
        self.derivatives = self.phi.copy()
        self.derivatives[0] = plant.offset
        # The quadrature's own error looks like an effect of the input, up to about this size.
        self.quadrature_error = max(LEAST_EFFECT, (dt * plant.speed) ** 2 / 3)

    def of_the_state(self, local: LocalModel, degrees: Sequence[int]) -> list[Chain]:
        starts = linear_outputs(local, degrees)
        return [self.from_linear(local, start, r) for start, r in zip(starts, degrees, strict=True)]

    def from_linear(self, local: LocalModel, start: LinearOutput, degree: int) -> Chain:
        chain = self._descend(simplest_output(self.regressors, local, start, degree, self.phi), degree)
        return chain if chain.fixed else replace(chain, pivots=start.pivots)

    def from_output(self, x: np.ndarray, y: np.ndarray, degree: int | None) -> Chain:
        h, missed = given_output(self.regressors, x, y, self.phi)
        if not h[1:].any():
            raise KGFLError(
                "An output is not a function of the states. Check the columns, or log all the states."
            )
        chain = self._descend(h, degree)
        return replace(chain, fixed=max(1, chain.fixed), output_error=missed)

    def from_derivatives(self, K: np.ndarray, further: bool) -> Chain:
        """Of an output whose first derivatives are states. It goes on to `further` ones if it has to."""
        K = self._descend(K, None).K if further else K
        return Chain(K, len(K), [], self.input_map(K), [])

    def regular(self, chain: Chain, room: int) -> Chain:
        """Past any terms in u that vanish at rest, if the input then gets a hold within `room` more rows.

        This is the approximate linearization of Hauser, Sastry and Kokotovic.
        """
        plant, K, fit = self.plant, chain.K, chain.input_map
        holding = plant.local.input * plant.linearizer.input_scale
        with suppress(KGFLError):  # no later derivative has the input in it
            while plant.local.at_rest and self._vanishes(fit) and len(K) < chain.degree + room:
                K = np.vstack([K, fit.coefficients[MEAN] + holding @ fit.coefficients[DRIVEN:][self.inputs]])
                fit = self.input_map(K)
        if fit is chain.input_map or self._vanishes(fit):
            return chain
        return replace(chain, K=K, fixed=len(K), errors=[], input_map=fit, dropped=chain.degree)

    def _vanishes(self, fit: Regression) -> bool:
        """Whether the inputs' gains do so at the operating point."""
        features, gains = self.plant.features, fit.coefficients[DRIVEN:][self.inputs]
        gains = gains.T * self.plant.linearizer.input_scale
        here = features(torch.from_numpy(self.plant.operating_point)).numpy() @ gains
        everywhere = self.regressors.table[:, MEAN] @ gains
        return bool(np.linalg.norm(here) < VANISHING * np.linalg.norm(everywhere))

    def input_map(self, K: np.ndarray) -> Regression:
        fit = self.regressors.regress(K[-1], self.regressors.mask(self.theta, self.gamma), self.sparse)
        if not fit.terms[DRIVEN:][self.inputs].any():
            raise KGFLError(
                f"The input has no measurable effect on derivative {len(K)} of an output, so eta would be "
                "zero. Check relative_degree and the outputs, or record again with more excitation."
            )
        return fit

    def _descend(self, start: np.ndarray, degree: int | None) -> Chain:
        """From h, or a chain's first rows, up to the degree or else until the input appears."""
        K, errors, disturbed = list(np.atleast_2d(start)), [], False
        affine = self.derivatives & (np.arange(len(K[0])) <= self.states)
        while len(K) < (degree or self.states):
            fit = self.regressors.regress(K[-1], self._undriven(self.derivatives, self.phi))
            if degree is None and self._input_appears(K[-1], fit):
                break
            disturbed |= self.regressors.input_effect(fit) > self.quadrature_error * fit.total
            if not fit.terms[MEAN, 1:].any():
                fit = self.regressors.regress(K[-1], self.regressors.mask(affine), sparse=False)
            if not fit.coefficients[MEAN, 1:].any():
                raise KGFLError(
                    f"With these terms derivative {len(K)} of an output is a constant, so the input never "
                    "reaches it. Check the outputs, or use a richer dictionary."
                )
            K.append(fit.coefficients[MEAN])
            errors.append(fit.relative)
        if disturbed and self.form == "lie":
            raise KGFLError(
                "A disturbance reaches an output before the input does, which form='lie' cannot express. "
                "Leave form out."
            )
        # The Brunovsky residual has no place for a disturbance in an upper row, so such rows stay as found.
        rows = np.array(K)
        return Chain(rows, len(K) * disturbed, [] if disturbed else errors, self.input_map(rows), [])

    def _undriven(self, means: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """The candidates for a rate on which disturbances may act, but no input."""
        mask = self.regressors.mask(means, gains)
        mask[DRIVEN:][self.inputs] = False
        return mask

    def _input_appears(self, K: np.ndarray, undriven: Regression) -> bool:
        if undriven.relative < self.quadrature_error:
            return False
        driven = self.regressors.regress(K, self.regressors.mask(self.phi | self.theta, self.phi))
        effect = self.regressors.input_effect(driven, self.inputs)
        return bool(effect > self.quadrature_error * driven.total and driven.error < 0.9 * undriven.error)
