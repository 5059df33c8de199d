"""What a predictor's innovations still depend on. Those of the right model depend on nothing."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.signal import lfilter

from kgfl_torch.refinement.input_curves import POWERS, STRIDE
from kgfl_torch.refinement.prediction import Prediction
from kgfl_torch.regression.least_squares import gram_factor_of, least_squares, optimism

MEMORIES = 2.5 ** np.arange(7)  # in samples, of the filters that summarise a signal's past
BUMPS = 40  # smooth functions of the state, which stand for any that the dictionary lacks


@dataclass(frozen=True, eq=False)
class Leftovers:
    """Each is what some further regressors would take off the loss on held-out folds."""

    prediction: Prediction

    @cached_property
    def error(self) -> float:
        """All of the loss that is not the sensors' own noise, or 1 if that is more."""
        return min(1.0, -float(np.log1p(-self.prediction.misfit)))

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
        return max(self.colour, self._gain(*map(np.hstack, blocks)))

    @cached_property
    def state_terms(self) -> float:
        """Functions of the state, alone or times an input: terms that the dictionary lacks."""
        prediction, generator = self.prediction, np.random.default_rng(0)
        states = prediction.states / prediction.states.std(0).clip(1e-9)
        # Most laws bend along one or two states, so each bump does too.
        directions = generator.normal(size=(states.shape[1], BUMPS)) * np.geomspace(0.7, 4, BUMPS)
        directions *= generator.random(directions.shape).argsort(0) < generator.integers(1, 3, BUMPS)
        bumps = np.cos(states @ directions + generator.uniform(0, 2 * np.pi, BUMPS))
        driven = (bumps[:, : BUMPS // 2, None] * prediction.factors[:, None, 1:]).reshape(len(bumps), -1)
        effects = [self._forced(block) for block in (*np.array_split(bumps, 3, axis=1), driven)]
        return max(self._gain(*effects), self._gain(*effects[::-1]))

    @cached_property
    def input_curves(self) -> float:
        """Curves of the inputs."""
        predictor = self.prediction.predictor
        wanted = np.zeros_like(predictor.support)
        predictor.model_set.parts(wanted).curves[:, len(POWERS) + STRIDE :: 2 * STRIDE] = True
        return self._gain(self.prediction.slopes(np.flatnonzero(wanted & ~predictor.support)))

    @cached_property
    def _own_past(self) -> list[np.ndarray]:
        return self._past(self.prediction.track.innovations)

    @cached_property
    def _present(self) -> np.ndarray:
        return self.prediction.slopes(np.flatnonzero(self.prediction.predictor.support))

    def _past(self, signals: np.ndarray) -> list[np.ndarray]:
        """Low-pass copies of the signals up to the step before, for each sensor apart, by memory."""
        records, sensors = self.prediction.records, len(self.prediction.seen.measured)
        keeps = 1 - 1 / (MEMORIES[max(2, records.log.typical_steps / 4) > MEMORIES] * records.substeps)
        pasts = (lfilter([0, 1 - keep], [1, -keep], signals - signals[0], axis=0) for keep in keeps)
        steps, sensor = np.divmod(records.believed, sensors)
        return [
            (past[steps, :, None] * np.eye(sensors)[sensor, None]).reshape(len(steps), -1) for past in pasts
        ]

    def _forced(self, signals: np.ndarray) -> np.ndarray:
        """The effects of the signals on each of the rates that are least well explained."""
        predictor = self.prediction.predictor
        forced = predictor.model_set.forced
        rows = forced[np.argsort(-predictor.process[forced])[:2]]
        forcing = signals.repeat(len(rows), axis=1)
        return self.prediction.responses(
            np.resize(rows, forcing.shape[1]), np.arange(forcing.shape[1]), forcing
        )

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
