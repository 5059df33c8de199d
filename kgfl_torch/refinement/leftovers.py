"""What a predictor's innovations still depend on. Those of the right model depend on nothing."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.fft import next_fast_len
from scipy.signal import lfilter, periodogram
from scipy.spatial import KDTree

from kgfl_torch.refinement.input_curves import POWERS
from kgfl_torch.refinement.prediction import Prediction, predict
from kgfl_torch.regression.least_squares import gram_factor_of, least_squares, optimism

MEMORIES = 2.5 ** np.arange(7)  # in samples, of the filters that summarise a signal's past
LARGE_ERROR = 1.0  # in the loss. Beyond it, the sensors' own noise is too small a share to be estimated.
LEAST_GAIN = 0.01  # in the loss, below which a gain may be chance
WORTH_A_TRY = 0.1  # share of an error that must be explained, for a search for states to be worth its time
RECURRING = 0.1  # share of an error that the state forecasts, where chance gives about a tenth of this
WORST_SENSORS = 2  # that are examined. With all of them, the regressors grow as the sensors' square.
NEIGHBOURS = 8
MOST_STATES = 6000
FASTEST = 0.5  # radians a sample. A faster error is as good as white.
FEWEST_CYCLES = 4  # in a run, for an error to count as periodic
PADDING = 16  # times the log's length, so that the periodogram's peak is sharp


@dataclass(frozen=True, eq=False)
class Leftovers:
    """`colour`, `dynamics` and `input_curves` are what some regressors take off the held-out loss."""

    prediction: Prediction

    @cached_property
    def error(self) -> float:
        """All of the loss that is not the sensors' own noise, up to a large error."""
        return min(LARGE_ERROR, -float(np.log1p(-self.prediction.misfit)))

    @cached_property
    def only_sensor_noise(self) -> bool:
        """Whether that alone explains the errors, as well as it does with process noise beside it."""
        prediction, predictor = self.prediction, self.prediction.predictor
        quiet = predict(replace(predictor, process=0 * predictor.process), prediction.records)
        size = prediction.effective_size
        penalty = len(predictor.model_set.forced) * np.log(size) / size
        return quiet is not None and quiet.loss < prediction.loss + penalty

    @property
    def lacks_dynamics(self) -> bool:
        """Whether the signals' past explains enough for a further state to be worth trying."""
        return self.dynamics > WORTH_A_TRY * self.error and not self.only_sensor_noise

    @cached_property
    def colour(self) -> float:
        """The innovations' own past: a disturbance that lasts."""
        return self._gain(*self._own_past)

    @cached_property
    def dynamics(self) -> float:
        """The past of the inputs and the sensors too: a state that the model lacks."""
        prediction = self.prediction
        signals = np.c_[prediction.factors[:, 1:], prediction.states[:, prediction.seen.measured]]
        blocks = zip(self._own_past, self._past(signals), strict=True)
        lagging = self._on_worst_rate(np.hstack(self._low_passed(prediction.factors[:, 1:])))
        return max(self.colour, self._gain(*map(np.hstack, blocks)), self._gain(lagging, *self._own_past))

    @cached_property
    def recurrence(self) -> float:
        """The share of the worst rate's error that comes back whenever the state does.

        The smoother estimates that error, and the nearest states of the other folds forecast it.
        """
        prediction, records = self.prediction, self.prediction.records
        steps = np.flatnonzero((records.steps > 0) & ~records.warming)
        steps = steps[:: 1 + len(steps) // MOST_STATES]
        fold, x = records.log.fold[steps // records.substeps], prediction.states[steps]
        if len(steps) < 2 or np.bincount(fold).max() > len(steps) - NEIGHBOURS:
            return 0.0
        errors = prediction.smoothed.rate_slopes[steps, prediction.rate_noise.argmax()]
        errors, x = errors - errors.mean(), x / x.std(0).clip(1e-9)
        forecast = np.zeros_like(errors)
        for k in np.unique(fold):
            nearest = KDTree(x[fold != k]).query(x[fold == k], NEIGHBOURS)[1]
            forecast[fold == k] = errors[fold != k][nearest].mean(1)
        return float(max(forecast @ errors, 0) ** 2 / max((forecast @ forecast) * (errors @ errors), 1e-300))

    @cached_property
    def peak(self) -> float:
        """The strongest frequency in the worst rate's error, in radians a second. 0 if runs are too short."""
        prediction, log = self.prediction, self.prediction.records.log
        errors = prediction.smoothed.rate_slopes[
            :: prediction.records.substeps, prediction.rate_noise.argmax()
        ]
        cycles, powers = periodogram(errors, nfft=next_fast_len(PADDING * len(errors)))
        powers[(cycles * log.typical_steps < FEWEST_CYCLES) | (2 * np.pi * cycles > FASTEST)] = 0
        return float(2 * np.pi * cycles[powers.argmax()] / log.dt)

    @cached_property
    def input_curves(self) -> float:
        """Powers of the inputs, which bend toward any smooth curve."""
        predictor = self.prediction.predictor
        wanted = np.zeros_like(predictor.support)
        predictor.model_set.parts(wanted).curves[:, : len(POWERS)] = True
        return self._gain(self.prediction.slopes(np.flatnonzero(wanted & ~predictor.support)))

    @cached_property
    def _own_past(self) -> list[np.ndarray]:
        return self._past(self.prediction.track.innovations)

    @cached_property
    def _present(self) -> np.ndarray:
        return self.prediction.slopes(np.flatnonzero(self.prediction.predictor.support))

    def _low_passed(self, signals: np.ndarray) -> list[np.ndarray]:
        """Copies of the signals up to the step before, by memory."""
        records = self.prediction.records
        keeps = 1 - 1 / (MEMORIES[max(2, records.log.typical_steps / 4) > MEMORIES] * records.substeps)
        return [lfilter([0, 1 - keep], [1, -keep], signals - signals[0], axis=0) for keep in keeps]

    def _past(self, signals: np.ndarray) -> list[np.ndarray]:
        """Those copies as regressors, for each of the worst sensors apart."""
        sensors = len(self.prediction.seen.measured)
        steps, sensor = np.divmod(self.prediction.records.believed, sensors)
        worst = np.argsort(self.prediction.predictor.sensor / self.prediction.variances)[:WORST_SENSORS]
        apart = np.eye(sensors)[:, worst][sensor, None]
        return [(past[steps, :, None] * apart).reshape(len(steps), -1) for past in self._low_passed(signals)]

    def _on_worst_rate(self, signals: np.ndarray) -> np.ndarray:
        """What the signals would do to the innovations, as terms of the rate that is least well explained."""
        columns = np.arange(signals.shape[1])
        return self.prediction.responses(0 * columns + self.prediction.rate_noise.argmax(), columns, signals)

    def _gain(self, *blocks: np.ndarray) -> float:
        """The most that the first few blocks of regressors gain."""
        prediction, own = self.prediction, self._present.shape[1]
        table = np.column_stack([self._present, *blocks, prediction.innovations])
        folds = [
            gram_factor_of(part) for part in np.split(table, prediction.records.fold_ends[:-1]) if len(part)
        ]

        def held_out(count: int) -> float:
            leading = [fold[:, [*range(count), -1]] for fold in folds]
            return 2 * np.log(least_squares(np.vstack(leading), list(range(count))).error) + optimism(leading)

        losses = [held_out(count) for count in np.cumsum([own, *(block.shape[1] for block in blocks)])]
        return losses[0] - min(losses)
