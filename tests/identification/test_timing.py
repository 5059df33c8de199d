"""The input's hold and delay, uneven clocks, noise, and an output's relative degree."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import kgfl_torch as kgfl

REST = [0.0, 0.0]


def logged(x, u, outputs_only, **clock):
    return kgfl.Trajectories(u=u, **{"y": x[..., :1]} if outputs_only else {"x": x}, **clock or {"dt": 0.01})


@pytest.mark.parametrize("outputs_only", [False, True])
@pytest.mark.parametrize("delay", [0, 1, 2.4, 7])
def test_delay_is_found(record, pendulum, delay, outputs_only):
    x, u = record(pendulum, [-1, -1], [1, 1], 12, 1500, 3.0, dt=0.002, hold=5)
    x, u = x[:, 50 - round(5 * delay) :: 5][:, :280], u[:, 50::5][:, :280]
    model = kgfl.fit(logged(x, u, outputs_only))
    assert model.diagnosis.hold == "held"
    assert model.diagnosis.delay == pytest.approx(delay, abs=0.02)
    assert model.eta(REST).item() == pytest.approx(2, rel=2e-3)


@pytest.mark.parametrize("outputs_only", [False, True])
def test_a_smooth_input_is_recognised(pendulum, outputs_only):
    frequencies, phases = np.random.default_rng(0).uniform(1, 30, (2, 20))
    t = 0.02 * np.arange(2000)

    def force(t):
        return np.sin(np.multiply.outer(t, frequencies) + phases).sum(-1)

    x = solve_ivp(lambda t, x: pendulum(*x, force(t)), (0, 40), [1, 0], "DOP853", t, rtol=1e-9, atol=1e-9).y.T
    model = kgfl.fit(logged(x, force(t), outputs_only, dt=0.02))
    assert (model.diagnosis.hold, model.diagnosis.delay) == ("smooth", 0)
    assert model.eta(REST).item() == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("outputs_only", [False, True])
def test_a_jittered_clock(record, pendulum, outputs_only):
    x, u = record(pendulum, [-2, -2], [2, 2], 15, 1500, 3.0, dt=0.002, hold=25)
    keep = np.unique(np.append(np.arange(0, 1500, 25), np.arange(0, 1500, 5) + np.tile([0, 1, -1, 2, 0], 60)))
    model = kgfl.fit(logged(x[:, keep], u[:, keep], outputs_only, t=0.002 * keep))
    assert model.eta(REST).item() == pytest.approx(2, rel=5e-3)


def test_noise_widens_the_window_and_leaves_the_law(record, pendulum):
    x, u = record(pendulum, [-2.5, -3], [2.5, 3], 50, 200, 3.0, hold=10)
    model = kgfl.fit(logged(x + 0.05 * np.random.default_rng(1).normal(size=x.shape), u, False))
    states = np.array([[1.0, 0.5], [-2.0, 1.0]])
    assert model.diagnosis.window > 10
    assert model.diagnosis.warnings == []
    np.testing.assert_allclose(model.zeta(states)[:, 0], pendulum(*states.T, 0)[1], rtol=1e-2)
    assert model.eta(REST).item() == pytest.approx(2, rel=2e-2)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("with_states", [False, True])
def test_relative_degree_of_an_output(record, degree, with_states):
    def chain(*values):
        *x, u = values
        return (*x[1:], -np.sin(x[0]) - x[-1] + 1.5 * u)

    x, u = record(chain, [-1] * degree, [1] * degree, 30, 60)
    model = kgfl.fit(kgfl.Trajectories(x if with_states else None, u, y=x[..., :1], dt=0.01))
    assert model.relative_degree == (degree,)
    assert model.eta(np.zeros(degree)).item() == pytest.approx(1.5, rel=2e-3)


def test_outputs_of_unequal_degree(record):
    def plant(a, b, c, u1, u2):
        return b, -np.sin(a) + u1 + 0.3 * u2, -c + a**2 + u2

    x, u = record(plant, [-1] * 3, [1] * 3, std=[2, 2])
    model = kgfl.fit(kgfl.Trajectories(u=u, y=x[..., [2, 0]], dt=0.01))
    assert model.relative_degree == (1, 2)
    assert model.state_names == ("y1", "y2", "y2_dot")
    np.testing.assert_allclose(model.eta(np.zeros(3)), [[0, 1], [1, 0.3]], atol=2e-3)


def test_forward_differences_halve_the_gain(swings):
    model = kgfl.fit(logged(*swings, True), scheme="forward", relative_degree=2)
    assert model.eta(REST).item() == pytest.approx(1, abs=0.05)
