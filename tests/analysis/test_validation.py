import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import kgfl_torch as kgfl
from kgfl_torch.analysis.validation import validate
from kgfl_torch.model.rate import scalar_rate
from kgfl_torch.plants import VanDerPol, WarpedPendulum

HELD = {"hold": "held", "delay": 0, "window": 1}


@pytest.fixture(scope="module")
def model():
    return kgfl.fit(VanDerPol().collect(), dictionary=kgfl.Hermite(2), **HELD)


@pytest.fixture(scope="module")
def output_model():
    return kgfl.fit(VanDerPol().collect(states=False), dictionary=kgfl.Hermite(2), relative_degree=2, **HELD)


def respond(model, t, u, breaks=()):
    """SciPy's solution of the learned plant under u(t), which is smooth between the stamps and the breaks."""
    rate, knots, x = scalar_rate(model), np.union1d(t, [b for b in breaks if t[0] < b < t[-1]]), [[0.4, -0.2]]
    for a, b in zip(knots[:-1], knots[1:], strict=True):  # noqa: RUF007
        inside = (a + 1e-12, b - 1e-12)
        field = lambda s, x, inside=inside: rate(x, [u(np.clip(s, *inside))])  # noqa: E731
        x.append(solve_ivp(field, (a, b), x[-1], rtol=1e-10, atol=1e-12).y[:, -1])
    return np.array(x)[np.isin(knots, t)]


def with_timing(model, hold, delay):
    model = copy.deepcopy(model)
    model.signals = replace(model.signals, hold=hold, delay=delay)
    return model


@pytest.mark.parametrize("options", [{}, {"form": "lie"}, {"output": True}])
def test_the_scalar_rate_is_the_models_derivative(options):
    output = options.pop("output", False) and (lambda x: x[..., 1:])  # relative degree 1 of 2 states
    model = kgfl.fit(
        WarpedPendulum().collect(100, output=output), dictionary=kgfl.Hermite(3), **HELD, **options
    )
    assert sum(model.relative_degree) == (1 if output else 2)
    rate = scalar_rate(model)
    for x1, x2, u in np.random.default_rng(0).uniform(-1, 1, (10, 3)):
        assert rate([x1, x2], [u]) == pytest.approx(
            model.derivative(np.array([x1, x2]), np.array([u])), abs=1e-8
        )


@pytest.mark.parametrize("delay", [0.0, 1.0, 0.3, 2.75])
@pytest.mark.parametrize("jitter", [0.0, 0.002])
def test_a_held_input_acts_after_its_delay(model, delay, jitter):
    rng = np.random.default_rng(0)
    t, u = 0.01 * np.arange(60) + rng.uniform(0, jitter, 60), rng.normal(size=60)
    switches = np.interp(np.arange(60) + delay, np.arange(60), t)
    x = respond(model, t, lambda s: u[max(0, np.searchsorted(switches, s) - 1)], switches)
    data = kgfl.Trajectories(x=x, u=u, t=t)
    assert max(validate(with_timing(model, "held", delay), data).rmse.values()) < 1e-8
    assert max(validate(with_timing(model, "held", delay + 0.25), data).rmse.values()) > 1e-3


@pytest.mark.parametrize("delay", [0.0, 0.4])
def test_a_smooth_input_near_nyquist_is_interpolated(model, delay):
    t = 0.01 * np.arange(200)

    def u(s):
        return 20 * np.sin(65 * np.pi * s) * np.sin(np.pi * s / t[-1]) ** 2

    data = kgfl.Trajectories(x=respond(model, t, lambda s: u(s - 0.01 * delay)), u=u(t), dt=0.01)
    error = validate(with_timing(model, "smooth", delay), data).rmse["x2"]
    assert error < 0.02 * validate(with_timing(model, "held", delay), data).rmse["x2"]


def test_runs_restart_and_a_batch_agrees_with_single_runs(model):
    data = VanDerPol().collect(100, 12, seed=1)
    result = validate(model, data)
    assert np.isnan(result.predicted[data.starts]).all()
    assert np.isfinite(np.delete(result.predicted, data.starts, axis=0)).all()
    assert max(result.rmse.values()) < 1e-3
    alone = validate(model, kgfl.Trajectories(x=data.x[13:26], u=data.u[13:26], dt=0.01))
    np.testing.assert_allclose(alone.predicted, result.predicted[13:26], atol=1e-7)


def test_an_output_model_uses_no_sample_after_the_fiftieth(output_model):
    data = VanDerPol().collect(1, 300, seed=2, states=False, noise=1e-4)
    result = validate(output_model, data)
    assert np.isnan(result.predicted[:50]).all()
    assert result.rmse["y1"] < 5e-3
    changed = data.y + 1e-4 * (np.arange(len(data)) >= 50)[:, None]
    again = validate(output_model, kgfl.Trajectories(y=changed, u=data.u, dt=0.01))
    np.testing.assert_allclose(again.predicted, result.predicted, atol=1e-12)


