"""A sparse estimate of the paper's equation (1), x' = f(x) + g(x) u. The structure of z rests on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kgfl_torch.dictionaries.base import Space
from kgfl_torch.errors import KGFLError
from kgfl_torch.identification.auxiliary import WEAK_EXCITATION
from kgfl_torch.identification.candidates import Candidates, UserDictionaries, carried, kept
from kgfl_torch.identification.library import Library, default_library
from kgfl_torch.identification.local import Linearizer, LocalModel
from kgfl_torch.identification.regressors import DRIVEN, MEAN, Regression, Regressors
from kgfl_torch.identification.sample import Sample
from kgfl_torch.identification.speeds import logged_speeds, speed_row
from kgfl_torch.model.features import Features
from kgfl_torch.model.transform import Fields, state_coefficients
from kgfl_torch.options import Options
from kgfl_torch.regression.criterion import EXACT, RESOLUTION, penalties

GROWTH_ROUNDS = 3
GROWTH_GAIN = 0.05  # in the score, for which a library grows once more
NO_EXCITATION = 5e-3  # shares of the input that vary independently of the state
INSEPARABLE = (
    "The input is {how} a function of the state (only {share:.2g} % of it varies freely), so zeta and eta "
    "cannot be told apart: there is too little excitation. Record again with a random signal added to each "
    "input."
)


@dataclass(frozen=True, eq=False)
class Identification:
    """The control-affine model `fields`, and its linearization at the operating point."""

    space: Space
    operating_point: np.ndarray
    input_scale: np.ndarray
    excitation: float
    acting: np.ndarray  # whether each input has a measurable effect
    library: Library | None  # unless the user gave every dictionary
    candidates: Candidates
    regressors: Regressors  # of all the candidates
    rows: list[Regression]  # of each state's rate
    fields: Fields
    linearizer: Linearizer
    local: LocalModel  # at the operating point
    speeds: dict[int, int]  # each state whose rate is simply another state, with that one

    @property
    def features(self) -> Features:
        """Of all the candidates."""
        return self.regressors.features

    @property
    def equations(self) -> float:
        return self.regressors.criterion.equations

    @property
    def offset(self) -> bool:
        """Whether the derivatives of h need constants. They vanish at rest, where the features do too."""
        return not (self.local.at_rest and self.space.centre == tuple(self.operating_point))

    @property
    def error(self) -> float:
        return max(row.relative for row in self.rows)

    @property
    def speed(self) -> float:
        """The fastest state's rate over its spread, in 1/s."""
        return float(self.linearizer.speeds.max())


class Selection(NamedTuple):
    """The terms that each state's rate takes from one library."""

    library: Library | None
    candidates: Candidates
    regressors: Regressors
    rows: list[Regression]

    @property
    def used(self) -> np.ndarray:
        return np.any([row.terms for row in self.rows], axis=(0, 1))

    @property
    def acting(self) -> np.ndarray:
        """Which inputs appear in any row."""
        return np.any([row.terms[DRIVEN:].any(1) for row in self.rows], axis=0)

    @property
    def score(self) -> float:
        """The rows' log errors, with a penalty on each term. Errors too small to trust all count alike."""
        size, complexity = self.regressors.criterion.size, np.maximum(self.regressors.complexity, 1)
        costs = penalties(complexity, complexity > 0, size)
        return sum(np.log(row.relative**2 + RESOLUTION**2) + (row.terms @ costs).sum() for row in self.rows)


def identify(sample: Sample, point: np.ndarray, options: Options) -> Identification:
    """Estimate f and g about a point, about which the sample's angles are wrapped."""
    excitation = excitation_of(sample)
    space = space_about(sample, point)
    input_centre, input_scale = input_spread(sample)
    given = UserDictionaries(options, space)
    selection = select_terms(sample, given, input_centre, options.sparse)
    acting = selection.acting
    if not acting.all():  # the refinement may yet find the effect that noise hides from the windows
        selection = selection._replace(
            rows=[
                with_gains(row, K, selection, sample, i)
                for i, (row, K) in enumerate(
                    zip(
                        selection.rows, state_coefficients(selection.regressors.features).numpy(), strict=True
                    )
                )
            ]
        )
    if selection.library and not sample.sampling.degrees and sample.sampling.window == 1:
        library = selection.library.with_derived(fields_of(selection, input_centre))
        selection = (
            selection if library is selection.library else selected(sample, given, input_centre, library)
        )
    regressors, rows = selection.regressors, selection.rows
    speeds = (
        logged_speeds(sample.windows, regressors, rows)
        if options.sparse and not sample.sampling.degrees
        else {}
    )
    rows = [speed_row(regressors, i, speeds[i]) if i in speeds else row for i, row in enumerate(rows)]
    selection = selection._replace(rows=rows)
    linearizer = Linearizer(rows, regressors, input_scale[: sample.inputs])
    fields = fields_of(selection, input_centre)
    return Identification(
        space,
        point,
        input_scale,
        excitation,
        acting,
        *selection,
        fields,
        linearizer,
        linearizer.at(point),
        speeds,
    )


