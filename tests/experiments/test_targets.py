"""A plant and a dictionary that are defined outside the package, and named in a config."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from kgfl_torch.cli import main

MINE = """
import torch
from kgfl_torch.plants import Plant


class Duffing(Plant):
    box, runs = ((-1.5, 1.5), (-1.0, 1.0)), 60

    def __init__(self, gain):
        self.gain = gain

    def f(self, x):
        return torch.stack([x[..., 1], x[..., 0] - x[..., 0] ** 3], -1)

    def g(self, x):
        return torch.stack([0 * x[..., 0], self.gain + 0 * x[..., 0]], -1)[..., None]


class Bumps(torch.nn.Module):
    def __init__(self, count):
        super().__init__()
        self.centres = torch.nn.Parameter(torch.randn(count, 2))

    def forward(self, x):
        return torch.exp(-(x[:, None] - self.centres).square().sum(-1) / 8)
"""
QUICK = ["trainer.max_epochs=2", "controller.poles=[-3,-4]", "controller.dt=0.1", "hold=held", "delay=0"]
# One process, since it compiles anew. The wheel finds its configs, and a fixed dictionary needs no Lightning.
FROM_THE_WHEEL = """
import sys, kgfl_torch.cli as cli
status = cli.main(["train", "data.steps=20", "controller.dt=.1"])
print(status, cli.usage.CONF, "lightning" in sys.modules)
sys.exit(cli.main(["compare", *sys.argv[1:]]))
"""


@pytest.fixture
def own(tmp_path, monkeypatch):
    """The options that choose them, from a folder of presets."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    files = {
        "mine.py": MINE,
        "dictionary/bumps.yaml": "_target_: mine.Bumps\ncount: 3",
        "plant/duffing.yaml": "_target_: mine.Duffing\ngain: 1",
    }
    for name, text in files.items():
        Path("my", name).parent.mkdir(parents=True, exist_ok=True)
        Path("my", name).write_text(text)
    yield ["--config-dir", "my", "plant=duffing", "plant.gain=3", "dictionary=bumps", "dictionary.count=12"]
    sys.modules.pop("mine", None)


def results(folder):
    return json.loads((folder / "metrics.json").read_text()) | {"fit_seconds": 0}


@pytest.mark.usefixtures("bare_report")
def test_they_train_and_the_run_repeats_from_its_config_anywhere(own, tmp_path, monkeypatch):
    assert main(["train", *own, *QUICK, "output_dir=a"]) == 0
    first = results(tmp_path / "a")
    assert first["eta"] == [[pytest.approx(3, rel=0.02)]]
    assert first["settled"] == 1

    del sys.modules["mine"]
    sys.path.remove(str(tmp_path / "my"))
    monkeypatch.chdir(tmp_path / "a")
    assert main(["train", "config.yaml"]) == 0
    (repeat,) = (tmp_path / "a/runs").iterdir()
    assert results(repeat) == first


def test_they_are_compared_from_a_wheel_and_export_imports_neither(own, tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=Path(__file__).parents[2], check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    command = [sys.executable, "-c", FROM_THE_WHEEL, *own, *QUICK, "trainer.max_epochs=1", "output_dir=c"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    printed = subprocess.check_output(command, env=environment, text=True)
    assert f"0 {tmp_path / 'site/kgfl_torch/conf'} False" in printed.splitlines()
    assert len(list(tmp_path.glob("runs/train-*/report.html"))) == 1
    assert "Your Bumps" in Path("c/report.html").read_text(encoding="utf-8")
    assert results(tmp_path / "c/own")["eta"] == [[pytest.approx(3, rel=0.02)]]

    assert main(["export", "model=c/own", "to=law.c"]) == 0
    assert "exp(" in Path("law.c").read_text()
    assert "mine" not in sys.modules
