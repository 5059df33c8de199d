"""A first model of the plant, x' = f + g u, about the operating point. Every later choice rests on it."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from kgfl_torch.data.windows import Windows
from kgfl_torch.dictionaries.base import Dictionary, Space
from kgfl_torch.dictionaries.custom import as_dictionary
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.dictionaries.sum import Sum
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.features import Features
from kgfl_torch.model.transform import Fields, state_coefficients
from kgfl_torch.selection.evidence import DRIVEN, MEAN, Evidence, Regression
from kgfl_torch.selection.library import default_library
from kgfl_torch.selection.local import Linearizer, LocalModel
from kgfl_torch.selection.options import Options
from kgfl_torch.selection.pilot import Errors, Pilot
from kgfl_torch.selection.timing import measured_rows
from kgfl_torch.selection.view import View

NO_EXCITATION = 5e-3
INSEPARABLE = (
    "The input is {how} a function of the state (only {share:.2g} % of it varies freely), so zeta and eta "
    "cannot be told apart: there is too little excitation. Record again with a random signal added to each input."
)


class Role(NamedTuple):
    """One of phi, theta and gamma. While terms are chosen, the default library stands in for a learnable one."""

    candidates: np.ndarray  # a mask on the survey's features
    learnable: Dictionary | None


@dataclass
class Survey:
    windows: Windows  # of the sample
    errors: Errors
    excitation: float
    evidence: Evidence
    phi: Role
    theta: Role
    gamma: Role
    rows: list[Regression]  # of each state's rate
    fields: Fields
    input_scale: np.ndarray
    linearizer: Linearizer
    local: LocalModel  # at the operating point

    @property
    def space(self) -> Space:
        return self.evidence.features.space


def survey_plant(view: View, options: Options) -> Survey:
    """Survey about the given operating point. By default that is the origin, or an equilibrium in the data."""
    if (point := options.point(view.names)) is not None:
        return survey_at(view, options, point)
    x = view.reading.state(view.sample) if not view.reading.degrees else states_of(view.windows(view.sample))
    low, high = x.T.copy().min(1), x.T.copy().max(1)
    distance = np.maximum(low, -high) / (high - low)  # of zero, in widths of the data
    far = (distance > 0.1) & np.isin(np.arange(len(low)), view.logged)
    if far.any() and distance.max() < 2:
        survey = survey_at(view, options, np.zeros(len(low)))
        resting_input = survey.local.input + survey.fields.input_centre.numpy() / survey.input_scale
        if survey.local.at_rest and np.abs(resting_input).max() < 0.1:
            return survey
    point = np.where(far, np.median(x, axis=0), 0.0) if far.any() else np.zeros(len(low))
    survey = survey_at(view, options, point)
    rest = None if survey.local.at_rest else survey.linearizer.nearest_rest(point)
    if rest is not None and (np.abs(rest - (low + high) / 2) < 0.6 * (high - low)).all():
        return survey_at(view, options, np.where(np.abs(rest) < 1e-9 * (high - low), 0.0, rest))
    return survey


def survey_at(view: View, options: Options, point: np.ndarray) -> Survey:
    view.centre_on(point)
    windows = view.windows(view.source.sample)
    pilot = Pilot(windows, measured_rows(view.reading))
    errors, excitation = pilot.errors(), pilot.excitation()
    if excitation < NO_EXCITATION:
        raise KGFLError(INSEPARABLE.format(how="only", share=100 * excitation))
    n, u = len(point), windows.u[windows.first]
    periods = np.zeros(n)
    periods[view.logged] = view.periods[: view.reading.states]
    scale = np.sqrt(np.mean((states_of(windows) - point) ** 2, axis=0))
    space = Space(view.names, *(tuple(values.tolist()) for values in (point, scale, periods)))
    velocities = np.setdiff1d(np.arange(n), view.logged if view.reading.degrees else []).tolist()
    features, (phi, theta, gamma) = candidates(options, pilot, space, velocities)
    # Zero is the natural centre of an input that swings about it.
    input_centre = torch.where(u.mean(0).abs() < u.std(0), 0.0, u.mean(0))
    share = np.sqrt(((errors.undriven - errors.left).clip(0) / errors.total).max())
    evidence = Evidence(Fields(features, input_centre), windows, float(share))
    everything = phi.candidates | theta.candidates
    mask = evidence.candidates(
        everything, gamma.candidates if view.reading.degrees else phi.candidates | gamma.candidates
    )
    rows = [
        evidence.regress(
            K, mask if i in measured_rows(view.reading) else evidence.candidates(np.arange(len(K)) == i + 2)
        )
        for i, K in enumerate(state_coefficients(features).numpy())
    ]
    check_inputs_act(rows, view, excitation)
    linearizer = Linearizer(rows, evidence, u.std(0).numpy())
    fields = fitted_fields(features, rows, input_centre)
    return Survey(
        windows,
        errors,
        excitation,
        evidence,
        phi,
        theta,
        gamma,
        rows,
        fields,
        u.std(0).numpy(),
        linearizer,
        linearizer.at(point),
    )


def states_of(windows: Windows) -> np.ndarray:
    """The state at the middle of each window. Those near a break may be spoilt by a stencil."""
    return windows.x[windows.first + windows.length // 2].numpy()


def candidates(
    options: Options, pilot: Pilot, space: Space, velocities: list[int]
) -> tuple[Features, list[Role]]:
    """All the fixed terms that may be chosen, and which of them each of phi, theta and gamma may use."""
    own = copy.deepcopy([options.dictionary, options.phi, options.theta, options.gamma])
    wrapped = {id(module): as_dictionary(module) for module in own if module is not None}
    shared, *specific = (wrapped.get(id(module)) for module in own)
    chosen = [shared if module is None else module for module in specific]
    with torch.random.fork_rng([]):
        torch.manual_seed(options.seed)
        Sum(module for module in chosen if module is not None).bind(space)
    learnable = [
        d if d is not None and any(p.requires_grad for p in d.parameters()) else None for d in chosen
    ]
    fixed = [None if learns is not None else d for d, learns in zip(chosen, learnable, strict=True)]
    if None in fixed:
        smooth, rough = default_library(pilot, space, velocities)
        fixed = [
            default if d is None else d for d, default in zip(fixed, (smooth, rough, smooth), strict=True)
        ]
    affine = Hermite(1, total_degree=True)
    library = Sum([affine, *(d for d in fixed if d is not None)]).bind(space)
    roles = []
    for index, (d, learns) in enumerate(zip(fixed, learnable, strict=True)):
        # z needs the states to be invertible. A theta or gamma given by name is taken at its word.
        extra = affine.names if index == 0 or specific[index] is None else ("1",)
        roles.append(Role(np.isin(library.names, [*library.names_from(d), *extra]), learns))
    return Features(library), roles


def kept(features: Features, mask: np.ndarray, extra: Iterable[Dictionary] = ()) -> Features:
    """1, the states and the masked terms, followed by any extra dictionaries."""
    names = np.array(features.names)[mask | (np.arange(len(mask)) <= len(features.space.names))]
    return Features(Sum([features.dictionary.keeping(set(names)), *extra]).bind(features.space))


def carried(values: np.ndarray, old: Features, new: Features) -> torch.Tensor:
    """Coefficients or masks (..., old terms), laid out for the new terms."""
    position = {name: k for k, name in enumerate(old.names)}
    padded = np.concatenate([values, np.zeros_like(values[..., :1])], axis=-1)
    return torch.from_numpy(padded[..., [position.get(name, -1) for name in new.names]].copy())


def fitted_fields(library: Features, rows: list[Regression], input_centre: torch.Tensor) -> Fields:
    coefficients = np.stack([row.coefficients for row in rows])
    fields = Fields(kept(library, coefficients.any(axis=(0, 1))), input_centre)
    fields.G.copy_(carried(coefficients[:, MEAN], library, fields.features))
    fields.J.copy_(carried(coefficients[:, DRIVEN:], library, fields.features))
    return fields


def check_inputs_act(rows: list[Regression], view: View, excitation: float) -> None:
    acts = np.any([row.terms[DRIVEN:].any(1) for row in rows], axis=0)
    if acts.all():
        return
    if excitation < 0.2:
        raise KGFLError(INSEPARABLE.format(how="almost", share=100 * excitation))
    raise KGFLError(
        f"The input {view.source.input_names[int(acts.argmin())]} has no measurable effect on "
        f"{', '.join(view.names)}, so the plant is not controllable from it or there is too little excitation. "
        "Check the columns and any delay, or record again with a stronger input."
    )
