"""Gives the noise model a disturbance that lasts. Taken for white, it would bias the coefficients."""

from dataclasses import replace

import numpy as np
from scipy.signal import periodogram

from kgfl_torch.refinement.estimation import estimate
from kgfl_torch.refinement.leftovers import LEAST_GAIN, RECURRING, WORTH_A_TRY, Leftovers
from kgfl_torch.refinement.prediction import Prediction, predict
from kgfl_torch.refinement.predictor import Load
from kgfl_torch.refinement.sets import Sets
from kgfl_torch.refinement.terms import lead, with_terms

MOST_LOADS = 2  # each adds states to the filter, whose time grows as the cube of their number
STRIDE = 4.0  # between the decays that are tried. The likelihood is flat over less.
FASTEST = 0.5  # radians a sample. A faster disturbance is as good as white.
FEWEST_CYCLES = 4  # in a run, for a disturbance to count as periodic
PADDING = 16  # times the log's length, so that the periodogram's peak is sharp


def with_loads(sets: Sets, prediction: Prediction) -> Prediction:
    """With a load on the worst rate, for as long as that is what the errors come from.

    A load could also stand in for a missing term or state, and would then only hide it.
    """
    left = Leftovers(prediction)
    for _ in range(MOST_LOADS):
        if left.colour < LEAST_GAIN or left.recurrence > RECURRING or not (loaded := likeliest(prediction)):
            break
        loaded = with_terms(sets, loaded)
        gain, left = lead(loaded, prediction), Leftovers(loaded)
        if gain < LEAST_GAIN or left.dynamics - left.colour > WORTH_A_TRY * gain:
            break
        prediction = loaded
    return prediction


def likeliest(prediction: Prediction) -> Prediction | None:
    """A load that drifts or, if that leaves some colour, one that swings."""
    log, rate = prediction.records.log, int(prediction.rate_noise.argmax())
    drifting = with_load(prediction, Load(rate, min(prediction.records.speed, FASTEST / log.dt)))
    if drifting and Leftovers(drifting).colour < LEAST_GAIN:
        return drifting
    errors = prediction.smoothed.rate_slopes[:: prediction.records.substeps, rate]
    cycles, powers = periodogram(errors, nfft=PADDING * len(errors))
    powers[(cycles * log.typical_steps < FEWEST_CYCLES) | (2 * np.pi * cycles > FASTEST)] = 0
    peak = 2 * np.pi * cycles[powers.argmax()] / log.dt
    swinging = with_load(prediction, Load(rate, peak / STRIDE**2, peak)) if peak else None
    return min(filter(None, [drifting, swinging]), key=lambda each: each.loss, default=None)


def with_load(prediction: Prediction, load: Load) -> Prediction | None:
    """Fitted with one more load, whose decay climbs from the given one."""
    predictor, log = prediction.predictor, prediction.records.log
    slowest, fastest = 1 / (log.dt * log.typical_steps * STRIDE), FASTEST / log.dt
    process = np.append(predictor.process, [predictor.process[load.rate]] * load.states)
    start = predict(replace(predictor, loads=(*predictor.loads, load), process=process), prediction.records)
    best = first = start and estimate(start)
    for factor in (1 / STRIDE, STRIDE):
        while best and slowest <= factor * best.predictor.loads[-1].decay <= fastest:
            moved = with_decay(best, factor)
            if moved is None or moved.loss > best.loss - 1 / best.effective_size:
                break
            best = moved
        if best is not first:
            break
    return best


def with_decay(prediction: Prediction, factor: float) -> Prediction | None:
    """The last load decaying so many times faster, from the same variance."""
    predictor, process = prediction.predictor, prediction.predictor.process.copy()
    *others, last = predictor.loads
    process[-last.states :] /= factor
    loads = (*others, last._replace(decay=factor * last.decay))
    start = predict(replace(predictor, loads=loads, process=process), prediction.records)
    return start and estimate(start)
