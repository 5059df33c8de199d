"""A first model of the plant, x' = f + g u, about the operating point. Every later choice rests on it."""

from dataclasses import dataclass

import numpy as np
import torch

from kgfl_torch.data.windows import Windows
from kgfl_torch.dictionaries.base import Space
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.transform import Fields, state_coefficients
from kgfl_torch.selection.evidence import DRIVEN, MEAN, Evidence, Regression
from kgfl_torch.selection.library import Library, default_library
from kgfl_torch.selection.local import Linearizer
from kgfl_torch.selection.options import Options
from kgfl_torch.selection.pilot import RESOLUTION
from kgfl_torch.selection.roles import Role, Wishes, carried, kept
from kgfl_torch.selection.timing import CLEAN, Tuner
from kgfl_torch.selection.view import View

COARSE = 3e-4
GROWTH_ROUNDS = 3
NO_EXCITATION = 5e-3
INSEPARABLE = (
    "The input is {how} a function of the state (only {share:.2g} % of it varies freely), so zeta and eta "
    "cannot be told apart: there is too little excitation. Record again with a random signal added to each "
    "input."
)


@dataclass
class Terms:
    """One set of candidate terms, and the regression of each state's rate on them."""

    evidence: Evidence
    phi: Role
    theta: Role
    gamma: Role
    rows: list[Regression]

    @property
    def used(self) -> np.ndarray:
        return np.any([row.terms for row in self.rows], axis=(0, 1))

    @property
    def acting(self) -> np.ndarray:
        """Which inputs appear in any row."""
        return np.any([row.terms[DRIVEN:].any(1) for row in self.rows], axis=0)

    @property
    def error(self) -> float:
        return max(row.relative for row in self.rows)

    @property
    def score(self) -> float:
        """The rows' log errors, with a price on each term. Errors too small to trust all count alike."""
        price = 2 * self.evidence.term_cost
        return sum(np.log(row.relative**2 + RESOLUTION**2) + price * len(row.order) for row in self.rows)


class Survey:
    """The sample's windows, the candidate `terms`, the `fields` fitted with them, and their `local` model."""

    def __init__(self, view: View, options: Options, point: np.ndarray) -> None:
        self.view, self.pilot = view, view.centred_pilot(point)
        self.windows: Windows = self.pilot.windows
        self.excitation = min(self.pilot.excitation, self.pilot.novelty() if view.reading.degrees else 1.0)
        if self.excitation < NO_EXCITATION:
            raise KGFLError(INSEPARABLE.format(how="only", share=100 * self.excitation))
        periods = np.zeros(len(point))
        periods[view.logged] = view.periods[: view.reading.states]
        scale = (self.pilot.states - torch.from_numpy(point)).square().mean(0).sqrt()
        self.space = Space(view.names, *(tuple(values.tolist()) for values in (point, scale, periods)))
        u = self.windows.u[self.windows.first]
        self.input_scale = u.std(0).numpy()
        # Zero is the natural centre of an input that swings about it.
        self.input_centre = torch.where(u.mean(0).abs() < u.std(0), 0.0, u.mean(0))
        wishes = Wishes(options, self.space)
        self.terms = self._choose_terms(wishes)
        if not options.sparse and wishes.complete and not self.terms.acting.all():
            self.terms = self._fit(wishes, None, sparse=False)
        self._check_inputs_act()
        self.fields = self._fields()
        self.linearizer = Linearizer(self.terms.rows, self.terms.evidence, self.input_scale)
        self.local = self.linearizer.at(point)

    def _choose_terms(self, wishes: Wishes) -> Terms:
        library = None if wishes.complete else default_library(self.pilot, self.space, self.view.logged)
        terms = self._fit(wishes, library)
        if library is None or any(wishes.learnable):
            return terms
        crowded = terms.used.sum() > 3 * len(self.space.names)  # a sparse law needs no better library
        harmonic = library.harmonic(self.windows.independent / 2) if crowded else None
        if harmonic and (periodic := self._fit(wishes, harmonic)).score < terms.score:
            return periodic
        for _ in range(GROWTH_ROUNDS):
            library = library and library.grown(set(np.array(terms.evidence.features.names)[terms.used]))
            if library is None or (richer := self._fit(wishes, library)).score > terms.score - 0.05:
                break
            terms = richer
        return terms

    def _fit(self, wishes: Wishes, library: Library | None, sparse: bool = True) -> Terms:
        features, (phi, theta, gamma) = wishes.roles(library)
        evidence = Evidence(Fields(features, self.input_centre), self.pilot)
        driven = gamma.candidates if self.view.reading.degrees else gamma.candidates | phi.candidates
        anything = evidence.candidates(phi.candidates | theta.candidates, driven)
        rows = []
        for i, K in enumerate(state_coefficients(features).numpy()):
            following = evidence.candidates(np.arange(len(K)) == i + 2)  # the rate of y is y', by definition
            rows.append(evidence.regress(K, anything if i in self.view.reading.rows else following, sparse))
        return Terms(evidence, phi, theta, gamma, rows)

    def _fields(self) -> Fields:
        library, coefficients = (
            self.terms.evidence.features,
            np.stack([r.coefficients for r in self.terms.rows]),
        )
        fields = Fields(kept(library, self.terms.used), self.input_centre)
        fields.G.copy_(carried(coefficients[:, MEAN], library, fields.features))
        fields.J.copy_(carried(coefficients[:, DRIVEN:], library, fields.features))
        return fields

    def _check_inputs_act(self) -> None:
        acts = self.terms.acting
        if acts.all():
            return
        if self.excitation < 0.2:
            raise KGFLError(INSEPARABLE.format(how="almost", share=100 * self.excitation))
        raise KGFLError(
            f"The input {self.view.source.input_names[int(acts.argmin())]} has no measurable effect on "
            f"{', '.join(self.space.names)}, so the plant is not controllable from it or there is too little "
            "excitation. Check the columns and any delay, or record again with a stronger input."
        )


