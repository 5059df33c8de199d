"""Poses the paper's problem (4), or (5) for outputs alone, on the terms that the chains use."""

import copy
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from kgfl_torch.dictionaries.sum import names_of
from kgfl_torch.identification.candidates import Terms, carried, kept
from kgfl_torch.identification.plant import Identification
from kgfl_torch.identification.regressors import DRIVEN, MEAN
from kgfl_torch.model.constraints import Constraint, Instruments, Normalization, Simplicity, best_plane
from kgfl_torch.model.features import Features
from kgfl_torch.model.problem import Problem
from kgfl_torch.model.transform import Coefficients, Fields, LieForm, RowForm
from kgfl_torch.structure.chains import Chain

BEST_ROW = 1e-3  # a relative residual, below which a row gains no more weight


def pose_rows(plant: Identification, chains: list[Chain], noisy: bool) -> Problem:
    """With coefficients for every coordinate of z."""
    own = np.ones(sum(chain.degree for chain in chains), bool)
    features, K, free, first = unknowns(plant, chains, own, noisy)
    transform = RowForm(features, [chain.degree for chain in chains], plant.fields.input_centre).having(K=K)
    instruments: list[list[Constraint]] = [
        [Instruments(first[transform.rows(k)][1:])] for k in range(len(chains))
    ]
    return problem_of(plant, chains, transform, free, instruments)


def pose_lie(plant: Identification, chains: list[Chain], noisy: bool) -> Problem:
    """With coefficients for each h alone. The rest of z are its Lie derivatives along the learned drift."""
    own = np.concatenate([np.arange(chain.degree) == 0 for chain in chains])
    features, K, free, _ = unknowns(plant, chains, own, noisy)
    drift = pose_drift(plant, chains)
    fields = cast(Fields, drift.transform) if drift else plant.fields
    transform = LieForm(features, [chain.degree for chain in chains], fields).having(K=K)
    return replace(problem_of(plant, chains, transform, free, [[] for _ in chains]), drift=drift)


def pose_drift(plant: Identification, chains: list[Chain]) -> Problem | None:
    """The problem of learning f and g anew, if a learnable dictionary can do better than the fixed terms."""
    phi, theta, _ = plant.candidates
    terms = copy.deepcopy(phi if theta.learnable is None else theta)
    if terms.learnable is None:
        return None
    features = kept(plant.features, np.zeros_like(terms.fixed), (), [terms.learnable])
    fields, mask = Fields(features, plant.fields.input_centre), learnable_mask(terms, features)
    free = Coefficients(
        torch.zeros_like(fields.K, dtype=torch.bool), mask.expand_as(fields.G), mask.expand_as(fields.J)
    )
    weights = fields.K.new_tensor([1 / row.total for row in plant.rows])
    return Problem(fields, free, weights, [[] for _ in plant.rows], *first_fit(plant, chains))


def problem_of(
    plant: Identification,
    chains: list[Chain],
    transform: RowForm | LieForm,
    free: Coefficients,
    constraints: list[list[Constraint]],
) -> Problem:
    learnable, curved = transform.features.learnable, learned_coordinates(plant, chains).any()
    weights = torch.from_numpy(np.concatenate([row_weights(plant, chain, learnable) for chain in chains]))
    for chain, own in zip(chains, constraints, strict=True):
        if chain.pivots:
            own += [Simplicity(), Normalization()] if curved else [Normalization()]
    problem = Problem(transform, free, weights, constraints, *first_fit(plant, chains))
    return replace(problem, pivots={k: chain.pivots for k, chain in enumerate(chains) if chain.pivots})


def first_fit(plant: Identification, chains: list[Chain]) -> tuple[float, float]:
    return min(chain.input_map.relative for chain in chains), plant.equations


def unknowns(
    plant: Identification, chains: list[Chain], own: np.ndarray, noisy: bool
) -> tuple[Features, Tensor, Coefficients, Tensor]:
    """The features, a first K, masks of the free coefficients, and that K without its given coordinates.

    `own` marks the coordinates that have coefficients of their own.
    """
    (phi, theta, gamma), library = plant.candidates, plant.features
    position = np.concatenate([np.arange(chain.degree) for chain in chains])[own]
    given = np.concatenate([np.arange(chain.degree) < chain.fixed for chain in chains])[own]
    learned = learned_coordinates(plant, chains)
    K, learned = first_coordinates(plant, chains, learned)[own], learned[own]
    chosen = np.stack([chain.input_map.terms for chain in chains])
    G, J = chosen[:, MEAN] & theta.keeps_fixed, chosen[:, DRIVEN:] & gamma.keeps_fixed

    needed = (theta, gamma, phi) if learned.any() else (theta, gamma)
    networks = [terms.learnable for terms in needed if terms.learnable is not None]
    features = kept(library, K.any(0) | G.any(0) | J.any(axis=(0, 1)), plant.fields.features.bounds, networks)
    free = Coefficients(
        carried((K != 0) & ~given[:, None], library, features),
        carried(G, library, features) | learnable_mask(theta, features),
        carried(J, library, features) | learnable_mask(gamma, features),
    )
    if learned.any():
        free.K[learned] = learnable_mask(phi, features)
        free.K[learned, 0] = torch.from_numpy((position[learned] > 0) & plant.offset)
    if noisy:  # a constant that the data does not ask for only moves the point where the loop settles
        free.G[:, 0] = torch.from_numpy(chosen[:, MEAN, 0])
    return features, carried(K, library, features), free, carried(K * ~given[:, None], library, features)


def learned_coordinates(plant: Identification, chains: list[Chain]) -> np.ndarray:
    """Those that a network will learn. One that the data shows to be linear stays so: nothing is simpler."""
    affine = 1 + len(plant.rows)
    free = np.concatenate([np.arange(chain.degree) >= chain.fixed for chain in chains])
    curved = np.concatenate([np.logical_or.accumulate(chain.K[:, affine:].any(1)) for chain in chains])
    return free & curved & (plant.candidates.phi.learnable is not None)


def first_coordinates(plant: Identification, chains: list[Chain], learned: np.ndarray) -> np.ndarray:
    """The chains' K, with its best plane in place of each coordinate that a network will learn."""
    affine, K = 1 + len(plant.rows), np.vstack([chain.K for chain in chains])
    means = torch.from_numpy(plant.regressors.table[:, MEAN])
    planes = best_plane(means[:, :affine], torch.from_numpy(K[learned]) @ means.T)[0].numpy()
    K[learned] = 0
    K[learned, 1:affine] = planes[:, 1:]
    return K


def row_weights(plant: Identification, chain: Chain, learnable: bool) -> np.ndarray:
    """Rows that fit closely weigh more, so that a poor fit of zeta does not bend the coordinates."""
    errors = np.maximum([*chain.errors, chain.input_map.relative], BEST_ROW)
    trust = np.ones(len(errors)) if learnable else errors.min() / errors
    sizes = [plant.regressors.rate_size(row) for row in chain.K]
    return np.pad(trust, (chain.degree - len(trust), 0)) / sizes


def learnable_mask(terms: Terms, features: Features) -> Tensor:
    """A learnable dictionary's features, with 1 and the states. It is empty for a fixed one."""
    if terms.learnable is None:
        return torch.zeros(len(features.names), dtype=torch.bool)
    affine = features.names[: 1 + len(features.space.names)]
    return torch.from_numpy(np.isin(features.names, [*affine, *names_of(terms.learnable)]))
