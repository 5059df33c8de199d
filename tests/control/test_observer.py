"""The observer on the learned plant, in loops with true plants that have hidden states."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import kgfl_torch as kgfl
from kgfl_torch.errors import KGFLError, KGFLWarning

pytestmark = pytest.mark.filterwarnings("error::kgfl_torch.KGFLWarning")


def box(*sides):
    return np.random.default_rng(0).uniform(*np.transpose(sides), (500, len(sides)))


def reactor(x, u):
    reaction = 7.2e10 * np.exp(-8750 / x[0]) * x[1]
    return [350 - x[0] + 209.2 * reaction + 2.092 * (u[0] - x[0]), 1 - x[1] - reaction]


def joint(x, u):
    m, md, q, qd = x
    return [md, -200 * (m - q) - 2 * md + 40 * u[0], qd, -20 * np.sin(q) - 2 * qd + 100 * (m - q)]


@pytest.fixture(scope="module")
def reactor_model(normal_form):
    def build(heat=209.2, flow=1.0):
        reaction = "7.2e10*exp(-8750/T)*Ca"
        f = {"T": f"350 - 3.092*T + {heat}*{reaction}", "Ca": f"{flow}*(1 - Ca) - {reaction}"}
        x = box((335, 365), (0.25, 0.75))
        return normal_form(f, {"T": "2.092"}, (1,), {"T": 0.05}, x, (250, 350), 0.01, [350.0, 0.5])

    return build


@pytest.fixture(scope="module")
def joint_model(normal_form):
    def build(gravity=20, stiffness=100, sensors=None):
        f = {"m": "md", "md": "-200*(m - q) - 2*md", "q": "qd"}
        f["qd"] = f"-{gravity}*sin(q) - 2*qd + {stiffness}*(m - q)"
        x = box((-1.5, 1.5), (-6, 6), (-0.3, 0.3), (-3, 3))
        x[:, 2:] += 0.8 * x[:, :2]
        return normal_form(f, {"md": "40"}, (2,), sensors or {"m": 3e-4}, x, (-1, 1), 0.005)

    return build


@pytest.fixture
def tracking_error(run_loop):
    def error(model, controller, rate, start, middle, size, frequency):
        """The RMS error over the spread of the wanted sine, after its first period."""
        rng, dt, orders = np.random.default_rng(1), model.signals.dt, np.arange(model.relative_degree[0] + 1)

        def wanted(t):
            return middle * (orders == 0) + size * frequency**orders * np.sin(
                frequency * t + orders * np.pi / 2
            )

        def control(x, t):
            y = x[list(model.measured)] + rng.normal(0, model.diagnosis.sensor_noise)
            return controller(y, wanted(t + controller.lead))

        period = round(2 * np.pi / (frequency * dt))
        x, _ = run_loop(rate, control, start, 3 * period, dt)
        errors = x[:, 0] - [wanted(k * dt)[0] for k in range(len(x))]
        return np.sqrt(2 * np.mean(errors[period:] ** 2)) / size

    return error


@pytest.mark.parametrize("flaw", [{}, {"heat": 180}, {"flow": 1.3}], ids=str)
def test_a_reactor_is_steered_by_its_thermometer_from_a_cold_start(reactor_model, tracking_error, flaw):
    model = reactor_model(**flaw)
    controller = model.controller(bandwidth=8, limits=(250, 350))
    assert tracking_error(model, controller, reactor, [330, 0.82], 350, 12, 1.6) < 0.01


@pytest.mark.parametrize(
    "options", [{}, {"gravity": 12}, {"stiffness": 80}, {"sensors": {"m": 3e-4, "q": 0.05}}], ids=str
)
def test_a_flexible_joint_is_steered_from_the_motor_side(joint_model, tracking_error, options):
    model = joint_model(**options)
    controller = model.controller(bandwidth=10, limits=(-3, 3))
    assert tracking_error(model, controller, joint, [1.17, 0, 1, 0], 0, 1, 4) < 0.01


def test_poles_get_the_same_observer_and_it_finds_the_hidden_states(joint_model, run_loop):
    controller = joint_model().controller([-8, -9], observer=True, setpoint=0.5)
    x, _ = run_loop(joint, lambda x, t: controller(x[0]), [0, 0, 0.3, -1], 300, 0.005)
    assert abs(x[-1, 3]) > 0.05  # the link still swings
    np.testing.assert_allclose(controller.estimate, x[-1], atol=1e-3)


def test_hidden_states_start_at_rest(joint_model):
    controller = joint_model().controller(bandwidth=10, setpoint=0.6)
    controller(0.6)
    link = brentq(lambda q: joint([0.6, 0, q, 0], [0])[3], 0, 1)
    np.testing.assert_allclose(controller.estimate, [0.6, 0, link, 0], atol=0.01)


def test_a_hidden_state_whose_effect_changes_sign_is_not_corrected_the_wrong_way(normal_form, run_loop):
    f = {"y": "(1 + 2*y)*w", "w": "y - w"}
    model = normal_form(f, {"y": "1"}, (1,), {"y": 1e-3}, box((-2, 2), (-2, 2)), (-8, 8), 0.01)
    controller = model.controller([-10], observer=True, setpoint=-1.5)
    x, _ = run_loop(
        lambda x, u: [(1 + 2 * x[0]) * x[1] + u[0], x[0] - x[1]],
        lambda x, t: controller(x[0]),
        [-1.5, -0.5],
        1000,
    )
    np.testing.assert_allclose([x[-1], controller.estimate], -1.5, atol=0.01)


@pytest.mark.parametrize(("coupling", "rate"), [(1e-6, "y - w"), (0, "y - w"), (0, "y")])
def test_a_state_that_is_barely_seen_follows_the_model(normal_form, run_loop, coupling, rate):
    model = normal_form(
        {"y": f"{coupling}*w", "w": rate}, {"y": "1"}, (1,), {"y": 0.01}, box((-1, 1), (-1, 1)), (-5, 5), 0.01
    )
    controller, rng = model.controller(bandwidth=4, setpoint=0.5), np.random.default_rng(0)

    def plant(x, u):
        return [coupling * x[1] + u[0] + 0.3, x[0] - x[1] * ("w" in rate)]

    x, _ = run_loop(plant, lambda x, t: controller(x[0] + rng.normal(0, 0.01)), [0, 0], 400)
    assert x[-1, 0] == pytest.approx(0.5, abs=0.02)
    assert controller.estimate[1] == pytest.approx(x[-1, 1], abs=0.05)


def test_unstable_hidden_states_are_never_passed_over_in_silence(normal_form):
    def build(coupling):
        f = {"y": f"{coupling}*w", "w": "y + w"}
        return normal_form(f, {"y": "1"}, (1,), {"y": 1e-3}, box((-1, 1), (-1, 1)), (-5, 5), 0.01)

    with pytest.raises(KGFLError, match="no sensor sees"):
        build(0).controller(bandwidth=4)
    with pytest.warns(KGFLWarning, match="zero dynamics grow at 1/s"):
        build(1).controller(bandwidth=4)


def test_the_loop_closes_through_c_with_a_further_sensor_and_a_delay(joint_model, late, compiled, run_loop):
    model = late(joint_model(gravity=15, sensors={"m": 3e-4, "q": 1e-3}), 2.5)
    controller = model.controller(bandwidth=10, setpoint=[1.0], limits=(-1, 1))
    law = compiled(controller)
    x, u = run_loop(joint, lambda x, t: law(x[::2]), [0] * 4, 600, 0.005, delay=2.5)
    np.testing.assert_allclose(u, [controller(row[::2]) for row in x[:-1]], rtol=0, atol=1e-9)
    assert x[-1, 0] == pytest.approx(1, abs=0.01)
    assert abs(u).max() == 1


def test_tensors_give_the_same_inputs_and_their_gradients(joint_model, late):
    controller = late(joint_model(), 1.5).controller(bandwidth=10)
    samples = torch.tensor([[0.1], [0.102], [0.105], [0.104]], dtype=torch.float64, requires_grad=True)

    def run(samples):
        controller.reset()
        return [controller(y) for y in samples]

    np.testing.assert_allclose(torch.stack(run(samples)).detach(), run(samples.tolist()), atol=1e-10)
    assert torch.autograd.gradcheck(lambda samples: run(samples)[-1], samples)


@pytest.mark.parametrize("design", [{"bandwidth": 4}, {"poles": [[-4, -4], [-4]], "dt": 0.01}])
def test_a_filter_quietens_a_noisy_state_in_python_and_in_c(two_inputs, compiled, run_loop, design):
    def rate(x, u):
        v = np.array([[2 + np.cos(x[0]), x[2] / 2], [0.3, 1]]) @ u + [np.sin(x[0]) + x[2], x[0] * x[1] - 1]
        return [x[1] + x[0] ** 2, v[0] - 2 * x[0] * (x[1] + x[0] ** 2), v[1]]

    def run(law):
        rng = np.random.default_rng(0)
        return run_loop(rate, lambda x, t: law(x + rng.normal(0, 0.02, 3)), [0.5, 0, -0.5], 500)

    filtered = two_inputs.controller(**design, observer=10)
    (x, u), (_, raw) = run(compiled(filtered)), run(two_inputs.controller(**design))
    np.testing.assert_allclose(u, run(filtered)[1], rtol=0, atol=1e-9)
    assert abs(x[300:, [0, 2]]).max() < 0.02
    assert (u[300:].std(0) < raw[300:].std(0) / 2).all()


def test_dry_friction_at_rest_is_not_taken_for_damping(record):
    """An observer designed for so much damping would diverge as soon as the shaft turns."""

    def servo(angle, speed, u):
        return speed, -4 * speed - 14 * np.tanh(speed / 0.03) + 40 * u

    x, u = record(servo, [0, 0], [0, 0], runs=1, steps=4000, std=0.8, dt=0.005, hold=40)
    tick = 2 * np.pi / 500
    model = kgfl.fit(kgfl.Trajectories(y=tick * np.round(x[..., :1] / tick), u=u, dt=0.005))
    controller, state = model.controller(bandwidth="auto", setpoint=[1.0]), np.zeros(2)
    for _ in range(800):
        u = controller(tick * np.round(state[:1] / tick))[0]
        for _ in range(5):
            state = state + 0.001 * np.array(servo(*state, u))
    assert state[0] == pytest.approx(1, abs=2 * tick)
