"""One run of the sampled loop on plain floats, on the learned plant or on another that the data allows."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from kgfl_torch.control.law import INVALID, Law
from kgfl_torch.control.learned_plant import data_box, holding_input, longest_step, plant_rate
from kgfl_torch.control.parts.delay import Delay
from kgfl_torch.control.runner import Runner
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.integration import Rate, advance
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.rate import has_hidden_states, scalar_rate
from kgfl_torch.model.transform import Transform

ESCAPED_BEYOND = 20  # widths of the data's box
TIME_CONSTANTS = 12  # of the slowest pole, within which a loop settles
ENDING = 0.25  # of a run: long enough to hold a peak of a swing that grows


def simulate(
    run: Runner, rate: Rate, delay: Delay, start: np.ndarray, references: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states, inputs and flags of one run, on the plant with this rate and delay."""
    law, model = run.law, run.law.model
    measured = [model.state_names.index(name) for name in law.estimator.names]
    step, reach = longest_step(model), ESCAPED_BEYOND * np.ptp(data_box(model), axis=0)
    holding = holding_input(model, model.transform.K.new_tensor(start)).detach().cpu().numpy()
    x, memory = start.tolist(), None
    inputs = [holding.clip(law.limits.low, law.limits.high).tolist()] * delay.length
    states, given = np.full(noise.shape, np.nan), np.full((len(noise), len(holding)), np.nan)
    flags = np.full(len(noise), INVALID)
    with suppress(ArithmeticError, ValueError):  # the model overflows
        for k, reference in enumerate(references):
            if not (abs(x - start) < reach).all():
                break
            states[k] = x
            given[k], flags[k], memory = run((x + noise[k])[measured], reference, memory)
            inputs = [given[k].tolist(), *inputs[: delay.length]]
            for seconds, u in delay.acting(inputs):
                x = advance(rate, x, u, seconds, step)
    return states, given, flags


def final_error(law: Law, errors: np.ndarray) -> np.ndarray:
    """The largest of the errors (..., samples, outputs) as a run ends. Angles turn the short way."""
    last, turns = errors[..., int((1 - ENDING) * errors.shape[-2]) :, :], np.array(law.outer_loop.periods)
    return abs(last - turns * (last / np.where(turns, turns, 1)).round()).max(-2)


def float_rate(model: Linearization) -> Rate:
    try:
        return scalar_rate(model)
    except KGFLError:  # a user's own module has no formula
        tensor = model.transform.K.new_tensor
        return torch.no_grad()(lambda x, u: plant_rate(model, tensor(x), tensor(u)).tolist())


def drawn_rates(model: Linearization, rng: np.random.Generator) -> Iterator[Rate]:
    """Those of one plant after another, each drawn from the model's uncertainty."""
    plant = copy.deepcopy(model)
    by_fields = model.approximate or has_hidden_states(model)
    if by_fields:  # which have no standard errors, so they get the change that the draw makes in the chains
        plant.approximate, plant.extension = False, None
        plant.signals = replace(plant.signals, output_only=False)
        fields, chains = float_rate(model), float_rate(copy.deepcopy(plant))

    def changed(drawn: Rate) -> Rate:
        return lambda x, u: [
            a + b - c for a, b, c in zip(fields(x, u), drawn(x, u), chains(x, u), strict=True)
        ]

    while True:
        plant.transform = _drawn(model, rng)
        rate = float_rate(copy.deepcopy(plant))
        yield changed(rate) if by_fields else rate


def _drawn(model: Linearization, rng: np.random.Generator) -> Transform:
    """With normal errors in the coefficients, and in each chain's zeta as a whole for any missing terms.

    Without standard errors, eta is taken to be as doubtful as zeta.
    """
    transform, changes = model.transform, model.uncertainty
    weights = transform.K.new_tensor(rng.normal(size=len(changes)))
    K, G, J = (
        values + torch.tensordot(weights, change, 1)
        for values, change in zip(transform.coefficients, (changes.K, changes.G, changes.J), strict=True)
    )
    zeta, eta = G.new_tensor(1 + model.diagnosis.model_error * rng.normal(size=(2, len(G), 1)))
    return transform.having(K=K, G=zeta * G, J=J if len(changes) else eta[..., None] * J)
