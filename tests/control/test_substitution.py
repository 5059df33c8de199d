"""Outputs with unstable zero dynamics, or with no well-defined relative degree."""

import numpy as np
import pytest
import torch

import kgfl_torch as kgfl
from kgfl_torch.control.attraction import region_of_attraction

pytestmark = pytest.mark.filterwarnings("ignore:From the model's diagnosis")


def turbine(flow, gate, u):
    """Opening the gate first lowers the power: its zero is at 4/s."""
    return gate - flow - 0.2 * flow**3, u - gate


def power(x):
    return 1.25 * x[..., :1] - 0.25 * x[..., 1:]


def rate(x, u):
    return turbine(*x, *u)


@pytest.fixture(scope="module")
def log(record):
    x, u = record(turbine, [-1.3, -1.8], [1.3, 1.8], 60, 60, hold=10)
    return kgfl.Trajectories(x, u, y=power(x), dt=0.01)


@pytest.fixture(scope="module")
def model(log, tmp_path_factory):
    kgfl.fit(log).save(path := tmp_path_factory.mktemp("substitute") / "model.safetensors")
    return kgfl.load(path)


def test_the_fit_says_so_and_a_given_degree_keeps_the_output(model, log):
    assert model.relative_degree == (2,)
    assert [finding.code for finding in model.diagnosis.findings if finding.warning] == ["substitute_output"]
    assert model.diagnosis.zero_dynamics == pytest.approx([4], rel=0.01)
    assert max(kgfl.validate(model, log).relative.values()) < 1e-3
    kept = kgfl.fit(log, relative_degree=1)
    assert kept.z([0.4, 1.0]) == pytest.approx([0.25])
    assert "Choose another output" in kept.diagnosis.warnings[0]


def test_the_loop_through_c_meets_a_set_point_in_the_named_output(model, run_loop, compiled):
    controller = model.controller(bandwidth=3, setpoint=[0.8])
    in_c = compiled(controller)

    def leaking(x, u):
        return np.add(rate(x, u), [-0.1, 0])

    x, u = run_loop(leaking, lambda x, t: in_c(x), [0, 0], 900)
    assert run_loop(leaking, lambda x, t: controller(x), [0, 0], 900)[1] == pytest.approx(u, abs=1e-9)
    assert power(x).min() < -0.1
    assert power(x[-1]) == pytest.approx([0.8], abs=1e-5)
    controller.reset()
    assert np.array([controller(torch.tensor(row)) for row in x[:5]]) == pytest.approx(u[:5], abs=1e-9)
    wanted = np.zeros(3)
    in_c.call("reference", [0.1, 0.3], [0.2, -0.1], wanted)
    assert controller.reference([0.1, 0.3], [0.2, -0.1]) == pytest.approx(wanted, abs=1e-9)
    assert wanted[:2] == pytest.approx([0.05, 0.275], abs=0.01)


def test_the_poles_are_where_they_were_asked_for(model):
    pytest.importorskip("control")
    controller = model.controller(poles=[-1, -2, -3], integral=True)
    poles = controller.state_space().feedback(controller.gain).poles()
    assert np.sort(np.log(poles.real) / 0.01) == pytest.approx([-3, -2, -1], abs=1e-6)


def test_set_points_and_references_need_no_integral(model, run_loop):
    controller = model.controller(poles=[-4, -4], setpoint=[0.8])
    assert power(run_loop(rate, lambda x, t: controller(x), [0, 0], 500)[0][-1]) == pytest.approx(
        [0.8], abs=1e-3
    )

    def sine(t):
        return 0.6 * 0.7 ** np.arange(3) * np.sin(0.7 * t + np.arange(3) * np.pi / 2)

    x, _ = run_loop(rate, lambda x, t: controller(x, sine(t)), [0, 0], 1000)
    assert abs(power(x)[:, 0] - 0.6 * np.sin(0.007 * np.arange(1001)))[300:].max() < 0.02


def test_simulations_show_the_named_output(model):
    rehearsal = kgfl.rehearse(model.controller(bandwidth="auto", setpoint=[0.8]), runs=1)
    assert rehearsal.y == pytest.approx(power(rehearsal.x))
    assert rehearsal.y[0, -1] == pytest.approx([0.8], abs=1e-3)
    assert region_of_attraction(model.controller(poles=[-4, -4], setpoint=[0.8]), points=3).converged.all()


def test_a_term_in_u_that_vanishes_at_rest_is_left_out(record, run_loop, compiled):
    def plant(a, b, u):
        return b + 0.2 * b * u, -np.sin(a) + u

    x, u = record(plant, [-1, -1], [1, 1], 60, 50, std=1.0, hold=5)
    model = kgfl.fit(data := kgfl.Trajectories(x, u, y=x[..., :1], dt=0.01))
    assert (model.relative_degree, kgfl.fit(data, relative_degree=1).relative_degree) == ((2,), (1,))
    assert [finding.code for finding in model.diagnosis.findings if finding.warning] == ["approximate_degree"]
    assert model.derivative([0.2, 0.5], [1.0]) == pytest.approx(plant(0.2, 0.5, 1.0), abs=1e-3)
    controller = model.controller(bandwidth=2, setpoint=[0.4])
    in_c = compiled(controller)
    (x, u), (_, same) = (
        run_loop(lambda x, u: plant(*x, *u), law, [0, 0], 900)
        for law in (lambda x, t: in_c(x), lambda x, t: controller(x))
    )
    assert same == pytest.approx(u, abs=1e-9)
    assert x[-1] == pytest.approx([0.4, 0], abs=1e-3)


def test_a_chain_goes_on_through_a_further_sensor(record, run_loop):
    def plant(a, b, c, u):
        return b, -np.sin(a) - b + 2 * c, u - 3 * c

    x, u = record(plant, [-1] * 3, [1] * 3, 3, 400, std=4.0, hold=20)
    y = x[..., ::2] + 1e-3 * np.random.default_rng(0).normal(size=x[..., ::2].shape)
    model = kgfl.fit(kgfl.Trajectories(y=y, u=u, dt=0.01))
    assert model.relative_degree == (3,)
    controller = model.controller(bandwidth=3, setpoint=[0.5])
    x, _ = run_loop(lambda x, u: plant(*x, *u), lambda x, t: controller(x[::2]), [0, 0, 0], 700)
    assert x[-1] == pytest.approx([0.5, 0, np.sin(0.5) / 2], abs=1e-3)
