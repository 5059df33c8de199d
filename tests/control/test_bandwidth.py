import copy
import dataclasses

import numpy as np
import pytest
from scipy.stats import gamma

from kgfl_torch.errors import KGFLError, KGFLWarning

pytestmark = pytest.mark.filterwarnings("error::kgfl_torch.KGFLWarning")


def diagnosed(model, **findings):
    model = copy.deepcopy(model)
    model.diagnosis = dataclasses.replace(model.diagnosis, **findings)
    return model


def swinging(x, u):
    return [x[1], -4 * np.sin(x[0]) - 0.3 * x[1] + 2 * u[0]]


def test_a_bandwidth_is_repeated_poles_with_integral_action_at_the_datas_sample_time(two_inputs):
    ready = two_inputs.controller(bandwidth=3)
    placed = two_inputs.controller([[-3] * 3, [-3] * 2], integral=True, dt=0.01)
    for x in [np.zeros(3), *np.random.default_rng(0).uniform(-1, 1, (5, 3))]:  # from the set point
        np.testing.assert_array_equal(ready(x), placed(x))
    assert (ready.bandwidth, placed.bandwidth) == (3, None)
    assert two_inputs.controller(bandwidth=3, integral=False).gain.shape == (2, 3)


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_steps_do_not_overshoot_and_are_those_of_the_chains_own_poles(exact_model, run_loop, degree):
    names = [f"x{k + 1}" for k in range(degree)]
    controller = exact_model((degree,), names, ["0*x1"], ["1"], n=degree).controller(bandwidth=4)
    law = lambda x, t: controller(x, [1.0 if t < 4.995 else -0.5, *[0] * degree])  # noqa: E731
    x, _ = run_loop(lambda x, u: [*x[1:], u[0]], law, [0.2, *[0] * (degree - 1)], 1000)
    rise = gamma(degree, scale=1 / 4).cdf(0.01 * np.arange(500))  # the step response of equal lags
    np.testing.assert_allclose(x[:-1, 0], np.r_[0.2 + 0.8 * rise, 1 - 1.5 * rise], atol=0.01)
    assert x[:, 0].min() > -0.5 - 1e-6 and x[:, 0].max() < 1 + 1e-6


def test_a_smooth_reference_is_followed_without_the_lag_of_a_step(pendulum, run_loop):
    controller = pendulum.controller(bandwidth=4, observer=False)
    law = lambda x, t: controller(x, [np.sin(t), np.cos(t), -np.sin(t)])  # noqa: E731
    x, _ = run_loop(swinging, law, [0, 1], 500)
    np.testing.assert_allclose(x[:, 0], np.sin(0.01 * np.arange(501)), atol=1e-3)


def test_a_first_order_loop_takes_no_bend_of_its_reference_for_a_jump(exact_model, run_loop):
    model = exact_model((1,), ["x1"], ["0*x1"], ["1"], n=1)

    def run(controller):
        return run_loop(lambda x, u: u, lambda x, t: controller(x, [np.sin(t), np.cos(t)]), [0], 500)[0]

    unweighted = model.controller([-4, -4], integral=True)
    np.testing.assert_allclose(run(model.controller(bandwidth=4)), run(unweighted), atol=1e-5)


def test_one_number_is_no_set_point_for_a_model_without_outputs(van_der_pol):
    with pytest.raises(KGFLError, match=r"named no outputs.*x1, x2"):
        van_der_pol.controller(bandwidth=3, setpoint=0.5)


def test_a_set_point_names_the_outputs_even_where_they_are_as_many_as_the_states(exact_model):
    model = exact_model((1,), ["2*x1"], ["0*x1"], ["2"], n=1, outputs=["y"])
    assert model.controller(bandwidth=3, setpoint=[1.0])([0.5]) == pytest.approx(0)
    assert model.controller([-3], setpoint=[1.0])([1.0]) == pytest.approx(0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": "fast"}, '"auto"'),
        ({"bandwidth": 0}, "positive"),
        ({"bandwidth": -3}, "positive"),
        ({"bandwidth": np.nan}, "positive"),
        ({"bandwidth": True}, "positive"),
        ({"bandwidth": [3, 4]}, "positive"),
        ({"bandwidth": 3, "poles": [-1, -1]}, "alone"),
        ({"bandwidth": 3, "R": 1}, "alone"),
    ],
)
def test_bad_bandwidths_are_refused(pendulum, options, message):
    with pytest.raises(KGFLError, match=message):
        pendulum.controller(**options)


