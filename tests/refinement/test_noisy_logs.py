"""What the default fit makes of one noisy log, against the plant that wrote it."""

import logging
import re

import numpy as np
import pytest
import torch
from scipy.signal import cont2discrete, lsim

import kgfl_torch as kgfl
from kgfl_torch import plants, progress

DT = 0.02


def noisy(x, deviation, seed=0):
    return x + deviation * np.random.default_rng(seed).normal(size=x.shape)


def codes(model):
    return {finding.code for finding in model.diagnosis.findings}


def poles(model):
    point = torch.tensor(model.operating_point, dtype=torch.float64)
    A = torch.autograd.functional.jacobian(lambda x: model.derivative(x, x.new_zeros(1)), point)
    return np.sort_complex(np.linalg.eigvals(A))


def swing(y, v, u):
    return v, -9 * np.sin(y) - 1.5 * v + 2 * u


@pytest.fixture(scope="module")
def log(record):
    def log(rate, states=2, std=2.0, seed=0, steps=3000, **options):
        x, u = record(rate, [0] * states, [0] * states, 1, steps, std, dt=DT, hold=15, seed=seed, **options)
        return x[0, :-1], u[0]

    return log


def test_a_hidden_state_is_found_with_the_plants_poles_and_zero(log):
    # y = (s + 2) / (s^2 + s + 9) u
    x, u = log(lambda y, w, u: (w + u, -9 * y - w + u))
    model = kgfl.fit(kgfl.Trajectories(y=noisy(x[:, 0], 0.005), u=u, dt=DT))
    assert (model.relative_degree, model.state_names) == ((1,), ("y1", "w1"))
    np.testing.assert_allclose(poles(model), np.sort_complex(np.roots([1, 1, 9])), rtol=0.01)
    np.testing.assert_allclose(model.diagnosis.zero_dynamics, [-2], rtol=0.03)
    assert not model.diagnosis.warnings
    assert "\nw1' = " in str(kgfl.equations(model))


def test_a_hidden_resonance_is_found_behind_friction(log):
    def sloshing(y, v, p, q, u):
        return v, -9 * y - v - 0.8 * v * abs(v) + 3 * (p - y) + 2 * u, q, 30 * (y - p) - q

    x, u = log(sloshing, 4, std=3.0)
    model = kgfl.fit(kgfl.Trajectories(y=noisy(x[:, 0], 0.002), u=u, dt=DT))
    A = [[0, 1, 0, 0], [-12, -1, 3, 0], [0, 0, 0, 1], [30, 0, -30, -1]]
    np.testing.assert_allclose(np.sort(poles(model).imag), np.sort(np.linalg.eigvals(A).imag), rtol=0.03)
    assert not model.diagnosis.warnings


@pytest.mark.parametrize("load", ["steps", "swings"])
def test_a_load_that_lasts_is_named_and_biases_nothing(load):
    rng, k = np.random.default_rng(1), np.arange(3000)
    u = rng.uniform(-3, 3, 200).repeat(15)
    d = {"steps": rng.normal(size=6).repeat(500), "swings": np.sin(k / 20)}[load]
    x = lsim(([[0, 1], [-9, -1.5]], [[0], [2]], [1, 0], 0), u + d, DT * k, interp=False)[2]
    model = kgfl.fit(kgfl.Trajectories(y=noisy(x[:, 0], 0.002), u=u, dt=DT))
    assert codes(model) == {"disturbance"}
    assert model.eta([0.0, 0.0]).item() == pytest.approx(2, rel=0.01)
    np.testing.assert_allclose(poles(model), np.sort_complex(np.roots([1, 1.5, 9])), rtol=0.02)


def test_a_random_load_in_closed_loop_is_named_and_costs_no_true_term():
    rng, dt, x, load, rows = np.random.default_rng(0), 0.005, np.zeros(2), 0.0, []
    for k, dither in enumerate(rng.normal(0, 0.5, 1000).repeat(10)):
        y = x + rng.normal(0, [1e-3, 1e-2])
        u = dither + 12 * (np.sin(k / 130) - y[0]) - 2 * y[1]
        rows.append([*y, u])
        push = 20 * np.sin(x[0]) - 0.7 * x[1] + 9 * u + load
        x, load = x + dt * np.array([x[1] + dt / 2 * push, push]), 0.98 * load + 0.6 * rng.normal()
    rows = np.array(rows)
    model = kgfl.fit(kgfl.Trajectories(rows[:, :2], rows[:, 2], dt=dt))
    assert codes(model) == {"disturbance"}
    assert "predictions 1 sample ahead" in str(model.diagnosis)
    np.testing.assert_allclose(model.zeta([[1.0, 0.0], [0.3, 0.0]])[:, 0], 20 * np.sin([1.0, 0.3]), rtol=0.05)
    assert model.zeta([0.0, 1.0]).item() == pytest.approx(-0.7, abs=0.3)


