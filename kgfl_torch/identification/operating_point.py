"""Chooses the state that the controller steers to, and that the dictionaries are centred on."""

import numpy as np

from kgfl_torch.data.dataset import Dataset
from kgfl_torch.identification.plant import Identification, identify
from kgfl_torch.identification.sample import Sample, centred
from kgfl_torch.options import Options

MARGIN = 0.1  # widths of the data, by which a point may lie beyond it and still count as inside
NEARBY = 2.0  # widths, within which an origin at rest is taken to be the target
NO_INPUT = 0.1  # standard deviations of the input


def identify_about_rest(dataset: Dataset, sample: Sample, options: Options) -> tuple[Sample, Identification]:
    """Identify the plant about the given point, or else the origin, or else an equilibrium in the data."""

    def about(point: np.ndarray) -> tuple[Sample, Identification]:
        wrapped = centred(dataset, sample, point)
        return wrapped, identify(dataset, wrapped, point, options)

    if (given := options.point(sample.names)) is not None:
        return about(given)
    low, high = sample.states.amin(0).numpy(), sample.states.amax(0).numpy()
    distance = np.maximum(low, -high) / (high - low)  # of zero, in widths of the data
    far = (distance > MARGIN) & np.isin(np.arange(len(low)), sample.sampling.logged)
    if far.any() and distance.max() < NEARBY:
        wrapped, plant = about(np.zeros(len(low)))
        if rests_unforced(plant):
            return wrapped, plant
    point = np.where(far, sample.states.median(0).values.numpy(), 0.0) if far.any() else np.zeros(len(low))
    wrapped, plant = about(point)
    rest = None if plant.local.at_rest else plant.linearizer.nearest_rest(point)
    if rest is not None and within(rest, low, high):
        return about(np.where(np.abs(rest) < 1e-9 * (high - low), 0.0, rest))
    return wrapped, plant


def rests_unforced(plant: Identification) -> bool:
    resting_input = plant.local.input + plant.fields.input_centre.numpy() / plant.input_scale
    return plant.local.at_rest and np.abs(resting_input).max() < NO_INPUT


def within(point: np.ndarray, low: np.ndarray, high: np.ndarray) -> bool:
    return bool((np.abs(point - (low + high) / 2) <= (0.5 + MARGIN) * (high - low)).all())
