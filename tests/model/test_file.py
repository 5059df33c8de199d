import json
from pathlib import Path

import numpy as np
import pytest
import safetensors
import safetensors.torch
import torch

import kgfl_torch as kgfl

FILES = Path(__file__).parent / "files"
STATES = np.random.default_rng(0).normal(size=(20, 2))


@pytest.fixture(scope="module")
def data(swings):
    return kgfl.Trajectories(*swings, dt=0.01, state_names=["angle <rad>", "speed"])


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "model.safetensors"
    path.write_bytes((FILES / "v1-rows.safetensors").read_bytes())
    return path


def rewrite(path, **changes):
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    safetensors.torch.save_file(safetensors.torch.load(path.read_bytes()), path, metadata | changes)


@pytest.mark.parametrize("form", ["rows", "lie"])
@pytest.mark.parametrize("learned", [False, True])
def test_a_model_reloads_to_the_same_controller(data, tmp_path, form, learned):
    options = {"theta": kgfl.MLP([6]), "solver": kgfl.Training(trainer={"max_epochs": 1})} if learned else {}
    model = kgfl.fit(data, form=form, **options)
    model.save(tmp_path / "m")
    again = kgfl.load(tmp_path / "m")
    assert np.array_equal(*(m.controller(poles=[-1, -2])(STATES) for m in (model, again)))
    assert (again.diagnosis, again.state_names, again.signals) == (
        model.diagnosis,
        model.state_names,
        model.signals,
    )


@pytest.mark.parametrize("name", ["v1-rows", "v1-lie", "v1-output-only", "v2-hidden-curve", "v2-mechanism"])
def test_released_files_keep_opening(name):
    expected = json.loads((FILES / "expected.json").read_text())[name]
    model = kgfl.load(FILES / f"{name}.safetensors")
    for function in ("z", "zeta", "eta"):
        np.testing.assert_allclose(getattr(model, function)(expected["x"]), expected[function], rtol=1e-10)
    assert model.diagnosis.residual == expected["residual"]


def test_a_version_2_file_keeps_its_curve_and_its_bands():
    expected = json.loads((FILES / "expected.json").read_text())["v2-hidden-curve"]
    model = kgfl.load(FILES / "v2-hidden-curve.safetensors")
    np.testing.assert_allclose(model.derivative(expected["x"], [1.5]), expected["rate"], rtol=1e-10)
    np.testing.assert_allclose(model.bands(expected["x"]).eta.ravel(), expected["band"], rtol=1e-10)


class Gamma(torch.nn.Module):
    def forward(self, x):
        return x.sin() * (3 + 0 * x).lgamma()


def test_a_module_without_formulas_is_asked_for(data, tmp_path):
    model = kgfl.fit(data, dictionary=Gamma())
    model.save(tmp_path / "m")
    with pytest.raises(kgfl.KGFLError, match=r"dictionary=Gamma\("):
        kgfl.load(tmp_path / "m")
    assert np.array_equal(kgfl.load(tmp_path / "m", dictionary=Gamma()).zeta(STATES), model.zeta(STATES))


def test_any_changed_or_missing_byte_is_noticed(saved):
    content = saved.read_bytes()
    for position in np.random.default_rng(0).integers(len(content), size=40):
        flipped = content[:position] + bytes([content[position] ^ 1]) + content[position + 1 :]
        for damaged in (flipped, content[:position]):
            saved.write_bytes(damaged)
            with pytest.raises(kgfl.KGFLError, match="damaged"):
                kgfl.load(saved)


def test_a_newer_file_asks_for_an_upgrade(saved):
    rewrite(saved, version="3")
    with pytest.raises(kgfl.KGFLError, match=r"newer.*Upgrade"):
        kgfl.load(saved)


def test_other_files(tmp_path):
    safetensors.torch.save_file({"weight": torch.zeros(1)}, tmp_path / "other")
    with pytest.raises(kgfl.KGFLError, match="not a kgfl_torch model"):
        kgfl.load(tmp_path / "other")
    with pytest.raises(kgfl.KGFLError, match="no file"):
        kgfl.load(tmp_path / "missing")


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(kgfl.KGFLError, match="No space left"):
        kgfl.load(FILES / "v1-lie.safetensors").save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


class Wave(torch.nn.Module):
    def __init__(self, frequency, kind="number"):
        super().__init__()
        value = torch.tensor(float(frequency))
        if kind == "buffer":
            self.register_buffer("frequency", value)
        else:
            self.frequency = torch.nn.Parameter(value, False) if kind == "parameter" else frequency

    def forward(self, x):
        return (self.frequency * x).sin()


def test_another_module_of_the_same_class_is_refused(data, tmp_path):
    kgfl.fit(data, dictionary=Wave(1)).save(tmp_path / "m")
    with pytest.raises(kgfl.KGFLError, match="does not give the features"):
        kgfl.load(tmp_path / "m", dictionary=Wave(1.01))


@pytest.mark.parametrize("kind", ["buffer", "parameter"])
def test_a_module_with_nothing_to_train_sees_the_users_units(data, tmp_path, kind):
    model = kgfl.fit(data, dictionary=Wave(1, kind))
    exact = -9.8 * np.sin(STATES[:, 0]) - 0.3 * STATES[:, 1]
    np.testing.assert_allclose(model.zeta(STATES)[:, 0], exact, atol=5e-3)
    model.save(tmp_path / "m")
    again = kgfl.load(tmp_path / "m", dictionary=Wave(1, kind).requires_grad_())
    assert np.array_equal(again.zeta(STATES), model.zeta(STATES))
