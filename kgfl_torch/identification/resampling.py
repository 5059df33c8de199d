"""Readings of the log that only an estimate of f and g makes possible."""

import numpy as np

from kgfl_torch.data.dataset import Dataset
from kgfl_torch.identification.plant import Identification
from kgfl_torch.identification.sample import Sample, resampled
from kgfl_torch.identification.timing import CLEAN, Tuner
from kgfl_torch.options import Options

COARSE = 3e-4  # an error of the trapezoid rule that is worth removing
CLEARLY_BETTER = 0.8  # of a relative error
SHARPER = 0.7  # of the auxiliary regression's squared error. Fields that leave more would choose as it did.
DROWNED = 30  # times the trapezoid rule's error: beside a larger one, removing it changes nothing


def retimed(dataset: Dataset, sample: Sample, plant: Identification, options: Options) -> Sample | None:
    """Another hold, delay or window, if the first choice was blurred by errors that f and g remove."""
    sampling, before = sample.sampling, sample.auxiliary.own_errors.left
    left = np.array([plant.rows[row].error ** 2 for row in sampling.rows])
    if (plant.error < CLEAN and sampling.window == 1) or (left > SHARPER * before).all():
        return None
    better = Tuner(sample.prepared(dataset.sample), options.free_timing, plant.fields).tune(sampling).sampling
    return None if better == sampling else resampled(dataset, sample, sampling=better)


def quietened(dataset: Dataset, sample: Sample, options: Options) -> Sample:
    """With a window for a network. The first choice took the polynomials' error for noise that stays."""
    quiet = Tuner(sample.prepared(dataset.sample), options.free_timing).quiet(sample.sampling)
    return sample if quiet == sample.sampling else resampled(dataset, sample, sampling=quiet)


def with_midpoints(dataset: Dataset, sample: Sample, plant: Identification) -> Sample | None:
    """Simpson's rule in place of the trapezoid's, if the samples are so coarse that it may fit better."""
    sampling = sample.sampling
    plain = not sampling.degrees and sampling.hold == "held" and sampling.scheme == "trapezoid"
    if plain and trapezoid_error(plant, dataset.dt) > max(COARSE, plant.error / DROWNED):
        return resampled(dataset, sample, midpoints=plant.fields)
    return None


def trapezoid_error(plant: Identification, dt: float) -> float:
    """The rule's relative error on a sine of the plant's speed."""
    return (dt * plant.speed) ** 2 / 12
