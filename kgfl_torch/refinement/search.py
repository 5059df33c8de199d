"""Chooses the order, the delay and the terms that predict a noisy log best."""

from dataclasses import replace

import numpy as np

from kgfl_torch.identification.timing import MAX_DEGREE
from kgfl_torch.progress import LOG
from kgfl_torch.refinement.estimation import estimate
from kgfl_torch.refinement.horizons import for_free_runs, for_short_runs
from kgfl_torch.refinement.leftovers import LARGE_ERROR, WORTH_A_TRY, Leftovers
from kgfl_torch.refinement.loads import with_loads
from kgfl_torch.refinement.prediction import Prediction, predict
from kgfl_torch.refinement.predictor import Layout
from kgfl_torch.refinement.records import Records
from kgfl_torch.refinement.sets import Sets
from kgfl_torch.refinement.terms import best_of, lead, untangled, with_terms

LONGEST_CHAIN = 6
ORDER_READINGS = 8000  # enough to tell orders apart
OVERSHOOT = 2  # lengths tried past the best so far, because oscillations take states in pairs
FASTEST = 1.5  # radians a sample. A faster mode is not resolved by the log, and is better left as a delay.
WORTH_A_STATE = 0.5  # share of the model's error that a further state must remove


def search(sets: Sets, records: Records) -> Prediction | None:
    """The linear model is always a candidate, so every other term and state has to earn its place."""
    LOG.info("Refining the terms by their prediction error")
    degrees, options = sets.sample.sampling.degrees, sets.options
    first, linear = sets.first_estimate(records), sets.linear(sets.first_layout, records)
    first = first and untangled(first) if options.sparse else first
    refitted = first and estimate(first)
    if not (options.sparse and (first or linear)):
        return refitted and for_short_runs(sets, with_loads(sets, refitted), first)
    best = with_terms(sets, best_of(linear and sets.enriched(linear), refitted))
    if degrees and options.leaves_states_open and linear and lacks_dynamics(best):
        LOG.info("Trying other orders and hidden states")
        best, linear = with_order(sets, best, linear)
    if is_exact(best):
        return best
    LOG.info("Looking for disturbances that last")
    best = with_loads(sets, best)
    LOG.info("Judging the model by its free runs")
    return for_free_runs(sets, for_short_runs(sets, best, first), linear)


def is_exact(prediction: Prediction) -> bool:
    """Whether sensor noise alone explains the errors, as well as it does with process noise beside it."""
    predictor = prediction.predictor
    quiet = predict(replace(predictor, process=0 * predictor.process), prediction.records)
    size = prediction.effective_size
    return (
        quiet is not None
        and quiet.loss < prediction.loss + len(predictor.model_set.forced) * np.log(size) / size
    )


def lacks_dynamics(prediction: Prediction) -> bool:
    """Whether the signals' past explains enough of the innovations for a further state to be worth trying."""
    left = Leftovers(prediction)
    return left.dynamics > WORTH_A_TRY * left.error and not is_exact(prediction)


def with_order(sets: Sets, best: Prediction, linear: Prediction) -> tuple[Prediction, Prediction]:
    """The best of the models with other relative degrees or hidden states, and its linear relative.

    Linear models are quick to fit, so they choose which orders are worth a search for terms.
    """
    records, linear = (
        best.records,
        on(sets.records(best.records.log.liveliest(ORDER_READINGS // len(best.predictor.sensor))), linear),
    )
    plain = likeliest_chains(sets, linear)
    for found in dict.fromkeys([plain, with_hidden(sets, plain)]):
        if (rival := on(records, found)).layout != sets.first_layout:
            found = with_terms(sets, sets.enriched(sets.relaid(rival, rival.layout.degrees) or rival))
            # A state that the input does not reach is only a disturbance.
            if replaces(found, best) and (not found.layout.hidden or replaces(found, with_loads(sets, best))):
                best, linear = found, rival
    return best, on(records, linear)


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


def with_hidden(sets: Sets, plain: Prediction) -> Prediction:
    """Let the input act anywhere in ever longer chains, then keep it out of each state that can spare it."""
    best = plain
    for output, shortest in enumerate(plain.layout.lengths):
        for length in range(max(shortest, 2), LONGEST_CHAIN + 1):
            if length > best.layout.lengths[output] + OVERSHOOT:
                break
            fitted = sets.linear(best.layout.with_chain(output, 1, length), plain.records)
            fitted = fitted and with_highest_degree(sets, fitted, output, best)
            if fitted and replaces(fitted, best):
                best = fitted
                if best.layout.hidden and not lacks_dynamics(best):
                    return best
    return best


def with_highest_degree(sets: Sets, linear: Prediction, output: int, rival: Prediction) -> Prediction:
    degrees, lengths = linear.layout
    if linear.loss > rival.loss or degrees[output] == min(lengths[output], MAX_DEGREE):
        return linear
    higher = sets.relaid(
        linear, linear.layout.with_chain(output, degrees[output] + 1, lengths[output]).degrees
    )
    return (
        linear
        if higher is None or replaces(linear, higher)
        else with_highest_degree(sets, higher, output, rival)
    )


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


def earns_states(larger: Prediction, smaller: Prediction) -> bool:
    """On a long log any state is significant. To be worth an observer, it must remove much of the error."""
    log_sensors = larger.loss + np.log1p(-min(larger.misfit, 1 - 1e-9))
    excess = smaller.loss - log_sensors
    return (
        larger.speed < FASTEST
        and lead(larger, smaller) > 0
        and smaller.loss - larger.loss > WORTH_A_STATE * min(excess, LARGE_ERROR)
    )
