"""Chooses the state that the controller steers to: an equilibrium in the data, the origin if it can."""

import numpy as np
import torch
from torch import Tensor

from kgfl_torch.data.dataset import Dataset
from kgfl_torch.identification.library import RARE
from kgfl_torch.identification.local import Linearizer
from kgfl_torch.identification.plant import Identification, identify
from kgfl_torch.identification.sample import Sample, centred
from kgfl_torch.options import Options

STARTS = 7  # states from which an equilibrium is sought, if none is near the first guess
EDGE = 0.02  # of the data's width: a plant that leaves rest to one side only has it on the edge, or just past
ROUNDING = 1e-9  # of the data's width


def identify_about_rest(dataset: Dataset, sample: Sample, options: Options) -> tuple[Sample, Identification]:
    """Identify the plant about the given point, or else about an equilibrium."""

    def about(point: np.ndarray) -> tuple[Sample, Identification]:
        wrapped = centred(dataset, sample, point)
        return wrapped, identify(wrapped, point, options)

    if (given := options.point(sample.names)) is not None:
        return about(given)
    guess = first_guess(sample)
    wrapped, plant = about(guess)
    rest = rest_near(guess, plant.linearizer, wrapped.states)
    return (wrapped, plant) if rest is guess else about(rest)


def first_guess(sample: Sample) -> np.ndarray:
    """Zero for each derivative and each state that crosses it, and the median for the others."""
    x = sample.states.numpy()
    low, high = np.quantile(x, [RARE, 1 - RARE], axis=0)
    one_sided = (low >= 0) | (high <= 0)
    return np.where(one_sided & np.isin(np.arange(x.shape[1]), sample.sampling.logged), np.median(x, 0), 0.0)


def rest_near(guess: np.ndarray, linearizer: Linearizer, states: Tensor) -> np.ndarray:
    """The guess if it is at rest or if nothing in the data is, and otherwise an equilibrium in the data."""
    if linearizer.at(guess).at_rest:
        return guess
    low, high = np.minimum(states.amin(0).numpy(), guess), np.maximum(states.amax(0).numpy(), guess)
    typical = states[torch.linspace(0, len(states) - 1, STARTS).long()].numpy()
    for start in (guess, states.median(0).values.numpy(), *typical):
        rest = linearizer.nearest_rest(start)
        if rest is not None and (abs(rest - rest.clip(low, high)) <= EDGE * (high - low)).all():
            return np.where(np.abs(rest) < ROUNDING * (high - low), 0.0, rest)
    return guess
