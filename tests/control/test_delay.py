"""Delay compensation, against the same loop without a delay."""

import numpy as np
import pytest
import torch

pytestmark = pytest.mark.filterwarnings("error::kgfl_torch.KGFLWarning")


def swinging(gain=2.0, load=0.0):
    return lambda x, u: [x[1], -4 * np.sin(x[0]) - 0.3 * x[1] + gain * u[0] + load]


def wave(t):
    return [0.5 * np.sin(2 * t), np.cos(2 * t), -2 * np.sin(2 * t)]


@pytest.mark.parametrize("observer", [False, True])
def test_a_whole_delay_only_shifts_the_response(pendulum, late, run_loop, observer):
    def response(delay):
        controller = late(pendulum, delay).controller(bandwidth=8, setpoint=1.0, observer=observer)
        return run_loop(
            swinging(), lambda x, t: controller(x[: 2 - observer]), [0, 0], 150 + delay, delay=delay
        )[0]

    np.testing.assert_allclose(response(25)[25:], response(0), atol=1e-9)


@pytest.mark.parametrize("delay", [0.4, 12.7])
def test_a_reference_given_ahead_by_the_lead_is_met_on_time(pendulum, late, run_loop, delay):
    controller = late(pendulum, delay).controller(bandwidth=8)
    assert controller.lead == pytest.approx(0.01 * delay)
    x, _ = run_loop(
        swinging(), lambda x, t: controller(x[0], wave(t + controller.lead)), [0, 0], 400, delay=delay
    )
    np.testing.assert_allclose(x[250:, 0], wave(0.01 * np.arange(250, 401))[0], atol=2e-4)


@pytest.mark.parametrize("delay", [0.7, 10.5])
def test_a_wrong_model_leaves_no_offset(exact_model, late, run_loop, delay):
    model = late(exact_model((1,), ["x1"], ["-x1"], ["1"], n=1), delay)
    controller = model.controller(bandwidth=4, setpoint=[0.5])
    x, _ = run_loop(lambda x, u: -x + 0.8 * u + 1, lambda x, t: controller(x), [0], 1000, delay=delay)
    assert x[-1, 0] == pytest.approx(0.5, abs=1e-6)


def test_the_lead_is_in_seconds_whatever_the_sample_time_and_only_beside_a_bandwidth(pendulum, late):
    assert late(pendulum, 3).controller(bandwidth=4, dt=0.02).lead == pytest.approx(0.03)
    assert late(pendulum, 3).controller([-3, -3]).lead == 0
    assert late(pendulum, -0.5).controller(bandwidth=4).lead == pendulum.controller(bandwidth=4).lead == 0


def test_an_angle_is_predicted_across_its_seam(exact_model, late, run_loop):
    model = late(exact_model((2,), ["x1", "x2"], ["sin(x1)"], ["1"], periods=(2 * np.pi, 0.0)), 6.5)
    controller = model.controller(bandwidth=6)

    def control(x, t):
        return controller([np.angle(np.exp(1j * x[0])), x[1]], [2 * (t + controller.lead), 2, 0])

    x, _ = run_loop(lambda x, u: [x[1], np.sin(x[0]) + u[0]], control, [0, 0], 600, delay=6.5)
    np.testing.assert_allclose(x[300:, 0], 0.02 * np.arange(300, 601), atol=1e-3)


@pytest.mark.parametrize("delay", [0.3, 3, 3.6])
def test_two_late_inputs_close_the_loop_through_c(two_inputs, late, compiled, run_loop, delay):
    controller = late(two_inputs, delay).controller(bandwidth=5, limits=([-4, -3], [6, np.inf]))
    law = compiled(controller)

    def rate(x, u):
        v = np.array([[2 + np.cos(x[0]), x[2] / 2], [0.3, 1]]) @ u + [np.sin(x[0]) + x[2], x[0] * x[1] - 1]
        return [x[1] + x[0] ** 2, v[0] - 2 * x[0] * (x[1] + x[0] ** 2), v[1]]

    x, u = run_loop(rate, lambda x, t: law(x), [0.5, 0, -0.5], 200, delay=delay)
    np.testing.assert_allclose(u, [controller(row) for row in x[:-1]], rtol=0, atol=1e-9)
    np.testing.assert_allclose(x[-1], 0, atol=0.03)
    assert u[:, 0].min() == -4
    controller.reset()
    np.testing.assert_allclose([controller(torch.tensor(row)).tolist() for row in x[:6]], u[:6], atol=1e-9)


def test_the_header_records_the_design_and_the_limits(pendulum, late, tmp_path):
    _, header = late(pendulum, 4).controller(bandwidth=6, limits=(-2, 3.5)).export(tmp_path / "arm.c")
    for fact in [
        "pole is at -6 rad/s",
        "with integral",
        "observer",
        "are -2.0 and 3.5",
        "#define ARM_LEAD 0.04 ",
    ]:
        assert fact in header.read_text()
