"""Settles what the model's state is, and how a log becomes windows of it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from kgfl_torch.data.dataset import Dataset
from kgfl_torch.data.log import Log
from kgfl_torch.data.windows import Windows
from kgfl_torch.dictionaries.formula import derivative_name
from kgfl_torch.errors import KGFLError
from kgfl_torch.identification.auxiliary import AuxiliaryRegression
from kgfl_torch.identification.sampling import Sampling
from kgfl_torch.identification.timing import Tuner
from kgfl_torch.model.transform import Fields
from kgfl_torch.options import Options
from kgfl_torch.regression.criterion import EXACT

LEAP = 6.0  # times the step that nine in ten stay under


@dataclass(frozen=True, eq=False)
class Sample:
    """The dataset's sample as windows, and the rules that turn any other log into the same kind."""

    names: tuple[str, ...]  # of the model's states
    sampling: Sampling
    centres: np.ndarray  # each angle among the logged columns is wrapped about its centre
    periods: np.ndarray
    clipping: np.ndarray
    auxiliary: AuxiliaryRegression
    delay_limit: float  # of the search
    step_limits: np.ndarray | None = None  # larger steps are left out
    midpoints: Fields | None = None  # places a state between each two samples
    completion: Callable[[Log], Log] | None = None  # adds hidden states, and bends the inputs by their curves

    @property
    def windows(self) -> Windows:
        return self.auxiliary.windows

    @property
    def inputs(self) -> int:
        """How many of the columns of u a controller can set."""
        return self.windows.u.shape[1] - self.sampling.disturbances

    @property
    def states(self) -> Tensor:
        return self.auxiliary.states

    def spread(self, count: int) -> Tensor:
        """Some states from all over the data."""
        return self.states[np.linspace(0, len(self.states) - 1, min(count, len(self.states))).astype(int)]

    def prepared(self, log: Log) -> Log:
        log = log.within(self.clipping).wrapped(self.centres, self.periods)
        log = log if self.step_limits is None else log.slower_than(self.step_limits)
        return self.completion(log) if self.completion else log

    def windows_of(self, log: Log) -> Windows:
        windows = self.sampling.windows(self.prepared(log))
        return windows.halve(self.midpoints.input_map) if self.midpoints and len(windows) else windows


def choose_sampling(dataset: Dataset, options: Options) -> Sample:
    """The hold, delay and window that explain the rates best, and from outputs alone, their derivatives."""
    log, (centres, periods) = dataset.sample, angles_of(dataset)
    degrees = options.degrees(dataset.chains, len(dataset.state_names))
    further = len(dataset.output_names) - dataset.chains  # sensors that are not steered
    start = first_sampling(dataset, options, degrees or ())
    tuner = Tuner(log.within(dataset.clipping).wrapped(centres, periods), options.free_timing)
    if not dataset.state_names and (degrees is None or further):
        start = replace(start, degrees=start.degrees + tuner.degrees(start)[len(start.degrees) :])
    sampling, auxiliary = tuner.tune(start)
    names = dataset.state_names or chain_names(dataset.output_names, sampling.degrees)
    return without_escapes(
        Sample(names, sampling, centres, periods, dataset.clipping, auxiliary, tuner.limit), tuner, start
    )


def first_sampling(dataset: Dataset, options: Options, degrees: tuple[int, ...]) -> Sampling:
    """What the user has settled, and otherwise a prompt, held input and no window."""
    return Sampling(
        states=len(dataset.state_names or dataset.output_names),
        degrees=() if dataset.state_names else degrees,
        hold=options.hold or "held",
        delay=float(options.delay or 0),
        window=int(options.window or 1),
        reach=int(np.clip(dataset.sample.typical_steps // 40, 1, 6)),
        scheme=options.scheme,
        disturbances=len(dataset.disturbance_names),
    )


def chain_names(outputs: Sequence[str], degrees: Sequence[int]) -> tuple[str, ...]:
    return tuple(derivative_name(y, k) for y, r in zip(outputs, degrees, strict=True) for k in range(r))


def resampled(dataset: Dataset, sample: Sample, **changes: Any) -> Sample:
    sample = replace(sample, **changes)
    windows = sample.windows_of(dataset.sample)
    return replace(sample, auxiliary=AuxiliaryRegression(windows, sample.sampling.rows))


def centred(dataset: Dataset, sample: Sample, point: np.ndarray) -> Sample:
    """With the angles wrapped about this state, and the outputs about their values there."""
    if not sample.periods.any():
        return sample
    states, centres = sample.sampling.states, sample.centres.copy()
    centres[:states] = point[sample.sampling.logged]
    if sample.periods[states:].any():
        x = dataset.sample.wrapped(centres, sample.periods).values[:, :states]
        nearest = np.linalg.norm((x - point) / x.std(0), axis=1).argmin()
        centres[states:] = dataset.sample.values[nearest, states:]
        for output, state in copied_states(dataset):
            centres[output] = point[state]
    return resampled(dataset, sample, centres=centres)


def angles_of(dataset: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The mean direction and the period of each logged column. Both are 0 unless it is an angle."""
    periods, centres = dataset.periods.copy(), np.zeros(len(dataset.periods))
    for output, state in copied_states(dataset):
        periods[[output, state]] = periods[[output, state]].max()
    wraps = periods > 0
    phases = np.exp(2j * np.pi * dataset.sample.values[:, wraps] / periods[wraps]).mean(0)
    centres[wraps] = np.angle(phases) * periods[wraps] / (2 * np.pi)
    return centres, periods


def copied_states(dataset: Dataset) -> list[tuple[int, int]]:
    """Pairs of columns in which an output is one of the states."""
    n, columns = len(dataset.state_names), dataset.sample.values.T
    return [(k, i) for k in range(n, len(columns)) for i in range(n) if np.allclose(columns[k], columns[i])]


def without_escapes(sample: Sample, tuner: Tuner, start: Sampling) -> Sample:
    """Leave out rare, very large steps, if the rest then fits far better.

    An escaping run outruns the sample rate, and its last few steps can outweigh all the others.
    """
    noise = sample.auxiliary.own_errors.noise
    if noise < EXACT**2 or start.scheme == "forward":
        return sample
    steps = tuner.log.step_sizes()
    limits = LEAP * np.quantile(steps, 0.9, axis=0)
    if not (limits.all() and (steps > limits).any()):
        return sample
    with suppress(KGFLError):  # too little may be left
        sampling, auxiliary = replace(tuner, log=tuner.log.slower_than(limits)).tune(start)
        if auxiliary.own_errors.noise < noise / 4:
            return replace(sample, sampling=sampling, auxiliary=auxiliary, step_limits=limits)
    return sample
