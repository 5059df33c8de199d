"""How to read the log of a mechanism: the window, and the inputs' hold and delay.

The auxiliary regression's error on a mechanism is mostly its own, so it cannot choose these as usual.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from kgfl_torch.data.dataset import Dataset
from kgfl_torch.data.log import FOLDS, Log
from kgfl_torch.data.windows import Windows, noise_gain
from kgfl_torch.identification.auxiliary import AuxiliaryRegression
from kgfl_torch.identification.joints import Joints
from kgfl_torch.identification.sample import Sample, angles_of, chain_names, first_sampling
from kgfl_torch.identification.sampling import Sampling
from kgfl_torch.identification.timing import WINDOWS, Tuner
from kgfl_torch.model.transform import Fields
from kgfl_torch.options import Options

FEWEST_WINDOWS = 100  # independent ones, for the 25 or so numbers that each joint has
TRAVEL = 0.2  # of their spreads, by which the joints move in a window. Its mean state still stands for it.
QUIET = 0.05  # noise in the accelerations, which makes the inertias too small by its square

Response = Callable[[Windows], np.ndarray]  # what the inputs are to explain, (joints, windows)


class LinearResponse(AuxiliaryRegression):
    """Regresses a response on the states and the inputs themselves."""

    def __init__(self, response: Response, windows: Windows, rows: list[int], fields: Fields | None) -> None:
        self.windows, self.gamma = windows, torch.ones_like(windows.x[:, :1])
        self.theta = windows.mean(torch.cat([self.gamma, windows.x - windows.x.mean(0)], dim=1))
        self.rates = torch.from_numpy(response(windows)).T
        self.excitation = 1.0


def sample_of_joints(dataset: Dataset, options: Options) -> tuple[Sample, Joints] | None:
    """The log in windows that are long and quiet, if its states are positions and their speeds."""
    centres, periods = angles_of(dataset)
    log, found = dataset.sample.within(dataset.clipping).wrapped(centres, periods), None
    start = first_sampling(dataset, options, (2,) * dataset.chains)
    noise, order = log.sensor_noise(), max(start.degrees, default=1)
    for length in [start.window] if options.window else WINDOWS:
        sampling = replace(start, window=length)
        windows = sampling.windows(log)
        folds = np.bincount(windows.fold.numpy() + 1, minlength=FOLDS + 1)[1:]
        if windows.effective_size < FEWEST_WINDOWS or not folds.all() or length > log.typical_steps:
            break
        if joints := Joints.of(windows):
            found = sampling, joints
            sensors = noise[: len(joints.speeds)] if start.degrees else noise[joints.speeds]
            shaking = sensors * noise_gain(length, order) ** 0.5 / log.dt**order
            quiet = shaking < QUIET * own_spreads(windows.rate(windows.x[:, joints.speeds]).numpy())
            if quiet.all() and joints.pace * length * log.dt > TRAVEL:
                break
    if found is None:
        return None
    sampling, joints = found
    sampling = timed(log, sampling, options, lambda windows: joints.mean_motion(windows)[2])
    names = dataset.state_names or chain_names(dataset.output_names, sampling.degrees)
    auxiliary = AuxiliaryRegression(sampling.windows(log), sampling.rows)
    limit = Tuner(log, options.free_timing).limit
    return Sample(names, sampling, centres, periods, dataset.clipping, auxiliary, limit), joints


def own_spreads(columns: np.ndarray) -> np.ndarray:
    """Of what the other columns leave of each. Joints accelerate together, and only this tells them apart."""
    return columns.std(0) / np.linalg.pinv(np.corrcoef(columns.T)).diagonal() ** 0.5


def timed(log: Log, sampling: Sampling, options: Options, response: Response) -> Sampling:
    """With the hold and the delay under which the inputs explain the response best."""
    tuner = Tuner(log, options.free_timing - {"window"}, regression=partial(LinearResponse, response))
    return tuner.timing(sampling)
