"""Chooses the order, the delay and the terms that predict a noisy log best."""

from dataclasses import replace

from kgfl_torch.progress import LOG
from kgfl_torch.refinement.estimation import estimate
from kgfl_torch.refinement.horizons import for_free_runs, for_short_runs
from kgfl_torch.refinement.leftovers import LEAST_GAIN, Leftovers
from kgfl_torch.refinement.loads import with_loads
from kgfl_torch.refinement.orders import Order, may_lack_states, with_order
from kgfl_torch.refinement.prediction import Prediction
from kgfl_torch.refinement.records import Records
from kgfl_torch.refinement.sets import Sets
from kgfl_torch.refinement.terms import best_of, untangled, with_terms


def search(sets: Sets, records: Records) -> Prediction | None:
    """The linear model is always a candidate, so every other term and state has to earn its place."""
    LOG.info("Refining the terms by their prediction error")
    degrees, options = sets.sample.sampling.degrees, sets.options
    first, linear = sets.first_estimate(records), sets.linear(sets.first_layout, records)
    if first and options.sparse:
        first = untangled(first)
    refitted = first and estimate(first)
    if not options.sparse:
        return refitted and with_coloured_errors(sets, refitted, first)
    if not (first or linear):
        return None
    best = with_terms(sets, best_of(linear and sets.enriched(linear), refitted))
    if degrees and options.leaves_states_open and linear and may_lack_states(best):
        LOG.info("Trying other orders and hidden states")
        best, linear = with_order(sets, Order(best, linear))
    if Leftovers(best).only_sensor_noise:
        return best
    LOG.info("Looking for disturbances that last")
    best = with_coloured_errors(sets, best, first)
    LOG.info("Judging the model by its free runs")
    return for_free_runs(sets, best, linear)


def with_coloured_errors(sets: Sets, best: Prediction, first: Prediction | None) -> Prediction:
    """Model errors that last as loads. If some colour is left, try to pass over it by thinning the log.

    A model that leaves none is not thinned: its load throws it off the short runs that would judge it, and
    feedback carries the skipped readings into the input, which biases the fit.
    """
    best = with_loads(sets, best)
    if best.predictor.loads and Leftovers(best).dynamics < LEAST_GAIN:
        return with_terms(sets, replace(best, predictor=replace(best.predictor, white_innovations=True)))
    return for_short_runs(sets, best, first)
