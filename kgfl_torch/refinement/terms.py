"""Adds and drops terms by the criterion, a few at a time."""

from collections.abc import Iterator

import numpy as np

from kgfl_torch.refinement.estimation import estimate
from kgfl_torch.refinement.prediction import Prediction
from kgfl_torch.refinement.sets import Sets
from kgfl_torch.regression.criterion import penalties
from kgfl_torch.regression.least_squares import least_squares, optimism
from kgfl_torch.regression.neighbours import Neighbourhood

SLIGHT_BEND = 0.05  # of an input's spread: a curve that departs less from a line is left to the feedback
LEAST_EXACTNESS = 0.01  # so that a useless term still costs something
ROUNDS = 10
ITERATIONS = 6  # for a proposal, which starts near its optimum
STEEPEST, SIMPLEST = 50, 40  # new candidates whose sensitivities are computed in one round
SCREENED_STEPS = 1500


def costs_of(prediction: Prediction, judge: Prediction) -> np.ndarray:
    """The criterion's penalties, for as many readings as the `judge` finds its errors to be worth.

    The BIC's share of them serves to find an exact model, and so fades as the model's own error grows.
    """
    model_set, size = prediction.predictor.model_set, judge.independent_size
    exactness = max(1 - judge.misfit, LEAST_EXACTNESS)
    return penalties(model_set.complexity, model_set.allowed, size, exactness)


def held_out(prediction: Prediction) -> float:
    """The loss on each fold, with the parameters that the others give."""
    return prediction.loss + optimism(prediction.own_folds)


def score(prediction: Prediction, judge: Prediction | None = None) -> float:
    """The criterion: the loss on held-out folds, and the terms' penalties."""
    costs = costs_of(prediction, judge or prediction)[prediction.predictor.support]
    return held_out(prediction) + costs.sum()


def lead(challenger: Prediction, holder: Prediction) -> float:
    """How far the first is ahead by the criterion. The closer fit is the judge."""
    judge = min(challenger, holder, key=lambda each: each.loss)
    return score(holder, judge) - score(challenger, judge)


def best_of(*contenders: Prediction | None) -> Prediction:
    """The earlier one wins a tie."""
    best, *others = filter(None, contenders)
    for other in others:
        best = other if lead(other, best) > 0 else best
    return best


def with_terms(sets: Sets, prediction: Prediction, curved: bool = True) -> Prediction:
    """With the terms, the delay and any `curved` inputs that the criterion prefers."""
    if not sets.options.sparse:
        return prediction
    model_set = prediction.predictor.model_set
    free = model_set.allowed.copy()
    rates, curves, delay = model_set.parts(free)
    delay[:] = "delay" in sets.options.free_timing
    for chain, r in zip(model_set.layout.chains, model_set.layout.degrees, strict=True):
        rates[chain[r - 1], 1:, 0] &= len(curves) > 1  # a lone driver must act at the relative degree
    straight = free.copy()
    curves[: sets.sample.inputs] = curved and sets.plant.library is not None and sets.options.gamma is None
    chosen = choose_terms(prediction, free)
    slight = (bends(chosen) > 0) & (bends(chosen) < SLIGHT_BEND)
    if not slight.any():
        return chosen
    values, support = chosen.predictor.values.copy(), chosen.predictor.support.copy()
    model_set.parts(values).curves[slight] = model_set.parts(support).curves[slight] = 0
    model_set.parts(straight).curves[~slight] = model_set.parts(support).curves[~slight].any(1, keepdims=True)
    start = chosen.at(values, support)
    return choose_terms(estimate(start), straight) if start else chosen


def bends(prediction: Prediction) -> np.ndarray:
    """How far each input's curve departs from a line over the log, against its spread."""
    predictor, u = prediction.predictor, prediction.records.log.u
    bent, departures = predictor.model_set.curves(u, predictor.parts.curves), np.zeros(u.shape[1])
    for j in np.flatnonzero(predictor.parts.curves.any(1) & (np.ptp(bent, axis=0) > 0)):
        departures[j] = max(1 - np.corrcoef(u[:, j], bent[:, j])[0, 1] ** 2, 0) ** 0.5
    return departures