def excitation_of(sample: Sample) -> float:
    auxiliary = sample.auxiliary
    excitation = min(
        auxiliary.excitation, auxiliary.novelty(sample.inputs) if sample.sampling.degrees else 1.0
    )
    if excitation < NO_EXCITATION:
        raise KGFLError(INSEPARABLE.format(how="only", share=100 * excitation))
    return excitation


def space_about(sample: Sample, point: np.ndarray) -> Space:
    periods, logged = np.zeros(len(point)), sample.sampling.logged[: len(sample.periods)]
    periods[logged] = sample.periods[: len(logged)]
    scale = (sample.states - torch.from_numpy(point)).square().mean(0).sqrt()
    return Space(sample.names, *(tuple(values.tolist()) for values in (point, scale, periods)))


def input_spread(sample: Sample) -> tuple[Tensor, np.ndarray]:
    """The inputs' centres and scales. Zero is the natural centre of an input that swings about it."""
    u = sample.windows.u[sample.windows.first]
    return torch.where(u.mean(0).abs() < u.std(0), 0.0, u.mean(0)), u.std(0).numpy()


def select_terms(sample: Sample, given: UserDictionaries, input_centre: Tensor, sparse: bool) -> Selection:
    """From the user's dictionaries, or else from the default library or whichever variant of it fits best."""

    select = partial(selected, sample, given, input_centre)
    if given.complete:
        best = select(None)
        return best if sparse or best.acting.all() else select(None, sparse=False)
    library = default_library(sample.auxiliary, given.space, sample.sampling.logged)
    best = select(library)
    if any(given.learnable):
        return best
    crowded = best.used.sum() > 3 * len(sample.names)  # a sparse law needs no better library
    harmonic = library.harmonic(sample.windows.effective_size / 2) if crowded else None
    if harmonic and (periodic := select(harmonic)).score < best.score:
        return periodic
    for _ in range(GROWTH_ROUNDS):
        grown = library.grown(set(np.array(best.regressors.features.names)[best.used]))
        if grown is None or (richer := select(grown)).score > best.score - GROWTH_GAIN:
            break
        library, best = grown, richer
    return best


def selected(
    sample: Sample,
    given: UserDictionaries,
    input_centre: Tensor,
    library: Library | None,
    sparse: bool = True,
) -> Selection:
    features, candidates = given.candidates(library)
    regressors = Regressors(Fields(features, input_centre), sample.auxiliary)
    return Selection(library, candidates, regressors, regress_rates(regressors, candidates, sample, sparse))


def regress_rates(
    regressors: Regressors, candidates: Candidates, sample: Sample, sparse: bool
) -> list[Regression]:
    phi, theta, gamma = (terms.fixed for terms in candidates)
    anything = regressors.mask(phi | theta, gamma if sample.sampling.degrees else gamma | phi)
    rows = []
    for i, K in enumerate(state_coefficients(regressors.features).numpy()):
        following = regressors.mask(np.arange(len(K)) == i + 2)  # the rate of y is y', by definition
        rows.append(regressors.regress(K, anything if i in sample.sampling.rows else following, sparse))
    return rows


def with_gains(
    row: Regression, K: np.ndarray, selection: Selection, sample: Sample, state: int
) -> Regression:
    if state not in sample.sampling.rows:
        return row
    terms = row.terms.copy()
    terms[DRIVEN:, 0] = True
    return selection.regressors.regress(K, terms, sparse=False)


def fields_of(selection: Selection, input_centre: Tensor) -> Fields:
    library, bounds = selection.regressors.features, selection.regressors.features.bounds
    if selection.library and max(row.relative for row in selection.rows) < EXACT:
        bounds = selection.library.domain(
            np.array(library.names)[selection.used]
        )  # an exact law holds beyond the data
    features, rows = (
        kept(library, selection.used, bounds),
        np.stack([row.coefficients for row in selection.rows]),
    )
    G, J = (carried(block, library, features) for block in (rows[:, MEAN], rows[:, DRIVEN:]))
    return Fields(features, input_centre).having(G=G, J=J)


def check_inputs_act(acting: np.ndarray, names: Sequence[str], plant: Identification) -> None:
    if acting[: len(names)].all():  # a disturbance is free to have no effect
        return
    if plant.excitation < WEAK_EXCITATION:
        raise KGFLError(INSEPARABLE.format(how="almost", share=100 * plant.excitation))
    raise KGFLError(
        f"The input {names[int(acting.argmin())]} has no measurable effect on the states, "
        "so the plant is not controllable from it or there is too little excitation. Check the columns and "
        "any delay, or record again with a stronger input."
    )