def survey_plant(view: View, options: Options) -> Survey:
    return with_midpoints(retimed(first_survey(view, options), options), options)


def retimed(survey: Survey, options: Options) -> Survey:
    """Choose the reading again if the first choice was blurred by errors that the survey has removed."""
    view, errors = survey.view, survey.pilot.own_errors
    left = np.array([survey.terms.rows[row].error ** 2 for row in view.reading.rows])
    if (survey.terms.error < CLEAN and view.reading.window == 1) or (left > 0.7 * errors.left).all():
        return survey
    reading = Tuner(view.sample, options.free_timing, survey.fields).tune(view.reading).reading
    if reading == view.reading:
        return survey
    return Survey(view.changed(reading=reading), options, np.array(survey.space.centre))


def with_midpoints(survey: Survey, options: Options) -> Survey:
    """Survey again with Simpson's rule, if the samples are so coarse that it may fit better."""
    view, reading = survey.view, survey.view.reading
    trapezoid_error = (view.source.dt * survey.linearizer.speeds.max()) ** 2 / 12
    plain = not reading.degrees and reading.hold == "held" and reading.scheme == "trapezoid"
    if not (plain and trapezoid_error > max(COARSE, survey.terms.error / 30)):
        return survey
    finer = Survey(view.changed(guide=survey.fields), options, np.array(survey.space.centre))
    return finer if finer.terms.error < 0.8 * survey.terms.error else survey


def first_survey(view: View, options: Options) -> Survey:
    """Survey about the operating point. By default that is the origin, or an equilibrium in the data."""
    if (point := options.point(view.names)) is not None:
        return Survey(view, options, point)
    x = view.pilot.states
    low, high, origin = x.amin(0).numpy(), x.amax(0).numpy(), np.zeros(x.shape[1])
    distance = np.maximum(low, -high) / (high - low)  # of zero, in widths of the data
    far = (distance > 0.1) & np.isin(np.arange(len(low)), view.logged)
    if far.any() and distance.max() < 2:
        survey = Survey(view, options, origin)
        resting_input = survey.local.input + survey.input_centre.numpy() / survey.input_scale
        if survey.local.at_rest and np.abs(resting_input).max() < 0.1:
            return survey
    point = np.where(far, x.median(0).values.numpy(), 0.0) if far.any() else origin
    survey = Survey(view, options, point)
    rest = None if survey.local.at_rest else survey.linearizer.nearest_rest(point)
    if rest is not None and (np.abs(rest - (low + high) / 2) < 0.6 * (high - low)).all():
        return Survey(view, options, np.where(np.abs(rest) < 1e-9 * (high - low), 0.0, rest))
    return survey