def test_an_output_model_handles_short_runs_and_a_horizon(output_model):
    assert validate(output_model, VanDerPol().collect(80, 9, seed=3, states=False)).rmse["y1"] < 1e-4
    assert validate(output_model, VanDerPol().collect(3, seed=3, states=False), horizon=7).rmse["y1"] < 1e-4
    with pytest.raises(kgfl.KGFLError, match="longer runs"):
        validate(output_model, VanDerPol().collect(80, 2, states=False))


def test_one_diverged_run_makes_the_error_infinite_until_a_horizon_restarts_it(model):
    unstable = copy.deepcopy(model)
    unstable.transform.G[0, 1] += 60
    data = VanDerPol().collect(2, 400, seed=4)
    unstable.transform.G[0, 3:] = unstable.transform.J[0, 0, 1:] = 0
    assert validate(unstable, data).rmse == {"x1": np.inf, "x2": np.inf}
    assert validate(unstable, data, horizon=2).rmse["x1"] < 0.1


def test_a_wrapped_angle_that_spins_has_no_error_at_the_wrap():
    u = np.random.default_rng(0).normal(size=(3000,)).round(2) * 20
    speed = np.append(0, np.cumsum(0.01 * u))[:-1] + 6
    angle = np.append(0, np.cumsum(0.01 * speed + 0.00005 * u))[:-1]
    wrapped = (angle + np.pi) % (2 * np.pi) - np.pi
    for signals in ({"x": np.c_[wrapped, speed], "angles": "x1"}, {"y": wrapped, "angles": "y1"}):
        data = kgfl.Trajectories(**signals, u=u, dt=0.01)
        model = kgfl.fit(data, dictionary=kgfl.Hermite(0), relative_degree=2, **HELD)
        assert max(validate(model, data, horizon=200).rmse.values()) < 1e-2


def test_a_users_own_module_is_simulated():
    class Terms(torch.nn.Module):
        def forward(self, x):
            return torch.stack([x[:, 0] ** 2 * x[:, 1], x[:, 1] ** 2], dim=1)

    model = kgfl.fit(VanDerPol().collect(), dictionary=Terms(), **HELD)
    assert max(validate(model, VanDerPol().collect(2, 20, seed=1)).rmse.values()) < 1e-3


def test_columns_are_matched_by_name(model):
    data = VanDerPol().collect(3, 30, seed=1)
    runs = {"u": data.u.reshape(3, -1, 1), "dt": 0.01}
    swapped = kgfl.Trajectories(x=data.x.reshape(3, -1, 2)[..., ::-1], state_names=["x2", "x1"], **runs)
    assert validate(model, swapped).rmse == pytest.approx(validate(model, data).rmse)
    with pytest.raises(kgfl.KGFLError, match="needs the states"):
        validate(model, kgfl.Trajectories(y=data.x.reshape(3, -1, 2)[..., :1], **runs))


@pytest.mark.parametrize("horizon", [0, 1.5, True, "5"])
def test_a_bad_horizon_is_refused(model, horizon):
    with pytest.raises(kgfl.KGFLError, match="horizon"):
        validate(model, VanDerPol().collect(3, 30), horizon)


def test_a_coarse_encoder_gives_a_good_start_despite_friction(record):
    def sliding(position, speed, u):
        return speed, -4 * position - 1.5 * np.sign(speed) + 2 * u

    x, u = record(sliding, [-1, -2], [1, 2], runs=40, steps=200, hold=20)
    model = kgfl.fit(kgfl.Trajectories(y=x[..., :1], u=u, dt=0.01), relative_degree=2, window=20)
    assert "sign" in str(kgfl.equations(model))
    tick = 0.01  # so that many differences are exactly zero, where friction jumps
    coarse = kgfl.Trajectories(y=tick * np.round(x[..., :1] / tick), u=u, dt=0.01)
    assert validate(model, coarse, horizon=30).rmse["y1"] < tick / 2


def test_a_start_beside_an_escape_is_found(record):
    def softening(position, speed, u):
        return speed, 100 * (position**3 - position) + u

    x, u = record(softening, [-0.9, 0], [0.9, 0], runs=20, steps=100)
    model = kgfl.fit(kgfl.Trajectories(y=x[..., :1], u=u, dt=0.01), relative_degree=2, **HELD)
    x, u = record(softening, [0.95, -0.2], [0.96, -0.1], runs=3, steps=100, std=0.1)
    model.diagnosis = replace(model.diagnosis, window=25)  # so that the start is fitted to 50 samples
    assert validate(model, kgfl.Trajectories(y=x[..., :1], u=u, dt=0.01), horizon=10).rmse["y1"] < 1e-3
