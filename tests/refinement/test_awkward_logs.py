"""The refinement in other units, on logs larger than its sample, and with sensors as robots have them."""

import numpy as np
import pytest
from scipy.signal import lfilter, lsim

import kgfl_torch as kgfl
from kgfl_torch.data.dataset import dataset_of

DT = 0.02


def lagging(u, seed=0):
    """Readings of x' = 2 (u - x)."""
    keep = np.exp(-2 * DT)
    return lfilter([0, 1 - keep], [1, -keep], u) + 0.03 * np.random.default_rng(seed).normal(size=len(u))


def steps(samples):
    return np.random.default_rng(1).normal(size=samples // 15 + 1).repeat(15)[:samples]


def gain_error(model, x):
    return np.ptp(model.bands(x).eta) / 2 / 1.96


def test_standard_errors_do_not_depend_on_the_units(record):
    x, u = record(lambda v, u: (-0.5 * v - 0.8 * v * abs(v) + 2 * u,), [0], [0], 1, 1000, dt=DT, hold=15)
    x = x + 0.01 * np.random.default_rng(0).normal(size=x.shape)
    errors = [gain_error(kgfl.fit(kgfl.Trajectories(x * s, u, dt=DT)), [s]) / s for s in (1.0, 1e9)]
    assert errors[1] == pytest.approx(errors[0], rel=0.05)


def test_every_row_of_a_large_log_narrows_the_bands():
    u = steps(96_001)  # its last chunk has one row, and nothing to predict
    few, many = (kgfl.fit(kgfl.Trajectories(lagging(u[:n]), u[:n], dt=DT)) for n in (24_000, len(u)))
    assert gain_error(many, [0.0]) == pytest.approx(gain_error(few, [0.0]) / 2, rel=0.15)
    assert not many.diagnosis.warnings


def test_a_fault_outside_the_sample_of_a_noisy_log_is_reported():
    u = steps(100_000)
    sampled = dataset_of(kgfl.Trajectories(lagging(u), u, dt=DT)).sample.u
    start = next(k for k in range(30_000, len(u), 1000) if not np.isin(u[k : k + 1000], sampled).any())
    acting = u.copy()
    acting[start + 20 : start + 900] *= -1
    model = kgfl.fit(kgfl.Trajectories(lagging(acting), u, dt=DT))
    assert "unrepresented" in {finding.code for finding in model.diagnosis.findings if finding.warning}


@pytest.mark.parametrize(("law", "plain"), [(0.0, True), (0.03, False)])
def test_a_speed_that_is_a_backward_difference_is_still_the_speed(record, law, plain):
    def swing(y, v, u):
        return v + law * y**2, -9 * np.sin(y) - 1.5 * v + 2 * u

    x, u = record(swing, [0, 0], [0, 0], 1, 1500, dt=0.005, hold=40)
    x = x[0, :-1]
    if plain:
        x[1:, 1] = np.diff(x[:, 0]) / 0.005 + 2e-3 * np.random.default_rng(0).normal(size=len(x) - 1)
    model = kgfl.fit(kgfl.Trajectories(x, u[0], y=x[:, 0], dt=0.005))
    np.testing.assert_allclose(model.z([0.5, 0.0]), [0.5, law / 4], atol=1e-4)
    assert (len(kgfl.equations(model).z[1].free_symbols) == 1) == plain


@pytest.mark.filterwarnings("ignore:The signals jump")
def test_swapped_columns_are_named():
    u = steps(3000)
    with pytest.raises(kgfl.KGFLError, match="not swapped"):
        kgfl.fit(kgfl.Trajectories(y=u, u=lagging(u), dt=DT))


def test_a_disturbance_may_reach_a_lone_output_before_the_input_does(record):
    x, u = record(
        lambda y, w, u, d: (w - y + d, 2 * (u - w)), [0, 0], [0, 0], 1, 1500, [1, 1], dt=DT, hold=20
    )
    y = x[0, :-1, 0] + 1e-3 * np.random.default_rng(0).normal(size=1500)
    model = kgfl.fit(kgfl.Trajectories(y=y, u=u[0, :, 0], d=u[0, :, 1], dt=DT))
    assert model.relative_degree == (2,)
    assert model.eta(model.operating_point).item() == pytest.approx(2, rel=0.02)
    controller, state = model.controller(bandwidth=3.0, setpoint=[0.5]), np.zeros(2)
    for _ in range(400):
        u = controller(state[:1], d=[0.8])[0]
        state = state + DT * np.array([state[1] - state[0] + 0.8, 2 * (u - state[1])])
    assert state[0] == pytest.approx(0.5, abs=1e-3)


def response(plant, samples, deviation):
    """Readings of a transfer function under steps, and the steps."""
    u = steps(samples)
    y = lsim(plant, u, DT * np.arange(samples), interp=False)[1]
    return y + deviation * np.random.default_rng(0).normal(size=samples), u


def test_an_inverse_response_is_not_taken_for_a_delay():
    y, u = response(([-0.3, 1], np.polymul([0.6, 1], [0.16, 1])), 1000, 0.02)
    model = kgfl.fit(kgfl.Trajectories(y=y, u=u, dt=DT))
    assert model.delay < 0.5
    np.testing.assert_allclose(model.diagnosis.zero_dynamics, [1 / 0.3], rtol=0.1)


def test_hum_on_a_sensor_is_no_disturbance():
    y, u = response(([1], [2, 1]), 1500, 0.002)
    model = kgfl.fit(kgfl.Trajectories(y=y + 0.01 * np.sin(0.45 * np.arange(len(y))), u=u, dt=DT))
    assert [(finding.code, finding.warning) for finding in model.diagnosis.findings] == [
        ("sensor_noise", False)
    ]


def test_a_network_takes_its_order_and_its_input_curve_from_the_refinement():
    u = steps(1500)
    y = lsim(([9], [1, 2, 9]), u + 0.15 * u**2, DT * np.arange(len(u)), interp=False)[1]
    y += 0.02 * np.random.default_rng(0).normal(size=len(y))
    brief = kgfl.Training(trainer={"max_epochs": 2})
    model = kgfl.fit(kgfl.Trajectories(y=y, u=u, dt=DT), dictionary=kgfl.MLP([8]), solver=brief)
    assert model.relative_degree == (2,)
    np.testing.assert_allclose(
        model.derivative(np.zeros((2, 2)), [[-1.0], [1.0]])[:, 1], [-7.65, 10.35], rtol=0.05
    )


def test_a_slow_hidden_state_is_not_taken_for_a_load():
    plant = [1, 0.5], [1, 1.8, 0.3]
    y, u = response(plant, 3000, 0.0005)
    model = kgfl.fit(kgfl.Trajectories(y=y, u=u, dt=DT))
    assert not model.diagnosis.warnings
    np.testing.assert_allclose(model.diagnosis.zero_dynamics, [-0.5], rtol=0.02)
