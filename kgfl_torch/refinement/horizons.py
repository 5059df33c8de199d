"""Judges a model that cannot be exact by longer predictions than one step.

Such a model predicts one step best by other coefficients than those that suit a long run.
"""

import math
from dataclasses import replace

import numpy as np

from kgfl_torch.identification.timing import MAX_DEGREE
from kgfl_torch.refinement.estimation import estimate, estimate_noise
from kgfl_torch.refinement.loads import with_loads
from kgfl_torch.refinement.prediction import Prediction, predict
from kgfl_torch.refinement.predictor import Layout
from kgfl_torch.refinement.sets import Sets
from kgfl_torch.refinement.terms import best_of, held_out, score, with_terms

TIME_CONSTANTS = 4  # of the plant, in a short run
SHORTEST = 12  # samples
FEWEST_READINGS = 300  # that a thinned log must keep, to choose terms by
CLEAR_GAIN = 0.2  # in the loss: a tenth of the RMS error
HOPELESS = 1.0  # in the loss, by which a start may lag the best one
POOR_RUN = 0.02  # of a sensor's spread. A closer free run is not worth other terms.
CHANCE = 2 * 2**0.5  # two standard deviations of the loss of one reading
TOLERANCE = 2.0  # the factor by which a better run may raise what is left unexplained over one step


def for_free_runs(sets: Sets, best: Prediction, linear: Prediction | None) -> Prediction:
    """Fit the output error instead, if that makes a better free run and still explains the rates.

    An unstable plant has no free run, and the stable model that mimics its loop fails the second test. A
    disturbance can throw even the true model far off a long run, so short runs must gain too.
    """
    own, plain = (each and running(each, math.inf) for each in (best, linear))
    starts = [estimate(run) for run in (own, plain and sets.enriched(plain)) if run]
    if not starts:
        return best
    rivals, closest = {start: held_out(start) for start in starts}, min(starts, key=lambda each: each.loss)
    if closest.variances.max() > POOR_RUN**2:
        # This loss has many local optima, so the search sets out in several ways.
        hopeful = [start for start in starts if start.loss < closest.loss + HOPELESS]
        straight = [with_terms(sets, start, curved=False) for start in hopeful]
        searched = best_of(*(with_terms(sets, start) for start in [*straight, closest]))
        # A free run has few independent errors to choose terms by, so new terms must gain clearly.
        rivals[searched] = score(searched) + CLEAR_GAIN
        if slower := with_another_lag(sets, best):
            rivals[slower] = score(slower) + CLEAR_GAIN
    better = sorted(
        (each for each in rivals if not own or rivals[each] + CLEAR_GAIN < own.loss), key=rivals.__getitem__
    )
    return next(
        (each for each in better if explains_rates(each, best) and runs_short(sets, each, best)), best
    )


def runs_short(sets: Sets, run: Prediction, best: Prediction) -> bool:
    """Whether its short runs gain too: by more than chance, unless it is the simpler model."""
    simpler = run.predictor.support.sum() < best.predictor.support.sum()
    return short_run_gain(sets, run, best, 0.0 if simpler else CHANCE) > 0


def with_another_lag(sets: Sets, best: Prediction) -> Prediction | None:
    """The linear output-error model with its shortest chains longer. Noise can hide a lag from one step."""
    degrees = tuple(degree + (degree == min(best.layout.degrees)) for degree in best.layout.degrees)
    if best.layout.hidden or not (degrees and sets.options.leaves_states_open and max(degrees) <= MAX_DEGREE):
        return None
    run = (linear := sets.linear(Layout(degrees, degrees), best.records)) and running(linear, math.inf)
    return run and estimate(run)


def for_short_runs(sets: Sets, best: Prediction, first: Prediction | None) -> Prediction:
    """Predict only every few samples instead, if that makes clearly better short runs.

    From one sample to the next, a fast log shows its sensors' filters and the structure's ringing, and a fit
    bends the plant to mimic them. They have died out before the next reading of a thinned log.
    """
    log = best.records.log
    stride = round(min(min(short_horizon(sets), log.typical_steps) / SHORTEST, len(log.u) / FEWEST_READINGS))
    if stride < 2:
        return best
    # The first estimate saw only slow motion, so it was not bent.
    starts = [best, first] if first and first.layout == best.layout else [best]
    thinned = (predict(replace(each.predictor, stride=stride), each.records) for each in starts)
    fitted = [estimate(estimate_noise(each)) for each in thinned if each]
    hopeful = [each for each in fitted if short_run_gain(sets, each, best) > CLEAR_GAIN]
    if not hopeful:
        return best
    found = with_loads(sets, with_terms(sets, best_of(*hopeful)))
    return found if short_run_gain(sets, found, best) > CLEAR_GAIN else best


def short_run_gain(sets: Sets, challenger: Prediction, holder: Prediction, chance: float = 0.0) -> float:
    """How much better the first runs for a few time constants, less what chance may give."""
    new, old = (running(each, short_horizon(sets)) for each in (challenger, holder))
    if not (new and old):
        return math.inf if new else -math.inf
    return old.loss - new.loss - chance / new.effective_size**0.5


def short_horizon(sets: Sets) -> float:
    return max(SHORTEST, TIME_CONSTANTS / (sets.plant.speed * sets.dataset.dt))


def running(prediction: Prediction, horizon: float) -> Prediction | None:
    return predict(replace(prediction.predictor, horizon=horizon), prediction.records)


def one_step(prediction: Prediction) -> Prediction | None:
    """The same model as a one-step predictor, with the noise that it then has."""
    filtered = running(prediction, 0)
    return filtered and estimate_noise(filtered)


def explains_rates(run: Prediction, best: Prediction) -> bool:
    """Whether it is still a fair one-step predictor. A poor one may hide its errors in either noise."""
    filtered = one_step(replace(run, predictor=replace(run.predictor, stride=best.predictor.stride)))
    return (
        filtered is not None
        and filtered.wander.sum() < TOLERANCE**2 * best.wander.sum()
        and np.expm1(filtered.loss - best.loss) < (TOLERANCE - 1) * best.misfit
    )
