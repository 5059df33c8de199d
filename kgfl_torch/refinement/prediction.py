"""A predictor run over a log: its errors, their likelihood, and how they move with its parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kgfl_torch.identification.timing import LONGEST_DELAY
from kgfl_torch.refinement import kalman
from kgfl_torch.refinement.predictor import Layout, Predictor
from kgfl_torch.refinement.records import Records, step_means
from kgfl_torch.regression.criterion import capped_size
from kgfl_torch.regression.least_squares import r_factor
from kgfl_torch.regression.sample_size import effective_sizes

DELAY_STEP = 0.25  # samples on each side, for the slope by the delay
NUDGE = 1e-7
WILDEST = 1e100  # response to a push. The squares of larger ones overflow.


class Smoothed(NamedTuple):
    rate_slopes: np.ndarray  # the likelihood's slope by each rate at each step
    jacobian_slopes: np.ndarray  # and by the rates' Jacobian
    power_ratios: np.ndarray  # the power of each sensor's and each rate's noise, over the expected


@dataclass(frozen=True, eq=False)
class Prediction:
    predictor: Predictor
    records: Records
    seen: kalman.Observations
    track: kalman.Track

    @property
    def layout(self) -> Layout:
        return self.predictor.model_set.layout

    @cached_property
    def innovations(self) -> np.ndarray:
        """Standardised, and fold after fold."""
        return self.track.innovations.ravel()[self.records.believed]

    def at(self, values: np.ndarray, support: np.ndarray | None = None) -> "Prediction | None":
        """With other parameters. No plant answers before it is asked, or later than a run can show."""
        predictor, values = self.predictor, values.copy()
        values[-1] = np.clip(
            values[-1],
            min(predictor.delay, 0),
            max(predictor.delay, self.records.log.typical_steps * LONGEST_DELAY),
        )
        support = predictor.support if support is None else support
        moved = replace(predictor, values=values, support=support)
        return predict(moved, self.records) if np.isfinite(values).all() else None

    @cached_property
    def variances(self) -> np.ndarray:
        """The typical variance that the filter expects of each sensor's innovations."""
        return np.array([np.median(weights[weights > 0]) ** -2 for weights in self.track.weights.T])

    @cached_property
    def misfit(self) -> float:
        """The share of the innovations' variance that is not the sensors' own noise."""
        if self.predictor.simulates:
            return 1.0
        # Midway through a run, its first state is still in doubt, as in a polynomial's forecast.
        depth = self.predictor.model_set.order / len(self.variances)
        start_up = 1 + 2 * depth**2 / (1 + self.records.log.typical_steps / self.records.stride)
        return max(0.0, float(1 - start_up * (self.predictor.sensor / self.variances).mean()))

    @cached_property
    def log_spread(self) -> float:
        """The mean logarithm of the innovations' expected variances, in the sensors' own units."""
        model_set = self.predictor.model_set
        weights = self.track.weights / np.array(model_set.space.scale)[model_set.measured]
        return float(-2 * np.log(weights[weights > 0]).mean())

    @cached_property
    def level(self) -> float:
        """The innovations' mean square, which is 1 if the noise has the size that the predictor expects."""
        return float(np.square(self.track.innovations).sum() / np.count_nonzero(self.track.weights))

    @cached_property
    def loss(self) -> float:
        """-2 log likelihood for each reading, less a constant: about the logarithm of the squared error."""
        return self.log_spread + self.level - 1

    @cached_property
    def effective_size(self) -> float:
        """How many independent readings the innovations are worth."""
        errors = self.track.innovations[self.records.used]
        size = np.count_nonzero(self.track.weights) * effective_sizes(errors).mean() / len(errors)
        return float(min(size, len(self.innovations)))

    @cached_property
    def speed(self) -> float:
        """Of the model's fastest mode, in radians a sample."""
        return float(abs(np.log(np.linalg.eigvals(self._transition) + 1e-300j)).max() * self.records.substeps)

    @cached_property
    def _transition(self) -> np.ndarray:
        n = self.predictor.model_set.order
        return self.track.transitions[self.records.steps > 0, :n, :n].mean(0)

    @property
    def wander(self) -> np.ndarray:
        """The spectral density, at the plant's own speed, by which the process noise moves each sensor."""
        A, h = self._transition, self.records.log.dt / self.records.substeps
        responses = h * np.linalg.inv(np.exp(1j * self.records.speed * h) * np.eye(len(A)) - A)
        return abs(responses[self.seen.measured]) ** 2 @ self.rate_noise

    @property
    def visits(self) -> float:
        """Each sensor sees a new state in each run, and after each time constant.

        A free run's error follows the slow motion, however fast the model's other modes are.
        """
        log, (samples, sensors) = self.records.log, self.records.y.shape
        speed = max(self.records.speed * log.dt, 0.0 if self.predictor.simulates else self.speed)
        return sensors * (len(log.starts) + samples * speed)

    @property
    def independent_size(self) -> float:
        """The effective size, where the model's own error counts only once for each visit."""
        averages_out = self.predictor.white_innovations and not self.predictor.simulates
        return capped_size(self.effective_size, 0.0 if averages_out else self.misfit, self.visits)

    @cached_property
    def smoothed(self) -> Smoothed:
        track = self.track
        rate_slopes, jacobian_slopes = np.empty_like(track.middles), np.zeros_like(track.transitions)
        powers = np.zeros((2, sum(track.gains.shape[1:])))
        kalman.smooth(self.seen, track, rate_slopes, jacobian_slopes, powers)
        sensors = len(self.seen.measured)
        noises = np.append(np.arange(sensors), sensors + self.predictor.sources)
        found, expected = (np.bincount(noises, each) for each in powers)
        return Smoothed(rate_slopes, jacobian_slopes, found / np.maximum(expected, 1e-300))

    def slope_through_gains(self) -> np.ndarray:
        """What the parameters add to the likelihood's slope by changing the filter, for each reading."""
        predictor, model_set = self.predictor, self.predictor.model_set
        slope, support = model_set.zeros(), model_set.parts(predictor.support).rates
        if not predictor.simulates:
            steps = self.records.steps[:, None, None]
            jacobian_slopes = (
                self.smoothed.jacobian_slopes
                @ self.track.effects[:, : model_set.order].swapaxes(1, 2)
                / np.where(steps > 0, steps, np.inf)
            )
            for row in np.flatnonzero(support.any(axis=(1, 2))):
                terms, sizes = (
                    np.flatnonzero(support[row].any(0)),
                    np.linalg.norm(jacobian_slopes[:, row], axis=1, keepdims=True),
                )
                nudges = NUDGE * jacobian_slopes[:, row] / sizes.clip(1e-300)
                change = model_set.tape.values(self.states + nudges, terms) - model_set.tape.values(
                    self.states, terms
                )
                model_set.parts(slope).rates[row][:, terms] = (self.factors * sizes).T @ change / NUDGE
        return slope[predictor.support] / len(self.innovations)

    @cached_property
    def states(self) -> np.ndarray:
        """The filter's estimates, standardised."""
        return np.ascontiguousarray(self.track.middles[:, : self.predictor.model_set.order])

    @property
    def rate_noise(self) -> np.ndarray:
        """The noise on each rate, up to the plant's own speed."""
        return self.predictor.rate_noise(self.records.speed)

    @property
    def with_loads_as_seen(self) -> Predictor:
        """With the noise that would give each load its size. A steady hum takes none to keep it up."""
        predictor, n = self.predictor, self.predictor.model_set.order
        process, powers = predictor.process.copy(), np.square(self.track.middles).mean(0)
        for k, load in enumerate(predictor.loads, n):
            process[k] = 2 * load.decay * powers[predictor.sources.searchsorted(k)]
        return replace(predictor, process=process)

    @cached_property
    def factors(self) -> np.ndarray:
        """1 and the inputs, averaged over each step."""
        return step_means(self.seen.u)

    def fields(self) -> np.ndarray:
        """f and g at each step, (steps, n, 1 + m)."""
        rates = self.predictor.parts.rates
        used = np.flatnonzero(rates.any(axis=(0, 1)))
        return np.tensordot(self.predictor.model_set.tape.values(self.states, used), rates[..., used], (1, 2))

    def forcing(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slopes of the rates by some parameters, in ascending order, as `responses` takes them."""
        model_set, parts = self.predictor.model_set, self.predictor.parts
        rows, factors, terms = np.unravel_index(parameters[parameters < parts.rates.size], parts.rates.shape)
        distinct, place = np.unique(terms, return_inverse=True)
        forcing = model_set.tape.values(self.states, distinct).take(place, 1) * self.factors.take(factors, 1)
        if len(rows) == len(parameters):
            return rows, np.arange(len(rows)), forcing
        g, driven = self.fields()[..., 1:], model_set.forced
        changes = [
            np.einsum("kij,kj->ki", g[:, driven], self._input_slope(parameter - parts.rates.size))
            for parameter in parameters[len(rows) :]
        ]
        columns = np.append(np.arange(len(rows)), np.arange(len(rows), len(parameters)).repeat(len(driven)))
        return np.append(rows, np.tile(driven, len(changes))), columns, np.hstack([forcing, *changes])

    def responses(self, rows: np.ndarray, columns: np.ndarray, forcing: np.ndarray) -> np.ndarray:
        """What each change of the rates takes off the innovations, (readings, changes)."""
        out = np.empty((*self.track.weights.shape, int(columns.max(initial=-1)) + 1))
        changes = map(np.ascontiguousarray, (rows, columns, forcing))  # so that one compiled copy serves
        kalman.sensitivities(self.seen.measured, self.track, *changes, out)
        return out.reshape(-1, out.shape[-1]).take(self.records.believed, axis=0)

    @property
    def slopes_overflow(self) -> bool:
        """Whether a free run, though bounded, amplifies a push beyond all use, as a chaotic one does."""
        if not self.predictor.simulates:
            return False
        rows = np.array(self.predictor.model_set.forced)
        responses = self.responses(rows, 0 * rows, np.ones((len(self.records.steps), len(rows))))
        return not (abs(responses) < WILDEST).all()

    def slopes(self, parameters: np.ndarray) -> np.ndarray:
        return self.responses(*self.forcing(parameters))

    def folds(self, slopes: np.ndarray) -> list[np.ndarray]:
        """The R factor of [slopes, innovations] on each fold, scaled to give means over all the readings."""
        table = np.c_[slopes, self.innovations] / len(slopes) ** 0.5
        return [r_factor(part) for part in np.split(table, self.records.fold_ends[:-1]) if len(part)]

    @cached_property
    def own_folds(self) -> list[np.ndarray]:
        return self.folds(self.slopes(np.flatnonzero(self.predictor.support)))

    def _input_slope(self, index: int) -> np.ndarray:
        """Of the mean inputs (steps, m), by a coefficient of their curves or else by the delay."""
        predictor, records = self.predictor, self.records
        curves, coefficients = predictor.model_set.curves, predictor.parts.curves
        if index == coefficients.size:
            u = curves(records.log.u, coefficients)
            late, early = (
                records.inputs(u, predictor.hold, predictor.delay + d) for d in (DELAY_STEP, -DELAY_STEP)
            )
            return step_means(late - early) / (2 * DELAY_STEP)
        j, shape = divmod(index, coefficients.shape[1])
        change = curves.slopes(records.log.u, coefficients, j, shape)[:, None]
        change = change * (np.arange(len(coefficients)) == j)
        return step_means(records.inputs(change, predictor.hold, predictor.delay))


def predict(predictor: Predictor, records: Records) -> Prediction | None:
    """None if the filter's estimate escapes, or its slopes overflow."""
    model_set, parts = predictor.model_set, predictor.parts
    records = (
        records.in_pieces(predictor.horizon) if predictor.simulates else records.thinned(predictor.stride)
    )
    space, measured, tape = model_set.space, model_set.measured, model_set.tape
    centre, scale, periods = (
        np.array(values)[measured] for values in (space.centre, space.scale, space.periods)
    )
    u = np.ones((len(records.steps), 3, 1 + len(parts.curves)))
    u[..., 1:] = records.inputs(
        model_set.curves(records.log.u, parts.curves), predictor.hold, predictor.delay
    )
    corrected = records.warming | (not predictor.simulates)
    seen = kalman.Observations(
        (records.readings - centre) / scale, measured, periods / scale, u, records.steps, corrected
    )

    entries = np.nonzero(parts.rates)
    rows, factors, terms = (np.array(index, np.uint32) for index in entries)
    code, registers = tape.needed_for(terms), tape.registers.copy()
    dynamics = kalman.Dynamics(
        code, registers, rows, factors, tape.terms[terms], parts.rates[entries], predictor.load_effects()
    )
    (steps, p), n = seen.y.shape, len(predictor.sources)
    shapes = [(p,), (p,), (p, n), (n,), (n, n), (n, n), (n, n)]
    track = kalman.Track(*(np.zeros((steps, *shape)) for shape in shapes))
    if not kalman.kalman_filter(
        dynamics, seen, predictor.sensor, predictor.process[predictor.sources], track
    ):
        return None
    if predictor.simulates:  # each sensor's errors count against their own size
        track.weights[corrected] = track.innovations[corrected] = 0
        sizes = np.sqrt(np.square(track.innovations).sum(0) / track.weights.sum(0).clip(1)).clip(1e-9)
        track.weights[:] /= sizes
        track.innovations[:] /= sizes
    prediction = Prediction(predictor, records, seen, track)
    usable = track.innovations.any() and np.isfinite(prediction.loss) and not prediction.slopes_overflow
    return prediction if usable else None
