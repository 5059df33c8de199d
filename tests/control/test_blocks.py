import numpy as np
import pytest

control = pytest.importorskip("control")


def test_the_state_space_closes_to_the_chosen_poles(two_inputs):
    controller = two_inputs.controller([[-1, -2, -3], [-4, -5]], integral=True, dt=0.05)
    poles = controller.state_space().feedback(controller.gain).poles()
    np.testing.assert_allclose(np.sort(np.log(poles.real) / 0.05), [-5, -4, -3, -2, -1])


@pytest.mark.parametrize(("dt", "lqr"), [(None, control.lqr), (0.1, control.dlqr)])
def test_lqr_is_python_controls(two_inputs, dt, lqr):
    Q, R = np.diag([3.0, 1, 2]) + 0.2, np.diag([0.5, 2])
    controller = two_inputs.controller(Q=Q, R=R, dt=dt)
    np.testing.assert_allclose(controller.gain, lqr(controller.state_space(), Q, R)[0], atol=1e-9)


def rate(t, x, u, params):
    return np.array([x[1], -4 * np.sin(x[0]) - 0.3 * x[1] + 2 * u[0]])


def test_the_block_makes_the_loop_linear(pendulum):
    plant = control.nlsys(rate, None, inputs=["u1"], outputs=["x1", "x2"], states=2)
    loop = control.interconnect([plant, pendulum.controller([-1, -1]).block()], inputs=[], outputs=["x1"])
    t = np.linspace(0, 4, 20)
    response = control.input_output_response(loop, t, 0, [1.5, 0], solve_ivp_kwargs={"rtol": 1e-8})
    np.testing.assert_allclose(np.ravel(response.outputs), 1.5 * (1 + t) * np.exp(-t), atol=1e-4)


def test_a_block_with_memory_repeats_the_controller(pendulum):
    controller = pendulum.controller([-1, -2, -3], integral=True, observer=True)
    signals = np.random.default_rng(0).normal(0, 0.1, (20, 4))
    response = control.input_output_response(controller.block(tracking=True), 0.01 * np.arange(20), signals.T)
    np.testing.assert_allclose(np.ravel(response.outputs), [controller(s[:1], s[1:])[0] for s in signals])
