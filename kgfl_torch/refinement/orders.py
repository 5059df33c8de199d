"""From outputs alone: the relative degrees, and the hidden states.

Linear models are quick to fit, so they choose which orders are worth a search for terms.
"""

from typing import NamedTuple

import numpy as np

from kgfl_torch.identification.timing import MAX_DEGREE
from kgfl_torch.refinement.estimation import estimate
from kgfl_torch.refinement.leftovers import LARGE_ERROR, Leftovers
from kgfl_torch.refinement.loads import with_loads
from kgfl_torch.refinement.prediction import Prediction, predict
from kgfl_torch.refinement.predictor import Layout
from kgfl_torch.refinement.records import Records
from kgfl_torch.refinement.sets import Sets
from kgfl_torch.refinement.terms import lead, with_terms

LONGEST_CHAIN = 6
ORDER_READINGS = 8000  # enough to tell orders apart
OVERSHOOT = 2  # lengths tried past the best so far, because oscillations take states in pairs
FASTEST = 1.5  # radians a sample. A faster mode is not resolved by the log, and is better left as a delay.
WORTH_A_STATE = 0.5  # share of the model's error that a further state must remove
WORTH_A_SEARCH = 0.1  # and of a linear model's, much of which may be for want of terms


class Order(NamedTuple):
    """The best model in some states, and its linear relative."""

    best: Prediction
    linear: Prediction


def with_order(sets: Sets, first: Order) -> Order:
    """Try other relative degrees, and then ever longer chains in which the input may act anywhere."""
    records = first.best.records
    few = sets.records(records.log.liveliest(ORDER_READINGS // len(first.best.predictor.sensor)))
    plain = likeliest_chains(sets, on(few, first.linear))
    found = challenged(sets, first, plain)
    for output, shortest in enumerate(plain.layout.lengths):
        for length in range(max(shortest, 2), LONGEST_CHAIN + 1):
            layout = found.best.layout
            if length > layout.lengths[output] + OVERSHOOT:
                break
            longer = sets.linear(layout.with_chain(output, 1, length), few)
            longer = longer and with_highest_degree(sets, longer, output, plain)
            if longer and earns_states(longer, plain, WORTH_A_SEARCH):
                found = challenged(sets, found, longer)
                if found.best.layout.hidden and not Leftovers(found.best).lacks_dynamics:
                    return found
    return found


def challenged(sets: Sets, holder: Order, linear: Prediction) -> Order:
    if linear.layout == holder.best.layout:
        return holder
    linear = on(holder.best.records, linear)
    best = with_terms(sets, sets.enriched(sets.relaid(linear, linear.layout.degrees) or linear))
    # A state that the input does not reach is only a disturbance.
    wins = replaces(best, holder.best) and not (
        best.layout.hidden and not replaces(best, with_loads(sets, holder.best))
    )
    return Order(best, linear) if wins else holder


def on(records: Records, prediction: Prediction) -> Prediction:
    """A linear model fitted again to other records."""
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


def with_highest_degree(sets: Sets, linear: Prediction, output: int, rival: Prediction) -> Prediction:
    """With the input kept out of each state that can spare it."""
    degrees, lengths = linear.layout
    if linear.loss > rival.loss or degrees[output] == min(lengths[output], MAX_DEGREE):
        return linear
    higher = sets.relaid(
        linear, linear.layout.with_chain(output, degrees[output] + 1, lengths[output]).degrees
    )
    if higher is None or earns_states(linear, higher, WORTH_A_SEARCH):
        return linear
    return with_highest_degree(sets, higher, output, rival)


def replaces(challenger: Prediction, holder: Prediction) -> bool:
    """Of two layouts, the one with more hidden states or else more states must earn them."""
    new, old = ((each.layout.hidden, each.predictor.model_set.order) for each in (challenger, holder))
    if new[0] > old[0]:
        return earns_states(challenger, holder)
    if new[0] < old[0]:
        return not earns_states(holder, challenger)
    if new == old:
        return lead(challenger, holder) > 0
    return earns_states(challenger, holder) if new > old else not earns_states(holder, challenger)


def earns_states(larger: Prediction, smaller: Prediction, share: float = WORTH_A_STATE) -> bool:
    """On a long log any state is significant. To be worth an observer, it must remove much of the error."""
    log_sensors = larger.loss + np.log1p(-min(larger.misfit, 1 - 1e-9))
    excess = smaller.loss - log_sensors
    return (
        larger.speed < FASTEST
        and lead(larger, smaller) > 0
        and smaller.loss - larger.loss > share * min(excess, LARGE_ERROR)
    )
