"""The last steps, on every row of the data, and the covariance that they leave."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kgfl_torch.refinement.estimation import estimate
from kgfl_torch.refinement.prediction import Prediction, predict
from kgfl_torch.refinement.predictor import Predictor
from kgfl_torch.refinement.sets import Sets
from kgfl_torch.regression.least_squares import least_squares, r_factor

DEAD = 1e-6  # a relative effect that is the rounding of a finite difference
WHOLE_DELAY = 2.0  # standard errors, within which a delay is taken to be a whole number of samples


class Polished(NamedTuple):
    predictor: Predictor
    root: np.ndarray  # a square root of the covariance of its estimated parameters
    excess: float = 0.0  # of the loss on all the data over that on the sample


def polished(prediction: Prediction, sets: Sets) -> Polished:
    prediction = with_whole_delay(estimate(prediction, precise=True))
    predictor, readings = prediction.predictor, len(prediction.innovations)
    correlation_time = readings / prediction.effective_size
    root = covariance_root(r_factor(np.vstack(prediction.own_folds)) * readings**0.5, correlation_time)
    if not sets.dataset.sampled:
        return Polished(predictor, root)
    if not (everything := over_all(predictor, sets)):
        return Polished(predictor, root, np.inf)
    # The sample's optimum is so near that one Gauss-Newton step will do.
    (loss, table), values = everything, predictor.values.copy()
    values[predictor.support] += least_squares(table, list(range(len(table.T) - 1))).coefficients
    moved = prediction.at(values)
    if moved and (again := over_all(moved.predictor, sets)) and again[0] < loss:
        predictor, root = moved.predictor, covariance_root(again[1], correlation_time)
    return Polished(predictor, root, loss - prediction.loss)


def over_all(predictor: Predictor, sets: Sets) -> tuple[float, np.ndarray] | None:
    """The mean loss and the R factor of [slopes, innovations], one chunk at a time."""
    losses, counts, table = [], [], np.zeros((0, predictor.support.sum() + 1))
    for chunk in sets.dataset.chunks():
        if not (records := sets.records(chunk.log)).steps.any():
            continue
        if (prediction := predict(predictor, records)) is None:
            return None
        losses.append(prediction.loss)
        counts.append(len(prediction.innovations))
        table = r_factor(np.vstack([table, *(fold * counts[-1] ** 0.5 for fold in prediction.own_folds)]))
    return float(np.average(losses, weights=counts)), table


def covariance_root(table: np.ndarray, correlation_time: float) -> np.ndarray:
    """A parameter that moves no prediction, such as the depth of a flat part of a curve, has no error."""
    norms = np.linalg.norm(table[:, :-1], axis=0)
    norms[norms < 1e-100] = np.inf
    _, sizes, Vt = np.linalg.svd(table[:, :-1] / norms, full_matrices=False)  # whatever the terms' units
    known = sizes > DEAD * sizes.max(initial=0)
    return Vt[known].T / sizes[known] / norms[:, None] * correlation_time**0.5


def with_whole_delay(prediction: Prediction) -> Prediction:
    predictor, readings = prediction.predictor, len(prediction.innovations)
    if not predictor.support[-1]:
        return prediction
    table = np.vstack(prediction.own_folds) * readings**0.5
    error = np.linalg.norm(covariance_root(table, readings / prediction.effective_size)[-1])
    if abs(predictor.delay - round(predictor.delay)) > WHOLE_DELAY * error:
        return prediction
    values, support = predictor.values.copy(), predictor.support.copy()
    values[-1], support[-1] = round(predictor.delay), False
    whole = predict(replace(predictor, values=values, support=support), prediction.records)
    return estimate(whole, precise=True) if whole else prediction
