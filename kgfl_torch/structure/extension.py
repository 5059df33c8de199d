"""Finds the integrators that make eta regular: the algorithm of Descusse and Moog, on the learned fields."""

from dataclasses import replace

import numpy as np
import torch

from kgfl_torch.identification.plant import Identification
from kgfl_torch.identification.sample import Sample
from kgfl_torch.model.extension import Extension
from kgfl_torch.model.program import Program
from kgfl_torch.model.transform import RowForm

STATES = 200
NEGLIGIBLE = 0.03  # of a rate, or of eta with rows of size 1: as much as a fitted gain may be off
INVOLVED = 0.05  # a row's share in a dependence among eta's rows
USUAL = 0.2  # of eta's usual distance from singular


def choose_extension(sample: Sample, plant: Identification, outputs: RowForm) -> Extension | None:
    """None if eta is regular already, or if no integrators on a constant mix of the inputs make it so."""
    generator, (n, m) = np.random.default_rng(0), (len(plant.rows), sample.inputs)
    x = sample.spread(STATES).numpy()
    u = generator.choice(sample.windows.u[sample.windows.first, :m].numpy(), len(x))
    speed, mixing = float(plant.linearizer.speeds.mean()), np.diag(u.std(0))
    counts, may_mix = np.zeros(m, int), True
    while counts.sum() <= n:
        ones = (1,) * len(outputs.degrees)
        trial = Extension(
            tuple(u.mean(0).tolist()), tuple(map(tuple, mixing.tolist())), tuple(counts.tolist()), speed, ones
        )
        held = generator.normal(size=(len(x), counts.sum()))
        s = np.linalg.solve(mixing, (u - u.mean(0)).T).T
        held[:, [own[0] for own in trial.places if own]] = s[:, counts > 0]
        states = np.c_[x, held]
        if (found := with_degrees(trial, plant, outputs, states)) is None:
            return None
        eta = firm_input_map(found, plant, outputs, states)[1]
        sizes = gain_sizes(eta, integrated=counts > 0)
        if not (early := dependent_rows(eta / sizes)).size:
            return started(found, plant, outputs, eta / sizes, sizes) if counts.any() else None
        acting = np.sqrt(np.square(early).sum(1).mean(0)) > NEGLIGIBLE
        if acting.sum() == rank(early):
            counts, may_mix = counts + acting, False
        elif may_mix:  # several inputs may act as one, as rotors do through the sum of their thrusts
            directions = np.linalg.svd(early[..., acting].reshape(-1, acting.sum()), full_matrices=False)[2]
            mixing[:, acting], may_mix = mixing[:, acting] @ directions.T, False
        else:
            break
    return None


def with_degrees(
    extension: Extension, plant: Identification, outputs: RowForm, states: np.ndarray
) -> Extension | None:
    """With each chain as long as it takes for some w to appear. None if the states do not suffice."""
    while sum(extension.degrees) <= states.shape[1]:
        zeta, eta = firm_input_map(extension, plant, outputs, states)
        absent = root_mean_square(eta) <= NEGLIGIBLE * root_mean_square(zeta[..., None])
        if not absent.any():
            return extension
        extension = replace(extension, degrees=tuple((extension.degrees + absent).tolist()))
    return None


def firm_input_map(
    extension: Extension, plant: Identification, outputs: RowForm, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Without the inputs whose gains all vanish at the operating point, since no law could rest on them."""
    resting = states.copy()
    resting[:, : len(plant.rows)] = plant.operating_point
    zeta, eta = input_map(extension, plant, outputs, np.r_[states, resting])
    (zeta, _), (eta, at_rest) = np.split(zeta, 2), np.split(eta, 2)
    return zeta, eta * (np.square(at_rest).mean(0) > NEGLIGIBLE**2 * np.square(eta).mean(0)).any(0)


def input_map(
    extension: Extension, plant: Identification, outputs: RowForm, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """zeta (states, chains) and eta (states, chains, m) of the extended plant."""
    program, m = Program(), len(extension.start)
    state = program.inputs(states.shape[1])
    y = outputs.symbolic(state[: len(plant.rows)], program)[0]
    _, zeta, eta = extension.chains(plant.fields, y, state, program)
    entries = [value for offset, row in zip(zeta, eta, strict=True) for value in (offset, *row[:m])]
    values = program.on_tensors(state, entries)(torch.from_numpy(states)).nan_to_num(0.0, 0.0, 0.0)
    table = values.unflatten(1, (len(zeta), -1)).numpy()
    return table[..., 0], table[..., 1:]


def root_mean_square(eta: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(eta).sum(2).mean(0))


def gain_sizes(eta: np.ndarray, integrated: np.ndarray) -> np.ndarray:
    """Scales that give the rows size 1. The data sets no size for an integrated w, so eta does."""
    shares = np.sqrt(np.square(eta).mean(0)) / root_mean_square(eta)[:, None]
    columns = np.where(integrated & shares.any(0), shares.max(0), 1)
    return np.outer(root_mean_square(eta / columns), columns)


def rank(eta: np.ndarray) -> int:
    """At most of the states."""
    return int((np.median(np.linalg.svd(eta, compute_uv=False), axis=0) > NEGLIGIBLE).sum())


def dependent_rows(eta: np.ndarray) -> np.ndarray:
    null = np.linalg.svd(eta)[0][..., rank(eta) :]
    return eta[:, np.square(null).sum(2).mean(0) > INVOLVED]


def started(
    extension: Extension, plant: Identification, outputs: RowForm, eta: np.ndarray, sizes: np.ndarray
) -> Extension:
    """From the input that holds the plant, as in a hover, or in motion if it cannot steer at rest."""
    m, mean = len(extension.start), np.array(extension.start)
    holding = plant.fields.input_centre[:m].numpy() + plant.local.input * plant.linearizer.input_scale
    brisk = mean + np.array(extension.mixing) @ (np.array(extension.integrators) > 0)
    state = np.pad(plant.operating_point, (0, sum(extension.integrators)))[None]
    usual = np.median(np.linalg.svd(eta, compute_uv=False)[:, -1])
    for start in [holding] * plant.local.at_rest + [mean, brisk]:
        extension = replace(extension, start=tuple(start.tolist()))
        here = input_map(extension, plant, outputs, state)[1][0] / sizes
        if np.linalg.svd(here, compute_uv=False)[-1] > USUAL * usual:
            break
    return extension
