"""Plants whose eta is singular everywhere, until integrators are put before an input."""

import copy
import pickle

import numpy as np
import pytest
import torch

import kgfl_torch as kgfl
from kgfl_torch.control.attraction import region_of_attraction

pytestmark = pytest.mark.filterwarnings("ignore:From the model's diagnosis")


def wheels(east, north, heading, left, right):
    """Only the sum of the wheels' speeds reaches the position at once."""
    speed = 1 + (left + right) / 2
    return speed * np.cos(heading), speed * np.sin(heading), 3 * (right - left)


def hover(side, height, tilt, side_speed, climb, spin, thrust, torque, wind=0):
    lift = 9.8 + thrust
    return side_speed, climb, spin, wind - lift * np.sin(tilt), lift * np.cos(tilt) - 9.8, 10 * torque


def circle(t):
    k = np.arange(3)
    return np.r_[np.sin(t + k * np.pi / 2), -np.cos(t + k * np.pi / 2)]


@pytest.fixture(scope="module")
def drive(record):
    x, u = record(wheels, [-2, -2, -7], [2, 2, 7], 60, 40, std=[0.3, 0.3], hold=5)
    return kgfl.Trajectories(x, u, y=x[..., :2], dt=0.01, input_names=["left", "right"])


@pytest.fixture(scope="module")
def robot(drive, tmp_path_factory):
    kgfl.fit(drive).save(path := tmp_path_factory.mktemp("extension") / "model.safetensors")
    return kgfl.load(path)


@pytest.fixture(scope="module")
def drone(record):
    x, u = record(hover, [-1] * 6, [1] * 6, 100, 20, std=[2, 1, 1], hold=4)
    return kgfl.fit(kgfl.Trajectories(x, u[..., :2], y=x[..., :2], d=u[..., 2:], dt=0.01))


def test_the_fit_says_what_it_found_and_a_given_degree_keeps_the_plant(robot, drive):
    assert robot.relative_degree == (2, 2)
    assert any("1 before a mix of left and right" in note for note in robot.diagnosis.notes)
    assert max(kgfl.validate(robot, drive).relative.values()) < 1e-3
    assert kgfl.equations(robot).z.shape == (2, 1)
    assert kgfl.fit(drive, relative_degree=1).relative_degree == (1, 1)


def test_a_vehicle_cannot_park_but_a_drone_can_hover(robot, drone, recwarn):
    drone.controller(bandwidth=3, setpoint=[0.5, 0.5])
    assert not [caught for caught in recwarn if caught.category is kgfl.KGFLWarning]
    with pytest.warns(kgfl.KGFLWarning, match="only while it moves"):
        robot.controller(bandwidth=3, setpoint=[0.5, 0.5])


def test_terms_that_cannot_move_an_output_are_refused(record):
    x, u = record(lambda a, b, u: (0 * a + 1, u), [-1, -1], [1, 1], 20, 50)
    with pytest.raises(kgfl.KGFLError, match=r"never reaches it|no measurable effect"):
        kgfl.fit(
            kgfl.Trajectories(
                x + 1e-3 * np.random.default_rng(0).normal(size=x.shape), u, y=x[..., :1], dt=0.01
            )
        )


@pytest.mark.parametrize("delay", [0, 2.5])
def test_the_loop_through_c_follows_a_circle(robot, late, run_loop, compiled, delay):
    controller = late(robot, delay).controller(bandwidth=3, limits=(-0.6, 0.6))

    def run(law):
        return run_loop(
            lambda x, u: wheels(*x, *u),
            lambda x, t: law(x, circle(t + controller.lead)),
            [-0.4, -1.2, 0],
            900,
            delay=delay,
        )

    x, u = run(in_c := compiled(controller))
    assert run(controller)[1] == pytest.approx(u, abs=1e-9)
    assert u.max() == 0.6
    assert x[-1, :2] == pytest.approx(circle(9.0)[::3], abs=1e-3)
    again = pickle.loads(pickle.dumps(copy.deepcopy(controller)))
    again.reset()
    assert again(torch.tensor(x[0]), circle(controller.lead)).numpy() == pytest.approx(u[0], abs=1e-9)
    wanted = np.ones(6)
    in_c.call("reference", [1, 2, 0], [3, 4, 0], wanted)
    assert wanted == pytest.approx([1, 3, 0, 2, 4, 0])
    assert controller.reference([1, 2, 0], [3, 4, 0]) == pytest.approx(wanted)


def test_two_integrators_start_from_a_hover_and_do_not_wind_up(drone, run_loop):
    assert (drone.relative_degree, drone.diagnosis.warnings) == ((4, 4), [])
    controller = drone.controller(poles=[[-3] * 4] * 2, setpoint=[0.5, 1.0], limits=([-3, -5], [1, 5]))
    x, u = run_loop(lambda x, u: hover(*x, *u, 0.7), lambda x, t: controller(x, d=0.7), [0] * 6, 700)
    assert abs(u[0, 0]) < 0.01
    assert u[:, 0].max() == 1
    assert x[:, 1].max() < 1.05
    assert x[-1, :2] == pytest.approx([0.5, 1], abs=2e-3)


def test_simulations_on_the_extended_plant(drone):
    controller = drone.controller(bandwidth="auto", setpoint=[0.3, -0.2])
    assert kgfl.rehearse(controller, runs=1).y[0, -1] == pytest.approx([0.3, -0.2], abs=1e-3)
    assert region_of_attraction(drone.controller(poles=[[-4] * 4] * 2), points=2, duration=5).converged.all()


def test_a_filter_leaves_the_integrators_alone(drone, run_loop, compiled):
    def run(law):
        rng = np.random.default_rng(0)
        noisy = lambda x, t: law(x + rng.normal(0, 0.01, 6), d=[0.7])  # noqa: E731
        return run_loop(lambda x, u: hover(*x, *u, 0.7), noisy, [0] * 6, 700)

    filtered, raw = (drone.controller(bandwidth=3, setpoint=[0.5, 1], observer=o) for o in (10, False))
    x, u = run(compiled(filtered))
    assert run(filtered)[1] == pytest.approx(u, abs=1e-9)
    assert x[-1, :2] == pytest.approx([0.5, 1], abs=0.02)
    assert np.diff(u[500:, 1]).std() < np.diff(run(raw)[1][500:, 1]).std() / 2


def test_a_gain_that_vanishes_at_rest_gets_no_integrator(record, run_loop):
    def flapping(*signals):
        rates, (tilt, spin, torque) = list(hover(*signals)), (signals[k] for k in (2, 5, 7))
        rates[2] = spin + 0.5 * tilt * spin * torque
        return rates

    x, u = record(flapping, [-1] * 6, [1] * 6, 100, 20, std=[2, 1], hold=4)
    model = kgfl.fit(kgfl.Trajectories(x, u, y=x[..., :2], dt=0.01))
    assert (model.relative_degree, model.extension.integrators) == ((4, 4), (2, 0))
    controller = model.controller(bandwidth=3, setpoint=[0.5, 1.0])
    x, _ = run_loop(lambda x, u: flapping(*x, *u), lambda x, t: controller(x), [0] * 6, 600)
    assert x[-1, :2] == pytest.approx([0.5, 1], abs=2e-3)
