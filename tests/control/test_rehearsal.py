import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest

import kgfl_torch as kgfl
from kgfl_torch.model.transform import Coefficients
from kgfl_torch.model.uncertainty import Uncertainty


def swinging(x, u):
    return [x[1], -4 * np.sin(x[0]) - 0.3 * x[1] + 2 * u[0]]


def test_a_rehearsal_is_the_sampled_loop_with_its_delay_and_limits(pendulum, late, run_loop):
    controller = late(pendulum, 5.5).controller(bandwidth=6, setpoint=0.8, limits=(-2, 2))
    rehearsal = kgfl.rehearse(controller, duration=2, runs=1)
    assert controller.estimate is None
    x, u = run_loop(swinging, lambda x, t: controller(x[0]), [0, 0], 200, delay=5.5)
    np.testing.assert_allclose(rehearsal.x[0], x, atol=1e-7)
    np.testing.assert_allclose(rehearsal.u[0, :-1], u, atol=1e-6)
    np.testing.assert_array_equal(rehearsal.status.saturated[0, :-1], abs(u[:, 0]) == 2)
    assert [ax.get_ylabel() for ax in rehearsal.figure.axes] == ["x1", "u1"]
    plt.close(rehearsal.figure)


def test_the_logs_noise_reaches_the_input_through_the_gain(exact_model):
    model = exact_model((1,), ["x1"], ["0*x1"], ["1"], n=1)
    model.diagnosis = dataclasses.replace(model.diagnosis, sensor_noise=[0.1])
    first, again = (kgfl.rehearse(model.controller([-2]), start=[0], duration=10) for _ in range(2))
    assert first.u.std() == pytest.approx(0.2, rel=0.05)
    np.testing.assert_array_equal(first.u, again.u)
    assert not np.array_equal(*first.u[:2])


def offsets(model, runs=40):
    """Of x' = 1 + u under u = -1 - 5 x, which rests at a fifth of the error in x'."""
    return kgfl.rehearse(model.controller([-5]), start=[0], duration=1, runs=runs).y[:, -1, 0]


def test_each_runs_plant_is_drawn_from_the_standard_errors(normal_form):
    x = np.random.default_rng(0).uniform(-1, 1, (500, 1))
    model = normal_form({"y": "1"}, {"y": "1"}, (1,), {"y": 0.0}, x, (-3, 3), 0.05)
    K, G, J = model.transform.coefficients
    model.uncertainty = Uncertainty(model.transform, [Coefficients(0 * K, s * G, 0 * J) for s in (0.3, 0.4)])
    assert 5 * offsets(model).std() == pytest.approx(0.5, rel=0.25)
    from_chains = offsets(model, 2)
    model.approximate = True
    np.testing.assert_allclose(offsets(model, 2), from_chains, atol=1e-9)


def test_without_standard_errors_zeta_and_eta_are_off_by_the_models_error(exact_model):
    model = exact_model((1,), ["x1"], ["1"], ["1"], n=1)
    model.diagnosis = dataclasses.replace(model.diagnosis, model_error=0.1)
    assert 5 * offsets(model).std() == pytest.approx(0.1 * 2**0.5, rel=0.25)


def test_a_reference_is_given_ahead_and_drawn_on_time(pendulum, late):
    controller = late(pendulum, 10).controller(bandwidth=8)
    rehearsal = kgfl.rehearse(controller, lambda t: [np.sin(t), np.cos(t), -np.sin(t)], runs=1)
    np.testing.assert_allclose(rehearsal.wanted[:, 0], np.sin(rehearsal.t))
    np.testing.assert_allclose(rehearsal.y[0, 200:], rehearsal.wanted[200:], atol=1e-3)


def test_a_plant_at_its_set_point_is_stepped_away_and_back(two_inputs):
    rehearsal = kgfl.rehearse(two_inputs.controller(bandwidth=5), runs=1)
    assert (abs(rehearsal.wanted[0]) > 0.3).all()
    np.testing.assert_allclose(rehearsal.y[0, [230, -1]], [rehearsal.wanted[0], [0, 0]], atol=0.01)


def test_a_delay_that_breaks_the_loop_shows(exact_model, late):
    with pytest.warns(kgfl.KGFLWarning, match="late"):
        controller = late(exact_model((1,), ["x1"], ["0*x1"], ["1"], n=1), 20).controller([-12])
    rehearsal = kgfl.rehearse(controller, duration=10, runs=2)
    assert rehearsal.diverged.all()
    assert np.isnan(rehearsal.y[:, -1]).all()
    assert "2 of 2 runs diverge" in rehearsal.figure.axes[0].get_title()
    plt.close(rehearsal.figure)


def test_a_swing_that_outgrows_the_data_has_diverged_before_it_overflows(exact_model):
    model = exact_model((3,), ["x1", "x2", "x3"], ["0*x1"], ["1"], n=3)
    for pole, diverges in [(-1.0, False), (-6.0, True)]:
        controller = model.controller([pole] * 3, limits=(-1, 1))
        rehearsal = kgfl.rehearse(controller, start=[2, 0, 0], duration=9, runs=1)
        assert np.isfinite(rehearsal.y).all()
        assert rehearsal.diverged.tolist() == [diverges]


@pytest.mark.parametrize(
    "options",
    [
        {"start": [1]},
        {"start": [np.nan, 0]},
        {"duration": -1},
        {"duration": 1e9},
        {"runs": 0},
        {"reference": [0, 0, 0]},
        {"reference": lambda t: [0]},
        {"noise": 1},
    ],
)
def test_bad_options_are_refused(pendulum, options):
    with pytest.raises(kgfl.KGFLError):
        kgfl.rehearse(pendulum.controller(bandwidth=4), **options)
