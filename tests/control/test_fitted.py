"""From data to a loop on the true plant."""

import subprocess
import sys

import numpy as np
import pytest
import torch

import kgfl_torch as kgfl
from kgfl_torch.control.attraction import region_of_attraction
from kgfl_torch.plants import Pendulum, VanDerPol, simulate

POLES = [-1 + 1j, -1 - 1j]
pytestmark = pytest.mark.filterwarnings("ignore:.*eta .*singular")


@pytest.fixture(scope="module")
def model():
    return kgfl.fit(VanDerPol().collect())


def test_the_loop_closes_through_c(model, compiled):
    plant, law = VanDerPol(), compiled(model.controller(POLES))
    rollout = simulate(plant, lambda x: np.array([law(row) for row in x.numpy()]), plant.starts(), hold=True)
    exact = simulate(plant, plant.controller(POLES), plant.starts(), hold=True)
    torch.testing.assert_close(rollout.x, exact.x, atol=2e-3, rtol=0)


@pytest.mark.parametrize("start", [[0.5, 1.0], [0.0, -1.0], [-1.0, 1.0]])
def test_a_start_on_the_singular_line_gives_a_bounded_input_and_a_flag(model, compiled, start):
    controller = model.controller(POLES)
    law = compiled(controller)
    assert abs(controller(start)) < 100
    assert controller.status.singular
    assert abs(law(start)) < 100
    assert law.status == 1


@pytest.mark.parametrize("seed", range(2))
def test_van_der_pol_is_stabilised_from_noisy_samples_of_x1(seed):
    plant, rng = VanDerPol(), np.random.default_rng(seed)
    model = kgfl.fit(plant.collect(states=False, noise=1e-3, hold=10, seed=seed))
    controller = model.controller(POLES, observer=True)
    rollout = simulate(
        plant, lambda x: controller(x[:, :1].numpy() + rng.normal(0, 1e-3, (3, 1))), plant.starts(), hold=True
    )
    assert rollout.x[:, -100:].abs().max() < 0.01


def test_integral_action_on_a_plant_that_has_changed_since_its_data():
    class Worn(Pendulum):
        def rate(self, x, u):
            return super().rate(x, 0.8 * u + 0.5)

    model = kgfl.fit(Pendulum().collect())
    errors = []
    for poles, integral in [([-4, -4], False), ([-4, -4, -4], True)]:
        controller = model.controller(poles, setpoint=[0.3, 0], integral=integral)
        errors.append(abs(simulate(Worn(), controller, [[0, 0]], 600, hold=True).x[0, -1, 0] - 0.3))
    assert errors[0] > 0.02
    assert errors[1] < 1e-4


def test_the_trusted_starts_converge_on_the_true_plant(model):
    controller = model.controller(POLES)
    estimate = region_of_attraction(controller, points=11)
    assert estimate.trusted.sum() > 10
    rollout = simulate(VanDerPol(), controller, estimate.starts[estimate.trusted], 350, 0.02, hold=True)
    assert rollout.x[:, -1].abs().max() < 0.01


def test_a_saved_model_runs_without_the_heavy_imports(model, tmp_path):
    model.save(tmp_path / "model.safetensors")
    program = (
        "import sys, kgfl_torch as kgfl\n"
        "print(kgfl.load('model.safetensors').controller([-1, -2])([0.5, 0.2])[0])\n"
        "assert not {'lightning', 'hydra', 'matplotlib', 'onnx', 'control'} & set(sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path)
    assert float(printed) == pytest.approx(model.controller([-1, -2])([0.5, 0.2])[0], rel=1e-12)
