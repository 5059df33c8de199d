"""Programs written from a released manual keep running, and keep opening their model files.

Each file in released_manual/ holds the Python blocks of one page of release 0.1.0. They are never edited.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import kgfl_torch as kgfl
from kgfl_torch.plants import Pendulum

PAGES = Path(__file__).parent / "released_manual"
FILES = Path(__file__).parent / "model" / "files"

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a page's examples in an empty folder, and returns their variables."""
    monkeypatch.chdir(tmp_path)

    def run(page):
        path, names = PAGES / f"{page}.txt", {"__name__": "__main__"}
        exec(compile(path.read_text(encoding="utf-8"), path, "exec"), names)
        return names

    return run


@pytest.mark.parametrize(
    "page", ["readme", "logs", "fitting", "validation", "control", "model-file", "plants", "geometry"]
)
def test_the_examples_run(run, page):
    run(page)


def test_the_tutorial_still_reaches_its_set_point(run):
    names = run("tutorial")
    assert names["model"].relative_degree == (2,)
    assert names["x"][0] == pytest.approx(0.5, abs=0.01)
    assert "arm_step" in Path("arm.h").read_text()


class Layer(torch.nn.Module):
    """v1-own-module.safetensors is a pendulum, fitted by release 0.1.0 with Layer(torch.tanh)."""

    def __init__(self, activation):
        super().__init__()
        self.linear, self.activation = torch.nn.Linear(2, 3), activation

    def forward(self, x):
        return self.activation(self.linear(x))


@pytest.mark.parametrize("frozen", [False, True])
def test_a_released_file_opens_with_the_users_module(frozen):
    expected = json.loads((FILES / "expected.json").read_text())["v1-own-module"]
    module = Layer(torch.tanh).requires_grad_(not frozen)
    model = kgfl.load(FILES / "v1-own-module.safetensors", dictionary=module)
    functions = {"z": model.z, "zeta": model.zeta, "eta": model.eta, "u": model.controller(poles=[-1, -2])}
    for name, function in functions.items():
        np.testing.assert_allclose(function(expected["x"]), expected[name], rtol=1e-10)


def test_a_released_file_refuses_another_module_of_the_same_class():
    with pytest.raises(kgfl.KGFLError, match="does not give the features"):
        kgfl.load(FILES / "v1-own-module.safetensors", dictionary=Layer(torch.sin))


def test_a_released_checkpoint_resumes_from_its_weights_and_its_epoch():
    """v1-training.ckpt is the first epoch of this very fit, under release 0.1.0."""

    def fit(epochs, seed=0, data=0):
        solver = kgfl.Training(trainer={"max_epochs": epochs}, resume=FILES / "v1-training.ckpt")
        return kgfl.fit(Pendulum().collect(60, seed=data), dictionary=kgfl.MLP([8]), solver=solver, seed=seed)

    saved, further = fit(1), fit(3)
    assert further.diagnosis.residual < saved.diagnosis.residual < 0.01
    assert fit(3, seed=1).diagnosis.residual == pytest.approx(further.diagnosis.residual)  # no new weights
    with pytest.raises(kgfl.KGFLError, match=r"from kgfl_torch 0\.1\.0"):
        fit(3, data=1)
