"""Builds the model sets that the search moves between, and a first predictor in each."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from numpy.linalg import matrix_power
from scipy.linalg import block_diag

from kgfl_torch.data.dataset import Dataset
from kgfl_torch.data.log import Log
from kgfl_torch.dictionaries.base import Space
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.identification.candidates import UserDictionaries, carried
from kgfl_torch.identification.library import Library, default_library
from kgfl_torch.identification.plant import Identification
from kgfl_torch.identification.sample import Sample, chain_names, resampled
from kgfl_torch.identification.timing import Tuner
from kgfl_torch.model.input_curve import InputCurve
from kgfl_torch.options import Options
from kgfl_torch.refinement.estimation import QUIETEST, estimate, estimate_noise
from kgfl_torch.refinement.input_curves import InputCurves
from kgfl_torch.refinement.prediction import Prediction, predict
from kgfl_torch.refinement.predictor import Layout, ModelSet, Predictor
from kgfl_torch.refinement.records import REACH, Records

LONGEST_STEP = 0.4  # time constants of the fastest motion, over which Runge-Kutta errs by 1e-4
MOST_SUBSTEPS = 4
WANDER = 100  # samples in which a first guess at the process noise moves a state by its spread


@dataclass(frozen=True, eq=False)
class Sets:
    """What every model of one log shares: the first estimate, the records and the user's options."""

    dataset: Dataset
    sample: Sample
    plant: Identification
    options: Options

    @property
    def first_layout(self) -> Layout:
        return Layout(self.sample.sampling.degrees, self.sample.sampling.degrees)

    def records(self, log: Log) -> Records:
        plant, sampling, angles = self.plant, self.sample.sampling, self.sample.periods > 0
        speed = max(plant.speed, *abs(np.linalg.eigvals(plant.local.A)))
        substeps = int(np.clip(np.ceil(speed * log.dt / LONGEST_STEP), 1, MOST_SUBSTEPS))
        if self.sample.step_limits is not None:
            log = log.slower_than(np.where(angles, np.inf, self.sample.step_limits))
        if plant.library:  # beyond its bounds the terms are flat, and no law could follow the log
            bounds = np.array([(-np.inf, np.inf)] * len(angles))
            bounds[: sampling.states] = np.array(plant.library.bounds)[sampling.logged]
            bounds[angles] = -np.inf, np.inf
            log = log.within(bounds.T)
        y, (low, high) = log.values[:, : sampling.states], self.dataset.clipping[:, : sampling.states]
        believed, reach = np.where((low < y) & (y < high), y, np.nan), REACH * (sampling.hold == "smooth")
        unknown = max(0, math.ceil(sampling.delay)) + reach
        return Records(log, believed, substeps, plant.speed, unknown, reach, sampling.disturbances)

    def first_estimate(self, records: Records) -> Prediction | None:
        """The sparse estimate of the Brunovsky residual, with the noise that it leaves."""
        plant, fields = self.plant, self.plant.fields
        model_set = self._set(plant.space, plant.library and plant.library.widened(), self.first_layout)
        values = model_set.zeros()
        rates, (G, J) = model_set.parts(values).rates, fields.coefficients[1:]
        physical = np.concatenate([G.numpy()[:, None], J.numpy() * plant.input_scale[:, None]], axis=1)
        rates[:] = carried(physical, fields.features, model_set.features).numpy()
        rates /= np.array(plant.space.scale)[:, None, None]
        support = (values != 0) & model_set.allowed if self.options.sparse else model_set.allowed.copy()
        start = self._start(model_set, values, support, self.sample.sampling.delay, records)
        return start and estimate_noise(start)

    def linear(self, layout: Layout, records: Records) -> Prediction | None:
        """The linear model of these chains, or of the logged states, fitted from nothing."""
        space = self.plant.space if layout == self.first_layout else self._first_space(layout)
        model_set = self._set(space, affine_library(space), layout)
        support, delay = model_set.allowed & (model_set.complexity <= 1), self.sample.sampling.delay
        delays = [delay] if layout == self.first_layout else self._doubting(delay)
        starts = [self._start(model_set, model_set.zeros(), support, each, records) for each in delays]
        return likeliest(starts)

    def relaid(self, linear: Prediction, degrees: tuple[int, ...]) -> Prediction | None:
        """A linear model with the input kept out up to other relative degrees, scaled to its states."""
        predictor, old = linear.predictor, linear.predictor.model_set
        layout = Layout(degrees, old.layout.lengths)
        places = np.concatenate(old.layout.chains)[np.argsort(np.concatenate(layout.chains))]
        spreads = np.sqrt(np.square(linear.states[~linear.records.warming]).mean(0))
        spreads[old.measured] = 1
        space = self._space(layout, (spreads * old.space.scale)[places])
        model_set, spreads = self._set(space, affine_library(space), layout), spreads[places]
        values, linear_terms = model_set.zeros(), np.append(0, 1 + places)
        rates = (
            predictor.parts.rates[places][..., linear_terms] * np.append(1, spreads) / spreads[:, None, None]
        )
        model_set.parts(values).rates[..., : 1 + len(places)] = rates
        support = model_set.allowed & (model_set.complexity <= 1)
        process = predictor.process[places] / spreads**2 * np.isin(np.arange(len(places)), model_set.forced)
        delays = [predictor.delay] if layout == old.layout else self._doubting(predictor.delay)
        starts = (self._start(model_set, values * support, support, each, linear.records) for each in delays)
        return likeliest(
            predict(replace(start.predictor, sensor=predictor.sensor, process=process), linear.records)
            for start in filter(None, starts)
        )

    def lengthened(self, linear: Prediction, output: int, modes: np.ndarray) -> Prediction | None:
        """A linear model with further modes in one chain, fitted from a start where nothing excites them."""
        old, rates, extra = linear.predictor.model_set, linear.predictor.parts.rates, len(modes)
        layout = old.layout.with_chain(output, 1, old.layout.lengths[output] + extra)
        space, n = self._first_space(layout), old.order
        A = block_diag(0, np.zeros((n, n)), modes)  # on 1, the old states and the modes
        A[1 : 1 + n, : 1 + n], A[1 + old.layout.chains[output][-1], 1 + n] = rates[:, 0, : 1 + n], 1
        T = np.eye(len(A))  # to 1 and the new states, which are the outputs' derivatives along A
        for chain, head in zip(layout.chains, old.measured, strict=True):
            for k, state in enumerate(chain):
                T[1 + state] = matrix_power(A, k)[1 + head] * old.space.scale[head] / space.scale[state]
        model_set = self._set(space, affine_library(space), layout)
        values, support = model_set.zeros(), model_set.allowed & (model_set.complexity <= 1)
        new = model_set.parts(values).rates
        new[:, 0, : len(A)] = np.linalg.solve(T.T, (T @ A).T).T[1:]
        new[:, 1:, 0] = T[1:, 1 : 1 + n] @ rates[:, 1:, 0]
        start = self._start(model_set, values * support, support, linear.predictor.delay, linear.records)
        return start and estimate(estimate_noise(start))

    def enriched(self, linear: Prediction) -> Prediction:
        """The same model, with the default library of its states to choose from."""
        predictor, old, library = linear.predictor, linear.predictor.model_set, self.plant.library
        if library and old.space != self.plant.space:
            sample = self.sample_of(predictor)
            library = default_library(sample.auxiliary, old.space, old.measured)
        model_set = self._set(old.space, library and library.widened(), old.layout)
        return predict(predictor.moved_to(model_set), linear.records) or linear

    def sample_of(self, predictor: Predictor, curve: InputCurve | None = None) -> Sample:
        """The log as windows of the predictor's states, with the filter's estimates for the hidden ones."""
        model_set, sample = predictor.model_set, self.sample
        degrees = model_set.layout.degrees + (1,) * model_set.layout.hidden
        sampling = replace(
            sample.sampling,
            states=len(degrees) or model_set.order,
            degrees=degrees,
            delay=predictor.delay,
            hold=predictor.hold,
        )
        completion = partial(self._completed, predictor, curve) if model_set.layout.hidden or curve else None
        sample = replace(sample, names=model_set.space.names, sampling=sampling, completion=completion)
        if degrees != self.sample.sampling.degrees:
            tuner = Tuner(sample.prepared(self.dataset.sample), self.options.free_timing & {"window"})
            sampling, auxiliary = tuner.tune(sampling)
            return replace(sample, sampling=sampling, auxiliary=auxiliary)
        return resampled(self.dataset, sample)

    def _doubting(self, delay: float) -> list[float]:
        """A delay that was found in other states may have stood in for a lag, or cancelled a zero."""
        return [delay, 0.0] if "delay" in self.options.free_timing and delay > 1 else [delay]

    def _completed(self, predictor: Predictor, curve: InputCurve | None, log: Log) -> Log:
        model_set, records = predictor.model_set, self.records(log)
        hidden = np.zeros((len(log.u), model_set.layout.hidden))
        if model_set.layout.hidden and (prediction := predict(replace(predictor, horizon=0), records)):
            hidden = (prediction.states[:: records.substeps] * model_set.space.scale)[:, -hidden.shape[1] :]
        u = log.u if curve is None else curve(torch.tensor(log.u)).numpy()
        return replace(log, values=np.c_[log.values, hidden], u=u)

    def _set(self, space: Space, library: Library | None, layout: Layout) -> ModelSet:
        given, u = UserDictionaries(self.options, space), self.dataset.sample.u
        features, candidates = given.candidates(library)
        curves = InputCurves(
            self.plant.fields.input_centre.numpy(), self.plant.input_scale, u.min(0), u.max(0)
        )
        return ModelSet(features, library, candidates, curves, layout, self.plant.speeds)

    def _first_space(self, layout: Layout) -> Space:
        """Each derivative is taken to be as much larger than the one before as y' is than y."""
        sampling = replace(self.sample.sampling, degrees=(2,) * len(layout.degrees))
        x = sampling.state(self.sample.prepared(self.dataset.sample).regular())
        sizes = np.array(self.plant.space.scale)[self.sample.sampling.logged]
        speeds = (np.quantile(abs(x[:, 1::2]), 0.9, axis=0) + 1e-3 * x[:, 1::2].std(0)) / sizes
        scale = np.empty(sum(layout.lengths))
        for chain, size, speed in zip(layout.chains, sizes, speeds, strict=True):
            scale[chain] = size * speed ** np.arange(len(chain))
        return self._space(layout, scale)

    def _space(self, layout: Layout, scale: np.ndarray) -> Space:
        """Each output keeps its centre and period."""
        old, heads, logged = (
            self.plant.space,
            [chain[0] for chain in layout.chains],
            self.sample.sampling.logged,
        )
        centre, periods = np.zeros((2, len(scale)))
        centre[heads], periods[heads] = np.array(old.centre)[logged], np.array(old.periods)[logged]
        names = chain_names(self.dataset.output_names, layout.degrees)
        letter = "w"
        while any(re.fullmatch(rf"{letter}\d+", name) for name in names):
            letter += "w"
        names += tuple(f"{letter}{k + 1}" for k in range(layout.hidden))
        return Space(names, *(tuple(values.tolist()) for values in (centre, scale, periods)))

    def _start(
        self, model_set: ModelSet, values: np.ndarray, support: np.ndarray, delay: float, records: Records
    ) -> Prediction | None:
        sampling, scale = self.sample.sampling, np.array(model_set.space.scale)
        rates, support = model_set.parts(values).rates, support.copy()
        for chain in model_set.layout.chains:
            for state, following in pairwise(chain):
                rates[state, 0] = 0
                rates[state, 0, [0, 1 + following]] = (
                    np.array([model_set.space.centre[following], scale[following]]) / scale[state]
                )
        values[-1] = delay
        support[-1] = "delay" in self.options.free_timing and (
            delay != 0 or model_set.layout != self.first_layout
        )
        noise = self.sample.prepared(self.dataset.sample).sensor_noise()[: sampling.states]
        process = np.zeros(model_set.order)
        process[model_set.forced] = 1 / (WANDER * self.dataset.dt)
        sensor = (noise / scale[model_set.measured]) ** 2 + QUIETEST
        return predict(Predictor(model_set, values, support, sampling.hold, sensor, process), records)


def likeliest(starts: Iterable[Prediction | None]) -> Prediction | None:
    return min(map(estimate, filter(None, starts)), key=lambda each: each.loss, default=None)


def affine_library(space: Space) -> Library:
    return Library(Hermite(1, total_degree=True).bind(space), [], [], {}, [], {}, ())
