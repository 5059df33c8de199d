"""Maximum likelihood for one set of terms: Levenberg-Marquardt steps, and the noise's size between them."""

from dataclasses import replace

import numpy as np

from kgfl_torch.refinement.prediction import Prediction, predict
from kgfl_torch.regression.criterion import capped_size
from kgfl_torch.regression.least_squares import r_factor

ITERATIONS = 25
DAMPINGS = (1e-12, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)
SHORTER = 0.6  # than a step that failed, for the next to be worth a pass
WORTH_A_PASS = 0.25  # of the precision, in expected gain
LONGEST_STRIDE = 8.0
SETTLED = 0.02  # a relative change of the noise that is not worth a pass
DELAY_REACH = 4.0  # samples
LEAST_SENSOR_SHARE = 0.01  # of the innovations' variance. From less, a variance would never grow back.
PRECISION = 0.1  # in the deviance: a third of a standard error
COARSEST = 0.02  # of the loss. Errors that drift count as few, but only until the drift is fitted.
QUIETEST = 1e-18  # variance of a standardised sensor, below which the filter's covariance loses its digits
LARGEST_CHANGE = 3.0  # of the logarithm of a noise's variance, in one step


def estimate(prediction: Prediction, iterations: int = ITERATIONS, precise: bool = False) -> Prediction:
    """Step until the deviance of the independent readings falls by less than 1.

    A search needs no more than a `precise` enough loss to compare terms by.
    """
    damping, stride = 0, 1.0
    for _ in range(iterations):
        size = prediction.effective_size
        before, least = (
            prediction.loss,
            (PRECISION / size if precise else min(COARSEST, 1 / capped_size(size, prediction.misfit))),
        )
        prediction, damping = parameter_step(prediction, max(damping - 1, 0), least)
        if not prediction.predictor.simulates:
            prediction, stride = noise_step(prediction, stride)
        if before - prediction.loss < least:
            break
    return prediction


def estimate_noise(prediction: Prediction) -> Prediction:
    """The same for the noise alone."""
    stride = 1.0
    for _ in range(ITERATIONS):
        before = prediction.loss
        prediction, stride = noise_step(prediction, stride)
        if before - prediction.loss < 1 / prediction.effective_size:
            break
    return prediction


def parameter_step(prediction: Prediction, damping: int, least: float) -> tuple[Prediction, int]:
    """The least damped Gauss-Newton step that gains, and its place among the dampings."""
    predictor, table = prediction.predictor, r_factor(np.vstack(prediction.own_folds))
    if predictor.support[-1]:  # the error is linear in the delay over a few samples at most
        table = np.vstack([table, np.eye(table.shape[1])[-2] * least**0.5 / DELAY_REACH])
    norms = np.linalg.norm(table[:, :-1], axis=0)
    norms[norms < 1e-100] = np.inf  # such as the delay of an input that has no gain yet
    U, sizes, Vt = np.linalg.svd(table[:, :-1] / norms, full_matrices=False)
    reachable, total, tried = U.T @ table[:, -1], table[:, -1] @ table[:, -1], np.inf
    reachable += Vt @ (prediction.slope_through_gains() / norms) * sizes / (sizes**2 + DAMPINGS[0])
    for index in range(damping, len(DAMPINGS)):
        shares = sizes**2 / (sizes**2 + DAMPINGS[index])
        expected = reachable**2 @ (shares * (2 - shares)) / total
        if expected < least * WORTH_A_PASS:
            break
        step = reachable * sizes / (sizes**2 + DAMPINGS[index])
        if (length := float(np.linalg.norm(step))) > SHORTER * tried:
            continue
        tried, values = length, predictor.values.copy()
        values[predictor.support] += Vt.T @ step / norms
        moved = prediction.at(values)
        if moved and moved.loss < prediction.loss:
            return moved, index
    return prediction, damping


def noise_step(prediction: Prediction, stride: float) -> tuple[Prediction, float]:
    """Scale each variance by the power that the smoother finds over the power that it expects.

    That alone creeps toward a variance of zero, so the `stride` doubles for as long as it pays.
    """
    predictor, sensors = prediction.predictor, len(prediction.predictor.sensor)
    variances, level = np.append(predictor.sensor, predictor.process), prediction.level
    changes = np.log(np.where(variances > 0, prediction.smoothed.power_ratios, level).clip(1e-300) / level)
    if max(abs(changes).max(), abs(np.log(level))) < SETTLED:
        return prediction, stride
    quietest = np.maximum(LEAST_SENSOR_SHARE * level * prediction.variances, QUIETEST)
    for length in dict.fromkeys([stride, 1.0, 0.0]):
        wanted = variances * level * np.exp((length * changes).clip(-LARGEST_CHANGE, LARGEST_CHANGE))
        noise = {"sensor": np.maximum(wanted[:sensors], quietest), "process": wanted[sensors:]}
        moved = predict(replace(predictor, **noise), prediction.records)
        if moved and moved.loss < prediction.loss:
            return moved, min(max(2 * length, 1.0), LONGEST_STRIDE)
    return prediction, 1.0