def test_a_strong_hum_in_closed_loop_biases_nothing_and_is_given_its_size():
    rng, x, rows = np.random.default_rng(0), np.zeros(2), []
    A, B, *_ = cont2discrete((np.array([[0, 1], [16, -0.2]]), np.array([[0], [50]]), np.eye(2), 0), 0.01)
    hum = np.sin(0.03 * np.arange(5000))
    for dither, load in zip(rng.uniform(-0.4, 0.4, 250).repeat(20), hum, strict=True):
        y = x + rng.normal(0, [0.002, 0.03])
        rows.append([*y, dither - y @ [1.2, 0.16]])
        x = A @ x + B[:, 0] * (rows[-1][2] + load)
    y, u = np.hsplit(np.array(rows), [2])
    model = kgfl.fit(kgfl.Trajectories(y, u, dt=0.01))
    assert model.eta([0.0, 0.0]).item() == pytest.approx(50, rel=0.02)
    (warning,) = model.diagnosis.warnings
    share = re.search(r"A disturbance .* It is (\d+) %", warning)[1]
    assert float(share) == pytest.approx(100 * hum.std() / u.std(), rel=0.15)


def test_an_unstable_plant_is_learned_from_two_encoders_in_closed_loop(log):
    def cart(p, v, a, w, u):
        return v, u, w, 16 * np.sin(a) - 1.5 * u * np.cos(a)

    x, u = log(cart, 4, 0.7, steps=1500, feedback=lambda p, v, a, w: 2 * p + 3 * v + 40 * a + 9 * w)
    model = kgfl.fit(kgfl.Trajectories(y=noisy(x[:, ::2], 2e-4), u=u, dt=DT))
    assert len(model.state_names) == 4
    assert poles(model)[-1].real == pytest.approx(4, rel=0.03)


def test_a_tank_gets_its_root_and_rests_inside_the_data(record):
    x, u = record(
        lambda h, u: (0.3 * (2 + u) - 0.4 * np.sqrt(abs(h)),), [2], [2], 1, 4000, 0.7, dt=0.2, hold=50
    )
    model = kgfl.fit(kgfl.Trajectories(noisy(x, 0.01), u + 2, dt=0.2, state_names=["h"]))
    assert str(kgfl.equations(model).zeta).count("h") == 1
    np.testing.assert_allclose(model.zeta([[1.0], [4.0]])[:, 0], [-0.4, -0.8], rtol=0.01)
    assert model.inside_data(model.operating_point)
    assert np.isfinite(model.zeta([-1.0])).all()


def test_an_angle_that_turns_many_times_keeps_its_sine(log):
    x, u = log(swing, std=6.0)
    assert np.ptp(x[:, 0]) > 6 * np.pi
    model = kgfl.fit(kgfl.Trajectories(y=noisy(x[:, 0], 1e-3), u=u, dt=DT))
    far = np.array([[100.0, 0.0], [101.0, 1.0]])
    np.testing.assert_allclose(model.zeta(far)[:, 0], swing(*far.T, 0)[1], atol=0.05)


def test_where_an_angle_wraps_does_not_matter(log):
    x, u = log(lambda y, v, u: (v, -4 * y - 0.5 * v + u), steps=1000)
    y = noisy(x[:, 0], 0.01) % (2 * np.pi)
    model = kgfl.fit(kgfl.Trajectories(y=y, u=u, dt=DT, angles=["y1"]))
    np.testing.assert_allclose(model.zeta([[0.5, 0.0], [2 * np.pi - 0.5, 0.0]])[:, 0], [-2, 2], rtol=0.02)


def test_a_formula_keeps_the_states_that_it_names(log):
    x, u = log(lambda y, v, w, u: (*swing(y, v, u / 2 + w), 2 * (u - w)), 3, steps=1500)
    data = kgfl.Trajectories(y=noisy(x[:, 0], 1e-3), u=u, dt=DT)
    model = kgfl.fit(data, dictionary=kgfl.Functions(["sin(y1)", "sign(y1_dot)"]))
    assert model.state_names == ("y1", "y1_dot")
    assert "hidden_state" in codes(model)


def test_a_steep_exponential_far_from_zero_stays_finite():
    formula = kgfl.Functions(["exp(300*(x1 - 5))"])
    x = np.random.default_rng(0).uniform(4.99, 5.01, (200, 1))
    u = np.diff(x, axis=0) / DT + 0.01 * np.exp(300 * (x[:-1] - 5))
    model = kgfl.fit(kgfl.Trajectories(x, u, dt=DT), dictionary=formula, scheme="forward")
    equations = kgfl.equations(model)
    assert float(equations.zeta[0].subs(equations.states[0], 5.001)) == pytest.approx(
        -0.01 * np.exp(0.3), rel=1e-6
    )


def test_beyond_the_data_a_polynomial_grows_only_linearly(log):
    x, u = log(lambda y, v, u: (v, -4 * y - 3 * y**3 - v + 2 * u))
    zeta = kgfl.fit(kgfl.Trajectories(noisy(x, 0.01), u, dt=DT)).zeta([[10.0, 0], [20.0, 0], [30.0, 0]])[:, 0]
    assert zeta[2] - zeta[1] == pytest.approx(zeta[1] - zeta[0])
    assert zeta[2] < zeta[1]


