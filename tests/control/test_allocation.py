"""More inputs than outputs."""

import numpy as np
import pytest

import kgfl_torch as kgfl


def barge(surge, sway, a, b, c):
    return -surge * abs(surge) + a + (1 - 0.2 * surge) * b, -sway + surge * sway / 2 + 0.5 * b + c


@pytest.fixture(scope="module")
def log(record):
    return record(barge, [-1, -1], [1, 1], 40, 50, std=[1, 1, 1], hold=5)


@pytest.fixture(scope="module")
def model(log):
    x, u = log
    return kgfl.fit(kgfl.Trajectories(x, u, y=x, dt=0.01))


def test_there_is_a_chain_for_each_output(model, tmp_path):
    model.save(tmp_path / "model.safetensors")
    model = kgfl.load(tmp_path / "model.safetensors")
    assert (model.relative_degree, model.diagnosis.warnings) == ((1, 1), [])
    assert model.eta([0.5, 0.0]) == pytest.approx(np.array([[1, 0.9, 0], [0, 0.5, 1]]), abs=5e-3)
    assert kgfl.equations(model).eta.shape == (2, 3)
    assert any("disturbances=" in note for note in model.diagnosis.notes)


def test_without_outputs_the_message_points_to_disturbances(log, record):
    loaded = record(lambda a, b, u, load: (b, -a + 2 * u + load), [-1, -1], [1, 1], 20, 50, std=[1, 1])
    for x, u in log, loaded:
        with pytest.raises(kgfl.KGFLError, match=r"disturbances=.*name the outputs"):
            kgfl.fit(kgfl.Trajectories(x, u, dt=0.01))


@pytest.mark.parametrize("high", [[0.1, 2, 2], [2, 0.1, 2], [2, -0.1, 2]])
def test_the_others_take_over_from_an_input_at_its_limit(model, high):
    controller = model.controller(poles=[[-1], [-1]], limits=(-2, high))
    u = controller([0.0, 0.0], [0, 1.2, 0, 0.4])
    assert (u <= high).all()
    assert barge(0, 0, *u) == pytest.approx([1.2, 0.4], abs=0.01)


def test_the_loop_through_c_saturates_without_winding_up(model, run_loop, compiled):
    controller = model.controller(bandwidth=6, setpoint=[1.0, -0.3], limits=(-1, [0.3, 1, 1]))
    in_c = compiled(controller)

    def weaker(x, u):
        return barge(*x, *(0.95 * u))

    x, u = run_loop(weaker, lambda x, t: in_c(x), [0, 0], 600)
    assert run_loop(weaker, lambda x, t: controller(x), [0, 0], 600)[1] == pytest.approx(u, abs=1e-9)
    assert (u[10, :2] == [0.3, 1]).all()
    assert u[-1, 0] == 0.3
    assert x[:, 0].max() < 1.03
    assert x[-1] == pytest.approx([1, -0.3], abs=1e-4)
    assert model.controller(bandwidth="auto").bandwidth > 0
