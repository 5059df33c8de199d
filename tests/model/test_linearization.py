import subprocess
import sys

import numpy as np
import pytest
import torch

import kgfl_torch as kgfl


@pytest.fixture(scope="module")
def model(swings):
    return kgfl.fit(kgfl.Trajectories(*swings, dt=0.01))


@pytest.mark.parametrize("batch", [(), (0,), (5,), (4, 3)])
def test_shapes_and_kinds(model, batch):
    x = np.ones((*batch, 2))
    for function, shape in [(model.z, (2,)), (model.zeta, (1,)), (model.eta, (1, 1))]:
        assert isinstance(function(x), np.ndarray)
        assert function(x).shape == (*batch, *shape)
        assert function(torch.tensor(x, dtype=torch.float32)).dtype == torch.float32


def test_a_tensor_keeps_its_gradient(model):
    x = torch.tensor([0.4, 1.0], dtype=torch.float64, requires_grad=True)
    model.zeta(x).backward()
    np.testing.assert_allclose(x.grad, [-9.8 * np.cos(0.4), -0.3], rtol=2e-3)


def test_derivative_is_the_plants(model, pendulum):
    np.testing.assert_allclose(model.derivative([1.0, -2.0], [0.5]), pendulum(1.0, -2.0, 0.5), rtol=1e-3)


def test_derivative_has_true_gradients_where_z_is_curved(record):
    x, u = record(lambda a, b, u: (b + b**3 / 3, u - a), [-1, -1], [1, 1])
    model = kgfl.fit(kgfl.Trajectories(x, u, dt=0.01))
    state = torch.tensor([0.3, 0.5], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: model.derivative(x, [0.7]), state)


def test_a_controller_follows_weights_loaded_into_it(model):
    controller = model.controller(poles=[-1, -2])
    before = controller([0.3, 0.1])
    weights = controller.state_dict()
    controller.load_state_dict(weights | {"model.transform.J": 2 * weights["model.transform.J"]})
    np.testing.assert_allclose(controller([0.3, 0.1]), before / 2)


def test_all_the_data_is_inside_and_a_far_state_is_not(model, swings):
    assert model.inside_data(swings[0]).all()
    assert not model.inside_data([0.0, 50.0])


def test_wrong_width_names_the_states(model):
    with pytest.raises(kgfl.KGFLError, match=r"x1, x2, but got shape \(3,\)"):
        model.z([1, 2, 3])


def test_running_a_saved_controller_imports_nothing_heavy(model, tmp_path):
    model.save(tmp_path / "m.safetensors")
    program = (
        "import sys, kgfl_torch as kgfl;"
        "kgfl.load(sys.argv[1]).controller(poles=[-1, -2])([0.1, 0.2]);"
        "print([name for name in ('lightning', 'hydra', 'matplotlib', 'pandas') if name in sys.modules])"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, tmp_path / "m.safetensors"], capture_output=True, text=True
    )
    assert done.stdout.strip() == "[]", done.stderr


def test_every_public_name_resolves():
    assert all(callable(getattr(kgfl, name)) for name in kgfl.__all__)