@pytest.mark.filterwarnings("ignore:.*clipped")
def test_clipped_readings_do_not_bend_the_law(log):
    x, u = log(swing)
    model = kgfl.fit(kgfl.Trajectories(y=noisy(x[:, 0], 0.003).clip(max=0.6), u=u, dt=DT))
    states = np.array([[0.5, 1.0], [-1.0, -1.0]])
    np.testing.assert_allclose(model.zeta(states)[:, 0], swing(*states.T, 0)[1], rtol=0.01)


def test_a_dead_zone_becomes_the_inputs_curve(log):
    x, u = log(lambda y, v, u: swing(y, v, u - np.clip(u, -1, 0.6)))
    model = kgfl.fit(kgfl.Trajectories(noisy(x, 0.003), u, dt=DT))
    levels = np.array([[-3.0], [-0.7], [0.5], [2.5]])
    np.testing.assert_allclose(model.derivative(np.zeros((4, 2)), levels)[:, 1], [-4, 0, 0, 3.8], atol=0.08)
    assert not model.diagnosis.warnings
    assert "nonlinear_input" in codes(model)


def test_standard_errors_are_the_scatter_of_repeated_experiments(log):
    gains, errors = [], []
    for seed in range(8):
        x, u = log(swing, std=1.5, seed=seed, steps=600)
        data = kgfl.Trajectories(noisy(x, 0.02, seed), u, dt=DT)
        model = kgfl.fit(data, dictionary=kgfl.Functions(["sin(x1)"]), gamma=kgfl.Hermite(0), delay=0)
        low, high = model.bands([0.0, 0.0]).eta.ravel()
        gains.append((low + high) / 2)
        errors.append((high - low) / 2 / 1.96)
    assert 0.4 < np.sqrt(np.mean(np.square((np.array(gains) - 2) / errors))) < 1.7
    assert f"standard errors: {errors[-1]:.2g}" in str(kgfl.equations(model))


@pytest.mark.parametrize(
    ("code", "rate", "options"),
    [
        ("sensor_noise", lambda y, v, w, u, d: (*swing(y, v, u), 0 * w), {}),
        ("disturbance", lambda y, v, w, u, d: (*swing(y, v, u + w), d - w), {}),
        ("hidden_state", lambda y, v, w, u, d: (*swing(y, v, u / 2 + w), 2 * (u - w)), {}),
        ("poor_dictionary", lambda y, v, w, u, d: (*swing(y, v, u + np.sin(9 * y + 3 * v)), 0 * w), {}),
        (
            "poor_dictionary",
            lambda y, v, w, u, d: (*swing(y, v, u - 3 * y**3), 0 * w),
            {"dictionary": kgfl.Hermite(1)},
        ),
        (
            "nonlinear_input",
            lambda y, v, w, u, d: (*swing(y, v, 2 * np.tanh(u)), 0 * w),
            {"dictionary": kgfl.Hermite(3)},
        ),
    ],
)
def test_each_cause_gets_its_own_code(log, code, rate, options):
    x, u = log(rate, 3, [1.5, 1.5])
    model = kgfl.fit(kgfl.Trajectories(noisy(x[:, :2], 0.005), u[:, :1], dt=DT), **options)
    assert codes(model) - {"singular"} == {code}


def test_a_long_fit_names_its_stages_unless_the_logger_is_set(swings, monkeypatch, capsys):
    data, logger = kgfl.Trajectories(*swings, dt=0.01), logging.getLogger("kgfl_torch")
    monkeypatch.setattr(progress, "PATIENCE", -1.0)
    monkeypatch.setattr(logger, "level", logging.NOTSET)
    kgfl.fit(data)
    assert "Minimising the Brunovsky residual" in capsys.readouterr().err
    monkeypatch.setattr(logger, "level", logging.WARNING)
    kgfl.fit(data)
    assert not capsys.readouterr().err


def test_a_network_beside_the_default_must_earn_its_place(log):
    x, u = log(swing, steps=600)
    data, solver = kgfl.Trajectories(noisy(x, 0.01), u, dt=DT), kgfl.Training(trainer={"max_epochs": 1})
    model = kgfl.fit(data, dictionary=kgfl.MLP([4]), with_default=True, solver=solver)
    assert str(kgfl.equations(model)) == str(kgfl.equations(kgfl.fit(data)))
    with pytest.raises(kgfl.KGFLError, match="needs a learnable dictionary"):
        kgfl.fit(data, with_default=True)


@pytest.mark.parametrize(("plant", "trainings"), [(plants.Pendulum(), 0), (plants.WarpedPendulum(), 2)])
def test_a_network_is_tried_unless_the_default_expresses_the_plant(plant, trainings):
    calls = []

    def solver(*arguments):
        calls.append(arguments)
        return kgfl.Training(trainer={"max_epochs": 1})(*arguments)

    kgfl.fit(plant.collect(hold=5, seed=0), dictionary=kgfl.MLP([4]), with_default=True, solver=solver)
    assert len(calls) == trainings
