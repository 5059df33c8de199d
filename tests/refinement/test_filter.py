"""The compiled filter against a textbook one, and its sensitivities against differences."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import kgfl_torch as kgfl
from kgfl_torch.fit import formulate
from kgfl_torch.options import Options
from kgfl_torch.refinement.prediction import predict
from kgfl_torch.refinement.predictor import Load
from kgfl_torch.refinement.records import held_taps, smooth_taps, step_means
from kgfl_torch.refinement.sets import Sets

DT = 0.02


@pytest.fixture(scope="module")
def sets(record, pendulum):
    x, u = record(pendulum, [0, 0], [0, 0], runs=1, steps=1500, std=3.0, dt=DT, hold=10)
    x = x + 0.01 * np.random.default_rng(0).normal(size=x.shape)
    options = Options(scheme="trapezoid", delay=0, hold="held")
    stages = formulate(kgfl.Trajectories(x, u, dt=DT), options)
    return Sets(stages.dataset, stages.logged, stages.plant, options)


@pytest.fixture(scope="module")
def linear(sets):
    return sets.linear(sets.first_layout, sets.records(sets.dataset.sample))


@pytest.mark.parametrize("loads", [(), (Load(1, 0.5),), (Load(1, 0.2, 4.0),)])
def test_the_likelihood_is_that_of_a_textbook_kalman_filter(linear, loads):
    extra = sum(load.states for load in loads)
    process, n = np.append(linear.predictor.process, [0.3] * len(loads)), 2 + extra
    linear = predict(replace(linear.predictor, loads=loads, process=process), linear.records)
    predictor, y, u = linear.predictor, linear.seen.y, linear.factors
    space, rates = predictor.model_set.space, predictor.parts.rates
    field = np.zeros((n + 2, n + 2))
    field[:2, :2], field[:2, n:] = rates[:, 0, 1:], rates[:, :, 0]
    for _, decay, frequency in loads:
        field[1, 2] = decay
        field[2:n, 2:n] = [[-decay, frequency], [-frequency, -decay]] if frequency else -decay
    exact = expm(DT * field)
    A, B, C = exact[:n, :n], exact[:n, n:], np.eye(2, n)
    spread = (A + np.eye(n)) / 2
    Q, R = DT * spread @ np.diag([*process[:2], *[0.3] * extra]) @ spread.T, np.diag(predictor.sensor)
    stationary = [0.3 / (2 * load.decay) for load in loads for _ in range(load.states)]
    x, P, deviances = y[0] @ C, np.diag([*predictor.sensor, *stationary]), []
    for reading, level in zip(y[1:], u, strict=False):
        x, P = A @ x + B @ level, A @ P @ A.T + Q
        error, S = reading - C @ x, C @ P @ C.T + R
        deviances.append(error @ np.linalg.solve(S, error) + np.linalg.slogdet(S)[1])
        gain = P @ C.T @ np.linalg.inv(S)
        x, P = x + gain @ error, P - gain @ C @ P
    expected = np.mean(deviances) / 2 + 2 * np.log(space.scale).mean() - 1
    assert linear.loss == pytest.approx(expected, abs=1e-3)


def test_a_free_runs_sensitivities_are_its_differences(sets):
    start = sets.first_estimate(sets.records(sets.dataset.sample))
    run = predict(replace(start.predictor, horizon=np.inf), start.records)
    parameters = np.flatnonzero(run.predictor.support)

    def errors(prediction):
        return prediction.innovations / prediction.track.weights.ravel()[prediction.records.believed].clip(
            1e-9
        )

    weights = run.track.weights.ravel()[run.records.believed]
    for parameter, slope in zip(parameters, run.slopes(parameters).T, strict=True):
        moved = run.at(run.predictor.values + 1e-6 * (np.arange(len(run.predictor.values)) == parameter))
        difference = (errors(run) - errors(moved)) / 1e-6 * weights
        assert np.linalg.norm(slope - difference) < 0.05 * np.linalg.norm(difference)


def test_the_tape_gives_every_feature_inside_and_beyond_the_bounds(sets, linear):
    model_set = sets.enriched(linear).predictor.model_set
    states = 4 * np.random.default_rng(0).normal(size=(50, 2))
    expected = model_set.features(torch.from_numpy(states * model_set.space.scale + model_set.space.centre))
    found = model_set.tape.values(states, np.arange(expected.shape[1]))
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("delay", [0.0, 0.3, 2.75])
def test_taps_delay_an_input(delay):
    offsets, weights = held_taps(delay, 2)
    assert (step_means(weights) @ offsets).mean() == pytest.approx(-delay)
    offsets, weights = smooth_taps(delay, 1)
    np.testing.assert_allclose(
        weights[0] @ np.sin(0.3 * offsets), np.sin(0.3 * (np.array([0, 0.5, 1]) - delay)), atol=1e-7
    )


@pytest.mark.parametrize(("pole", "usable"), [(-20.0, True), (20.0, False)])
def test_a_bounded_run_whose_slopes_overflow_is_no_prediction(linear, pole, usable):
    """Such a run would pass infinities to the least squares."""
    model_set, y = linear.predictor.model_set, linear.records.y.copy()
    values = model_set.zeros()
    model_set.parts(values).rates[1, 0, 2] = pole
    y[:, 1] = model_set.space.centre[1]  # a start exactly at the equilibrium, where the run stays
    run = predict(replace(linear.predictor, values=values, horizon=np.inf), replace(linear.records, y=y))
    assert (run is not None) == usable
