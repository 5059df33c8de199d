"""Turns data and options into the least-squares problem that a solver minimises."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from kgfl_torch.data.source import Source
from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.dictionaries.sum import names_of
from kgfl_torch.model.features import Features
from kgfl_torch.model.problem import Coefficients, Problem, best_plane
from kgfl_torch.model.transform import Fields, Transform
from kgfl_torch.selection.chains import Chain, build_chains
from kgfl_torch.selection.evidence import DRIVEN, MEAN
from kgfl_torch.selection.options import Options
from kgfl_torch.selection.roles import Role, carried, kept
from kgfl_torch.selection.survey import Survey, survey_plant
from kgfl_torch.selection.view import View, choose_view

OPENBLAS = ThreadpoolController().select(internal_api="openblas")
SIMPLICITY = 3e-3


@dataclass
class Plan:
    """`drift` is the problem of learning f and g anew, which a learnable D(x) needs."""

    view: View
    survey: Survey
    chains: list[Chain]
    problem: Problem
    drift: Problem | None


def make_plan(data: Trajectories | Sequence[Trajectories], options: Options) -> Plan:
    # The choices are many small solves, in which NumPy's, SciPy's and torch's threads fight for cores.
    with OPENBLAS.limit(limits=1):
        survey = survey_plant(choose_view(Source(data), options), options)
        view = survey.view
        chains = build_chains(survey, view, options)
    lie = options.form == "lie" and not view.reading.degrees
    drift = drift_problem(survey) if lie else None
    fields = cast(Fields, drift.transform) if drift else survey.fields
    return Plan(view, survey, chains, chain_problem(survey, chains, fields if lie else None), drift)


def chain_problem(survey: Survey, chains: list[Chain], drift: Fields | None) -> Problem:
    terms, library = survey.terms, survey.terms.evidence.features
    K, given, learned = first_coordinates(survey, chains)
    heads = np.concatenate([np.arange(len(chain.K)) == 0 for chain in chains])
    rows = heads | (drift is None)  # the coordinates that have coefficients of their own
    chosen = np.stack([chain.input_map.terms for chain in chains])
    theta = chosen[:, MEAN] & (terms.theta.learnable is None)
    gamma = chosen[:, DRIVEN:] & (terms.gamma.learnable is None)

    roles = [terms.theta, terms.gamma, *([terms.phi] if learned[rows].any() else [])]
    networks = [role.learnable for role in roles if role.learnable is not None]
    features = kept(library, K[rows].any(0) | theta.any(0) | gamma.any(axis=(0, 1)), networks)
    transform = Transform(features, [len(chain.K) for chain in chains], survey.input_centre, drift)
    transform.K.copy_(carried(K[rows], library, features))

    free = Coefficients(
        carried(((K != 0) & ~given[:, None])[rows], library, features),
        carried(theta, library, features) | terms_of(terms.theta, features),
        carried(gamma, library, features) | terms_of(terms.gamma, features),
    )
    if learned[rows].any():
        free.K[learned[rows]] = terms_of(terms.phi, features)
        free.K[learned[rows], 0] = torch.from_numpy(~heads[rows & learned] & (not survey.local.at_rest))
    if survey.windows.length > 1:
        # Under noise, a constant that the data does not ask for only moves the point where the loop settles.
        free.G[:, 0] = torch.from_numpy(chosen[:, MEAN, 0])

    weights = np.concatenate([row_weights(survey, chain, features.learnable) for chain in chains])
    probes = carried(K * ~given[:, None] * (drift is None), library, features)
    pivots = [chain.pivots for chain in chains]
    return Problem(transform, free, torch.from_numpy(weights), pivots, probes, SIMPLICITY * learned.any())


def first_coordinates(survey: Survey, chains: list[Chain]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """K to start from, and masks of the coordinates that are given and of those that a network will learn."""
    affine, K = 1 + len(survey.space.names), np.vstack([chain.K for chain in chains])
    given = np.concatenate([np.arange(len(chain.K)) < chain.fixed for chain in chains])
    # A coordinate that the data shows to be linear stays so: nothing that a network learns is simpler.
    curved = np.concatenate([np.logical_or.accumulate(chain.K[:, affine:].any(1)) for chain in chains])
    learned = ~given & curved & (survey.terms.phi.learnable is not None)
    means = torch.from_numpy(survey.terms.evidence.table[:, MEAN])
    planes = best_plane(means[:, :affine], torch.from_numpy(K[learned]) @ means.T)[0].numpy()
    K[learned] = 0
    K[learned, 1:affine] = planes[:, 1:]
    return K, given, learned


def row_weights(survey: Survey, chain: Chain, learnable: bool) -> np.ndarray:
    """Rows that fit closely weigh more, so that a poor fit of zeta does not bend the coordinates."""
    errors = np.maximum([*chain.errors, chain.input_map.relative], 1e-3)
    trust = np.ones(len(errors)) if learnable else errors.min() / errors
    sizes = [survey.terms.evidence.rate_size(row) for row in chain.K]
    return np.pad(trust, (len(chain.K) - len(trust), 0)) / sizes


def terms_of(role: Role, features: Features) -> Tensor:
    """A mask of a learnable dictionary's features, with 1 and the states. It is empty for a fixed one."""
    if role.learnable is None:
        return torch.zeros(len(features.names), dtype=torch.bool)
    affine = features.names[: 1 + len(features.space.names)]
    return torch.from_numpy(np.isin(features.names, [*affine, *names_of(role.learnable)]))


def drift_problem(survey: Survey) -> Problem | None:
    role = copy.deepcopy(
        next((r for r in (survey.terms.theta, survey.terms.phi) if r.learnable is not None), survey.terms.phi)
    )
    if role.learnable is None:
        return None
    features = kept(survey.terms.evidence.features, np.zeros_like(role.candidates), [role.learnable])
    fields, terms = Fields(features, survey.input_centre), terms_of(role, features)
    free = Coefficients(
        torch.zeros_like(fields.K, dtype=torch.bool), terms.expand_as(fields.G), terms.expand_as(fields.J)
    )
    weights = fields.K.new_tensor([1 / row.total for row in survey.terms.rows])
    return Problem(fields, free, weights, [[] for _ in survey.terms.rows], torch.zeros_like(fields.K))
