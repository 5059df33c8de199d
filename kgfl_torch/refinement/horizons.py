"""Judges a model that cannot be exact by longer predictions than one step.

Such a model predicts one step best by other coefficients than those that suit a long run.
"""

import math
from dataclasses import replace

import numpy as np

from kgfl_torch.refinement.estimation import estimate, estimate_noise
from kgfl_torch.refinement.prediction import Prediction, predict
from kgfl_torch.refinement.sets import Sets
from kgfl_torch.refinement.terms import held_out, score, with_terms

TIME_CONSTANTS = 4  # of the plant, in a short run
SHORTEST = 12  # samples
CLEAR_GAIN = 0.2  # in the loss: a tenth of the RMS error
POOR_RUN = 0.02  # of a sensor's spread. A closer free run is not worth other terms.
CHANCE = 2 * 2**0.5  # two standard deviations of the loss of one reading
RATE_TOLERANCE = 2.0  # how far a better run may raise the unexplained part of the rates


def for_free_runs(sets: Sets, best: Prediction, linear: Prediction | None) -> Prediction:
    """Fit the output error instead, if that makes a better free run and still explains the rates.

    An unstable plant has no free run, and the stable model that mimics its loop fails the second test.
    """
    own, plain = (each and running(each, math.inf) for each in (best, linear))
    starts = [estimate(run) for run in (own, plain and sets.enriched(plain)) if run]
    if not starts:
        return best
    rivals, start = {start: held_out(start) for start in starts}, min(starts, key=lambda each: each.loss)
    if start.variances.max() > POOR_RUN**2:
        # A free run has few independent errors to choose terms by, so new terms must gain clearly.
        searched = with_terms(sets, start)
        rivals[searched] = score(searched) + CLEAR_GAIN
    limit = RATE_TOLERANCE * unexplained(best)
    better = sorted((each for each in rivals if not own or rivals[each] < own.loss), key=rivals.__getitem__)
    return next((each for each in better if unexplained(each) < limit), best)


def for_short_runs(sets: Sets, best: Prediction, first: Prediction) -> Prediction:
    """Fit the first estimate's terms to short runs instead, if it makes clearly better ones already.

    Then the sensors' noise is far from white, and the one-step fit has modelled it in place of the plant.
    """
    if best.layout != first.layout:
        return best
    horizon = max(SHORTEST, TIME_CONSTANTS / (sets.plant.speed * sets.dataset.dt))
    own, rival = running(best, horizon), running(first, horizon)
    if rival is None or (own and own.loss < rival.loss + CLEAR_GAIN + CHANCE / rival.effective_size**0.5):
        return best
    return estimate(rival) if unexplained(first) < RATE_TOLERANCE * unexplained(best) else best


def running(prediction: Prediction, horizon: float) -> Prediction | None:
    return predict(replace(prediction.predictor, horizon=horizon), prediction.records)


def filtered(prediction: Prediction) -> Prediction | None:
    """The same model as a one-step predictor, with the noise that it then has."""
    one_step = running(prediction, 0)
    return one_step and estimate_noise(one_step)


def unexplained(prediction: Prediction) -> float:
    """The size of the process noise."""
    one_step = filtered(prediction)
    return float(np.sqrt(one_step.predictor.process.sum())) if one_step else math.inf
