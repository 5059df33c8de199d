"""Gives the noise model a disturbance that lasts. Taken for white, it would bias the coefficients."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from kgfl_torch.refinement.estimation import estimate
from kgfl_torch.refinement.leftovers import FASTEST, LEAST_GAIN, PADDING, RECURRING, Leftovers
from kgfl_torch.refinement.prediction import Prediction, predict
from kgfl_torch.refinement.predictor import Load
from kgfl_torch.refinement.sets import Sets
from kgfl_torch.refinement.terms import lead, with_terms

MOST_LOADS = 2  # each adds states to the filter, whose time grows as the cube of their number
SPACING = 4.0  # the factor between the decays that are tried. The likelihood is flat over less.
STEADIEST = 16  # lengths of a run, that a load may last
STANDING_IN = 0.3  # of a load's gain. If the signals' past gains more, the load stands in for a state.


def with_loads(sets: Sets, prediction: Prediction) -> Prediction:
    """With a load on the worst rate, for as long as that is what the errors come from.

    A load could also stand in for a missing term or state, and would then only hide it.
    """
    left = Leftovers(prediction)
    for _ in range(MOST_LOADS - len(prediction.predictor.loads)):
        if left.colour < LEAST_GAIN or left.recurrence > RECURRING or not (loaded := likeliest(prediction)):
            break
        loaded = with_terms(sets, loaded)
        gain, left = lead(loaded, prediction), Leftovers(loaded)
        if gain < LEAST_GAIN or left.dynamics - left.colour > STANDING_IN * gain:
            break
        prediction = loaded
    return prediction


def is_only_a_load(sets: Sets, hidden: Prediction, plain: Prediction) -> bool:
    """Whether a load gains nearly as much as hidden states do, and leaves nothing to the signals' past.

    Then the input does not reach them. A load can mimic most of a slow state, but not its answer to a step.
    """
    loaded = with_loads(sets, plain)
    if loaded.loss - hidden.loss >= STANDING_IN * (plain.loss - loaded.loss):
        return False
    left = Leftovers(loaded)
    return left.dynamics - left.colour < LEAST_GAIN


def likeliest(prediction: Prediction) -> Prediction | None:
    """A load that drifts or, if that leaves some colour, one that swings."""
    log, rate = prediction.records.log, int(prediction.rate_noise.argmax())
    drifting = with_load(prediction, Load(rate, min(prediction.records.speed, FASTEST / log.dt)))
    if drifting and Leftovers(drifting).colour < LEAST_GAIN:
        return drifting
    peak = Leftovers(prediction).peak
    swinging = with_load(prediction, Load(rate, peak / SPACING**2, peak)) if peak else None
    return min(filter(None, [drifting, swinging]), key=lambda each: each.loss, default=None)


def with_load(prediction: Prediction, load: Load) -> Prediction | None:
    """Fitted with one more load, whose decay climbs from the given one."""
    predictor, log = prediction.predictor, prediction.records.log
    slowest, fastest = 1 / (log.dt * log.typical_steps * STEADIEST), FASTEST / log.dt
    process = np.append(predictor.process, predictor.process[load.rate])
    start = predict(replace(predictor, loads=(*predictor.loads, load), process=process), prediction.records)
    best = first = start and estimate(start)
    for factor in (1 / SPACING, SPACING):
        while best and slowest <= factor * best.predictor.loads[-1].decay <= fastest:
            moved = with_decay(best, factor)
            if moved is None or moved.loss > best.loss - 1 / best.effective_size:
                break
            best = moved
        if best is not first:
            break
    return retuned(best) if best and load.frequency else best


def retuned(prediction: Prediction) -> Prediction:
    """With the last load's likeliest frequency, within the periodogram's resolution."""
    predictor, log = prediction.predictor, prediction.records.log
    *others, last = predictor.loads

    def at(frequency: float) -> Prediction:
        loads = (*others, last._replace(frequency=frequency))
        return predict(replace(predictor, loads=loads), prediction.records) or prediction

    reach = np.pi / (log.typical_steps * log.dt)
    bounds = last.frequency - reach, last.frequency + reach
    found = minimize_scalar(lambda each: at(each).loss, bounds=bounds, options={"xatol": reach / PADDING**2})
    return estimate(at(found.x))


def with_decay(prediction: Prediction, factor: float) -> Prediction | None:
    """The last load decaying so many times faster, from the same variance."""
    predictor, process = prediction.predictor, prediction.predictor.process.copy()
    *others, last = predictor.loads
    process[-1] /= factor
    loads = (*others, last._replace(decay=factor * last.decay))
    start = predict(replace(predictor, loads=loads, process=process), prediction.records)
    return start and estimate(start)