def test_auto_scales_with_the_plants_time_and_not_with_its_units(normal_form):
    def chosen(pace, metre, volt):
        f, g = {"y": "v", "v": f"{-4 * pace**2}*y - {pace}*v"}, {"v": f"{pace**2 * metre / volt}"}
        x = np.random.default_rng(0).uniform(-1, 1, (500, 2)) * [metre, 2 * pace * metre]
        model = normal_form(f, g, (2,), {"y": 0.02 * metre}, x, (-5 * volt, 5 * volt), 0.01 / pace)
        return model.controller(bandwidth="auto").bandwidth / pace

    assert chosen(1000, 1e-4, 100) == chosen(0.001, 1e3, 0.01) == pytest.approx(chosen(1, 1, 1))


def test_auto_is_slowed_by_an_output_that_drifted_only_as_far_as_braking_needs(normal_form, run_loop):
    x = np.random.default_rng(0).uniform(-1, 1, (500, 2)) * [50, 1]
    model = normal_form({"y": "v", "v": "0*y"}, {"v": "1"}, (2,), {"y": 0.0}, x, (-5, 5), 0.05)
    controller = model.controller(bandwidth="auto", setpoint=25, limits=(-5, 5))
    x, u = run_loop(lambda x, u: [x[1], u[0]], lambda x, t: controller(x[0]), [-25, 0], 400, 0.05)
    assert x[:, 0].max() < 25.1 and x[-1, 0] == pytest.approx(25, abs=0.01)
    assert u.min() < -2.5


def test_auto_slows_down_for_noise_until_the_input_is_as_quiet_as_it_says(pendulum, run_loop):
    clean, noisy = (diagnosed(pendulum, sensor_noise=[s]).controller(bandwidth="auto") for s in (0.0, 0.05))
    assert noisy.bandwidth < clean.bandwidth
    assert "sensor noise like the log's shakes" in " ".join(noisy.notes)
    rng = np.random.default_rng(0)
    _, u = run_loop(swinging, lambda x, t: noisy(x[0] + rng.normal(0, 0.05)), [0, 0], 3000)
    assert 0.025 < u[500:].std() / 6 < 0.055


def test_auto_slows_down_for_a_long_delay_and_survives_a_longer_one(exact_model, late, run_loop):
    model = exact_model((1,), ["x1"], ["0*x1"], ["20"], n=1)
    controller = late(model, 40).controller(bandwidth="auto", setpoint=[1.0])
    assert controller.bandwidth < model.controller(bandwidth="auto").bandwidth / 2
    assert "is off by" in " ".join(controller.notes)
    x, _ = run_loop(lambda x, u: 20 * u, lambda x, t: controller(x), [0], 1500, delay=44)
    assert x[-1, 0] == pytest.approx(1, abs=1e-3)


def test_auto_speeds_up_to_dominate_dynamics_that_are_in_doubt(exact_model):
    model = exact_model((2,), ["x1", "x2"], ["-x1 - 30*x2"], ["1"])
    sure, unsure = (diagnosed(model, model_error=r).controller(bandwidth="auto") for r in (0.0, 0.2))
    assert unsure.bandwidth > sure.bandwidth
    assert "zeta is off by 30 %" in " ".join(unsure.notes)


def test_auto_keeps_the_loop_on_its_side_of_a_singular_eta(van_der_pol, run_loop):
    def rate(x, u):
        return [x[1], -x[0] + (1 - x[0] ** 2) * x[1] / 2 + (1 - x[1] ** 2) * u[0]]

    controller = van_der_pol.controller(bandwidth="auto")
    assert "singular eta" in " ".join(controller.notes)
    x, _ = run_loop(rate, lambda x, t: controller(x), [2, 0], 3000)
    assert 0.5 < abs(x[:, 1]).max() < 1
    np.testing.assert_allclose(x[-1], 0, atol=1e-3)


