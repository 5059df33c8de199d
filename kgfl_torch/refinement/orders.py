"""From outputs alone: the relative degrees, and the hidden states.

Linear models are quick to fit, so they choose which orders are worth a search for terms.
"""

from typing import NamedTuple

import numpy as np

from kgfl_torch.identification.auxiliary import LITTLE_EXCITATION
from kgfl_torch.identification.timing import MAX_DEGREE
from kgfl_torch.refinement.estimation import estimate
from kgfl_torch.refinement.leftovers import LARGE_ERROR, LEAST_GAIN, WORTH_A_TRY, Leftovers
from kgfl_torch.refinement.loads import is_only_a_load
from kgfl_torch.refinement.prediction import Prediction, predict
from kgfl_torch.refinement.predictor import Layout, Load
from kgfl_torch.refinement.records import Records
from kgfl_torch.refinement.sets import Sets
from kgfl_torch.refinement.terms import lead, with_terms

LONGEST_CHAIN = 6
ORDER_READINGS = 8000  # enough to tell orders apart
OVERSHOOT = 2  # lengths tried past the best so far, because oscillations take states in pairs
FASTEST_MODE = 1.5  # radians a sample. A faster one is not resolved, and is better left as a delay.
WORTH_A_STATE = 0.5  # share of the model's error that a further state must remove
DAMPING = 0.1  # of a new pair of modes, at first


class Order(NamedTuple):
    """The best model in some states, and its linear relative."""

    best: Prediction
    linear: Prediction


def may_lack_states(prediction: Prediction) -> bool:
    """A delay can stand in for a lag or an inverse response, and then leaves little sign of them."""
    left = Leftovers(prediction)
    return left.lacks_dynamics or (prediction.predictor.delay > 1 and not left.only_sensor_noise)


def with_order(sets: Sets, first: Order) -> Order:
    """Other orders compete on the liveliest part of the log, and the winner then on all of it."""
    records = first.best.records
    few = sets.records(records.log.liveliest(ORDER_READINGS // len(first.best.predictor.sensor)))
    found = Order(on(few, first.best), on(few, first.linear))
    found = challenged(sets, found, likeliest_chains(sets, found.linear))
    if sets.plant.excitation > LITTLE_EXCITATION:  # or else any hidden state would fit
        for output in range(len(found.best.layout.lengths)):
            found = with_hidden(sets, found, output)
    if found.best.layout == first.best.layout:
        return first
    best = with_terms(sets, on(records, found.best))
    return Order(best, on(records, found.linear)) if replaces(best, first.best) else first


def with_hidden(sets: Sets, found: Order, output: int) -> Order:
    """Let the input act anywhere in ever longer chains of one output."""
    closest, shortest = found.linear, found.linear.layout.lengths[output]
    fits = {shortest: closest}
    for length in range(max(shortest, 2), LONGEST_CHAIN + 1):
        layout = found.best.layout
        if length > layout.lengths[output] + OVERSHOOT or (layout.hidden and not may_lack_states(found.best)):
            break
        starts = [from_shorter(sets, fits, output, length)]
        if not starts[0] or closest.predictor.delay > 1:
            starts.append(sets.linear(layout.with_chain(output, 1, length), closest.records))
        longer = min(filter(None, starts), key=lambda each: each.loss, default=None)
        if longer and longer.speed < FASTEST_MODE:
            fits[length] = longer
        # Much of a linear model's error may be for want of terms, so a smaller gain will do for it.
        if longer and earns_states(longer, closest, WORTH_A_TRY):
            closest = with_highest_degree(sets, longer, output)
            found = challenged(sets, found, closest)
    # A linear model may have let the input in early only for want of terms.
    higher = one_degree_higher(sets, found.best, output)
    return challenged(sets, found, higher) if higher else found


def from_shorter(sets: Sets, fits: dict[int, Prediction], output: int, length: int) -> Prediction | None:
    """A shorter fit with a resonance where its errors peak, or with a lag. From nothing, fits get stuck."""
    if (shorter := fits.get(length - 2)) and (peak := Leftovers(shorter).peak):
        return sets.lengthened(shorter, output, Load(0, DAMPING * peak, peak).matrix)
    shorter = fits.get(length - 1)
    return shorter and sets.lengthened(shorter, output, np.array([[-shorter.records.speed]]))


def challenged(sets: Sets, holder: Order, linear: Prediction) -> Order:
    if linear.layout == holder.best.layout:
        return holder
    best = with_terms(sets, sets.enriched(sets.relaid(linear, linear.layout.degrees) or linear))
    wins = replaces(best, holder.best) and not (
        best.layout.hidden and is_only_a_load(sets, best, holder.best)
    )
    return Order(best, linear) if wins else holder


def on(records: Records, prediction: Prediction) -> Prediction:
    """A model fitted again to other records."""
    moved = prediction if records.log is prediction.records.log else predict(prediction.predictor, records)
    return estimate(moved) if moved and moved is not prediction else prediction


def likeliest_chains(sets: Sets, start: Prediction) -> Prediction:
    """The best linear model without hidden states, found by climbing over the relative degrees."""
    tried, best, centre = {start.layout.degrees}, start, None
    while best is not centre:
        centre, degrees = best, np.array(best.layout.degrees)
        for move in [np.ones_like(degrees), *np.eye(len(degrees), dtype=int)]:
            for other in map(tuple, np.clip([degrees + move, degrees - move], 1, MAX_DEGREE).tolist()):
                if other not in tried:
                    tried.add(other)
                    fitted = sets.linear(Layout(other, other), start.records)
                    best = fitted if fitted and replaces(fitted, best) else best
    return best


def with_highest_degree(sets: Sets, linear: Prediction, output: int) -> Prediction:
    """With the input kept out of each state that can spare it."""
    higher = one_degree_higher(sets, linear, output)
    if higher is None or earns_states(linear, higher, WORTH_A_TRY):
        return linear
    return with_highest_degree(sets, higher, output)


def one_degree_higher(sets: Sets, model: Prediction, output: int) -> Prediction | None:
    """The linear model that starts from this one's linear part."""
    degree, length = (each[output] for each in model.layout)
    if degree == min(length, MAX_DEGREE):
        return None
    return sets.relaid(model, model.layout.with_chain(output, degree + 1, length).degrees)


def replaces(challenger: Prediction, holder: Prediction) -> bool:
    """Of two layouts, the one with more hidden states or else more states must earn them."""
    new, old = ((each.layout.hidden, each.predictor.model_set.order) for each in (challenger, holder))
    if new == old:
        return lead(challenger, holder) > 0
    return earns_states(challenger, holder) if new > old else not earns_states(holder, challenger)


def earns_states(larger: Prediction, smaller: Prediction, share: float = WORTH_A_STATE) -> bool:
    """On a long log any state is significant. To be worth an observer, it must remove much of the error.

    Less will do if it replaces a delay, which would need a predictor.
    """
    if larger.predictor.delay < min(smaller.predictor.delay - 1, smaller.predictor.delay / 2):
        share = min(share, WORTH_A_TRY)
    log_sensors = larger.loss + np.log1p(-min(larger.misfit, 1 - 1e-9))
    excess = smaller.loss - log_sensors
    return (
        larger.speed < FASTEST_MODE
        and lead(larger, smaller) > 0
        and smaller.loss - larger.loss > max(LEAST_GAIN, share * min(excess, LARGE_ERROR))
    )
