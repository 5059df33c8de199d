"""The last steps, on every row of the data, and the covariance that they leave."""

from dataclasses import replace

import numpy as np

from kgfl_torch.refinement.estimation import estimate
from kgfl_torch.refinement.prediction import Prediction, predict
from kgfl_torch.refinement.predictor import Predictor
from kgfl_torch.refinement.sets import Sets
from kgfl_torch.regression.least_squares import least_squares, r_factor

DEAD = 1e-9  # a relative effect that is rounding
WHOLE_DELAY = 2.0  # standard errors, within which a delay is taken to be a whole number of samples


def polished(prediction: Prediction, sets: Sets) -> tuple[Predictor, np.ndarray]:
    """The final predictor, and a square root of the covariance of its estimated parameters."""
    prediction = with_whole_delay(estimate(prediction, precise=True))
    predictor, readings = prediction.predictor, len(prediction.innovations)
    table = r_factor(np.vstack(prediction.own_folds)) * readings**0.5
    if sets.dataset.sampled and (everything := over_all(predictor, sets)):
        # The sample's optimum is so near that one Gauss-Newton step will do.
        values = predictor.values.copy()
        values[predictor.support] += least_squares(everything[1], list(range(len(table.T) - 1))).coefficients
        moved = prediction.at(values)
        if moved and (again := over_all(moved.predictor, sets)) and again[0] < everything[0]:
            predictor, table = moved.predictor, again[1]
    return predictor, covariance_root(table, readings / prediction.effective_size)


def over_all(predictor: Predictor, sets: Sets) -> tuple[float, np.ndarray] | None:
    """The summed loss and the R factor of [slopes, innovations], one chunk at a time."""
    loss, table = 0.0, np.zeros((0, predictor.support.sum() + 1))
    for chunk in sets.dataset.chunks():
        prediction = predict(predictor, sets.records(chunk.log))
        if prediction is None:
            return None
        readings = len(prediction.innovations)
        loss += readings * prediction.loss
        table = r_factor(np.vstack([table, *(fold * readings**0.5 for fold in prediction.own_folds)]))
    return loss, table


def covariance_root(table: np.ndarray, correlation_time: float) -> np.ndarray:
    """A parameter that moves no prediction, such as the depth of a flat part of a curve, has no error."""
    _, sizes, Vt = np.linalg.svd(table[:, :-1], full_matrices=False)
    known = sizes > DEAD * sizes.max(initial=0)
    return Vt[known].T / sizes[known] * correlation_time**0.5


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