def test_a_loop_that_the_hold_breaks_is_flagged(exact_model, run_loop):
    model = exact_model((2,), ["x1", "x2"], ["-10000*x1 - x2"], ["10000"])
    with pytest.warns(KGFLWarning, match="hold"):
        slow = model.controller(bandwidth=2, dt=0.002)
    for controller, settles in [(slow, False), (model.controller(bandwidth="auto", dt=0.002), True)]:
        law = lambda x, t, controller=controller: controller(x)  # noqa: E731
        x, _ = run_loop(lambda x, u: [x[1], 10000 * (u[0] - x[0]) - x[1]], law, [1, 0], 1500, 0.002)
        assert (abs(x[-1, 0]) < 1e-3) == settles


def test_a_bandwidth_that_drowns_the_input_in_noise_is_flagged(pendulum):
    with pytest.warns(KGFLWarning, match="shakes an input"):
        diagnosed(pendulum, sensor_noise=[0.05]).controller(bandwidth=20)


def test_a_loop_that_breaks_if_the_delay_is_an_actuators_lag_is_flagged(pendulum, late, run_loop):
    late(pendulum, 10).controller(bandwidth=14, observer=False)  # a log that leaves no doubt about its delay
    model = diagnosed(late(pendulum, 10), model_error=0.03)
    with pytest.warns(KGFLWarning, match="actuator's lag"):
        fast = model.controller(bandwidth=14, observer=False)
    for controller, settles in [(fast, False), (model.controller(bandwidth="auto", observer=False), True)]:
        law = lambda x, t, controller=controller: controller(x[:2])  # noqa: E731
        x, _ = run_loop(lambda x, u: [*swinging(x, x[2:]), (u[0] - x[2]) / 0.1], law, [0.1, 0, 0], 600)
        assert (abs(x[-100:, 0]).max() < 1e-3) == settles


def test_a_step_too_brisk_to_brake_within_the_limits_is_flagged(exact_model, run_loop):
    model = exact_model((3,), ["x1", "x2", "x3"], ["0*x1"], ["1"], n=3)
    options = {"setpoint": [1.5, 0, 0], "limits": (-1, 1), "dt": 0.04}
    with pytest.warns(KGFLWarning, match=r"from \[0\] to \[1.5\] does not settle"):
        fast = model.controller(bandwidth=6, **options)
    for controller, settles in [(fast, False), (model.controller(bandwidth=1.8, **options), True)]:
        law = lambda x, t, controller=controller: controller(x)  # noqa: E731
        x, _ = run_loop(lambda x, u: [*x[1:], u[0]], law, [0, 0, 0], 600, 0.04)
        assert (abs(x[-100:, 0] - 1.5).max() < 1e-3) == settles


def test_a_step_that_the_limits_only_slow_down_is_not_flagged(exact_model):
    exact_model((2,), ["x1", "x2"], ["-10*x2"], ["1"]).controller(bandwidth=20, limits=(-1, 1))


def test_auto_says_what_holds_it_on_both_sides_if_no_bandwidth_will_do(exact_model):
    model = exact_model((2,), ["x1", "x2"], ["-x1 - 30*x2"], ["1"])
    with pytest.warns(KGFLWarning):
        controller = diagnosed(model, model_error=0.2, sensor_noise=[5, 5]).controller(bandwidth="auto")
    assert all(words in controller.notes[1] for words in ("No bandwidth", "by more than its range"))


def test_a_set_point_in_the_outputs_is_checked_against_the_data_and_the_limits(pendulum):
    pendulum.controller(bandwidth=3, setpoint=1.9, limits=(-2, 2))
    with pytest.warns(KGFLWarning, match=r"\[2.5\] lies outside the data"):
        pendulum.controller(bandwidth=3, setpoint=2.5)
    with pytest.warns(KGFLWarning, match=r"\[1.0\] takes the input \[1.6829"):  # 2 sin(1)
        pendulum.controller(bandwidth=3, setpoint=1.0, limits=(-1.5, 1.5))
