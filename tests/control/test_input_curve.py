"""An input that acts through a curve, against the same loop on an input that acts linearly."""

import numpy as np
import pytest
import torch

import kgfl_torch as kgfl
from kgfl_torch.model.input_curve import InputCurve

NODES, VALUES = [-3, -0.5, 0.5, 1.5, 3], [-3, -0.01, 0.01, 0.6, 3]  # a dead zone, then ever steeper


def valve(u):
    return np.interp(u, NODES, VALUES)


def swinging(x, u):
    return [x[1], -4 * np.sin(x[0]) - 0.3 * x[1] + 2 * u[0]]


@pytest.fixture(scope="module")
def model(pendulum, late, tmp_path_factory):
    model = late(pendulum, 2.5)
    model.curve = InputCurve(*torch.tensor([[NODES], [VALUES]], dtype=torch.float64))
    model.save(path := tmp_path_factory.mktemp("curve") / "model.safetensors")
    return kgfl.load(path)


def test_the_loop_through_c_undoes_the_curve_within_the_limits(model, pendulum, late, run_loop, compiled):
    def run(law, curve):
        return run_loop(lambda x, u: swinging(x, curve(u)), lambda x, t: law(x[:1]), [0, 0], 300, delay=2.5)

    controller = model.controller(bandwidth=8, setpoint=0.4, limits=(-1, 2))
    straight = late(pendulum, 2.5).controller(bandwidth=8, setpoint=0.4, limits=valve([-1, 2]))
    x, u = run(compiled(controller), valve)
    assert run(controller, valve)[1] == pytest.approx(u, abs=1e-9)
    assert x == pytest.approx(run(straight, np.array)[0], abs=1e-9)
    assert u.max() == pytest.approx(2, abs=1e-12)
    assert x[-1] == pytest.approx([0.4, 0], abs=1e-4)
    assert kgfl.rehearse(controller, duration=3, runs=1).u[0, :-1] == pytest.approx(u, abs=1e-6)