def choose_terms(prediction: Prediction, free: np.ndarray) -> Prediction:
    """Propose supports on the linearized problem, and take the first that wins once it is fitted.

    Only the `free` parameters may come and go.
    """
    for _ in range(ROUNDS):
        better = next((each for each in proposals(prediction, free) if lead(each, prediction) > 0), None)
        if better is None:
            break
        prediction = better
    return estimate(prediction)


def proposals(prediction: Prediction, free: np.ndarray) -> Iterator[Prediction]:
    support, costs = prediction.predictor.support, costs_of(prediction, prediction)
    pool = shortlist(prediction, free & ~support, costs)
    around = neighbourhood(prediction, pool, costs * free)
    supports = around.better_than(np.flatnonzero(support[pool]).tolist())
    return filter(None, (with_support(prediction, pool, around, chosen) for chosen in supports))


def untangled(prediction: Prediction) -> Prediction:
    """Without huge terms that cancel, even if they fit a little better."""
    pool = np.flatnonzero(prediction.predictor.support)
    around = neighbourhood(prediction, pool, costs_of(prediction, prediction))
    chosen = around.untangled(list(range(len(pool))))
    return (len(chosen) < len(pool) and with_support(prediction, pool, around, chosen)) or prediction


def neighbourhood(prediction: Prediction, pool: np.ndarray, costs: np.ndarray) -> Neighbourhood:
    """The problem linearized in a pool of parameters."""
    predictor, folds = prediction.predictor, prediction.folds(prediction.slopes(pool))
    for fold in folds:  # the target is all that the estimated parameters explain, and the innovations
        fold[:, -1] += fold[:, :-1] @ (predictor.values * predictor.support)[pool]
    return Neighbourhood(folds, costs[pool], predictor.model_set.complexity[pool] > 1)


def with_support(
    prediction: Prediction, pool: np.ndarray, around: Neighbourhood, chosen: list[int]
) -> Prediction | None:
    predictor = prediction.predictor
    support, values = np.zeros_like(predictor.support), predictor.values * ~predictor.support
    support[pool[chosen]] = True
    values[pool] += least_squares(around.table, chosen).coefficients
    start = prediction.at(values, support)
    if start is None or start.loss > prediction.loss:  # the linearized optimum may overshoot
        other = prediction.at(predictor.values * (support | ~predictor.support), support)
        start = min(filter(None, [start, other]), key=lambda each: each.loss, default=None)
    return start and estimate(start, ITERATIONS)


def shortlist(prediction: Prediction, new: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The present parameters, the simplest new ones, and those that raise the likelihood most steeply."""
    predictor, model_set = prediction.predictor, prediction.predictor.model_set
    model_set.parts(new).curves[:] &= model_set.curves.promising(model_set.parts(predictor.support).curves)
    if new.sum() <= STEEPEST + SIMPLEST:
        return np.flatnonzero(predictor.support | new)
    terms = model_set.tape.values(prediction.states, np.arange(len(model_set.features.names)))
    rate_slopes, factors = prediction.smoothed.rate_slopes, prediction.factors
    some = slice(None, None, 1 + len(terms) // SCREENED_STEPS)
    columns = (factors[some, :, None] * terms[some, None]).reshape(len(terms[some]), -1)
    powers, merits = np.square(columns).sum(0), np.zeros(len(new))
    for row in model_set.forced:
        basis = np.linalg.qr(columns[:, model_set.parts(predictor.support).rates[row].ravel()])[0]
        fresh = np.maximum(powers - np.square(basis.T @ columns).sum(0), 1e-6 * powers + 1e-300)
        merit = ((rate_slopes[:, [row]] * factors).T @ terms).ravel() ** 2 / fresh
        model_set.parts(merits).rates[row] = (
            merit / max(rate_slopes[:, row] @ rate_slopes[:, row], 1e-300)
        ).reshape(-1, terms.shape[1])
    rates = np.arange(len(new)) < predictor.parts.rates.size
    candidates = np.flatnonzero(new & rates)
    steepest = candidates[np.argsort(-(merits / costs)[candidates], kind="stable")[:STEEPEST]]
    simplest = candidates[np.argsort(costs[candidates], kind="stable")[:SIMPLEST]]
    return np.union1d(np.flatnonzero(predictor.support | (new & ~rates)), [*steepest, *simplest])
