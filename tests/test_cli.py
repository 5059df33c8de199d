import inspect
import os
import shlex
import subprocess
import sys
import zipfile
from dataclasses import fields
from pathlib import Path

import pytest
import yaml

import kgfl_torch as kgfl
from kgfl_torch.cli import COMMANDS, main
from kgfl_torch.experiments import config
from kgfl_torch.experiments.arguments import controller_options, experiment_of, fit_options
from kgfl_torch.options import Options

ROOT = Path(__file__).parents[1]
FILE = "train data=file data.path=log.csv data.inputs=u"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit", "choose from 'train'"),
        ("train --verbose", "unrecognized"),
        ("train pendulum", "Expected option=value"),
        ("train dictionary.ordr=3", "Did you mean dictionary.order"),
        ("train +colour=red", "Unknown option colour"),
        ("train +dictionary._target_=builtins.print", "Unknown option"),
        ("train plant=cart", "Choose one of: example1"),
        ("train plant.name=score", "Unknown plant.name"),
        ("train data.path=log.csv", "needs data=file"),
        ("train +data.path=log.csv", "needs data=file"),
        ("train data=null", "must be a string"),
        ("train data.dt=null", "data.dt must be a number"),
        ("train seed=one", "seed must be a whole number"),
        ("train seed=0,1", "Add -m"),
        ("train seed=${nothing}", "'nothing' not found"),
        ("train dictionary.functions=[sin(q)]", "not a state"),
        ("train dictionary.order=2 controller.poles=[1,-1]", "unstable"),
        ("train dictionary=mlp controller.poles=[-1+1j,-2]", "unpaired"),
        ("train solver=lightning trainer.strategy=best", "Lightning refuses"),
        ("train trainer=ddp solver=single_step", "one CPU process"),
        ("train trainer.num_nodes=2", "torchrun or srun"),
        ("train output_dir=log.csv/a", "Cannot make the folder"),
        ("train resume=true", "needs the output_dir"),
        ("train data=file", "needs data.path"),
        (f"{FILE} data.states=[pos,speed]", "The columns are: 't', 'pos', 'vel', 'u'"),
        (f"{FILE} data.states=[pos,vel] output_dir=a/b", "'u' is constant"),
        (f"{FILE} data.states=[pos, vel]", "option=[a,b]"),
        ("train -m colour=red,blue", "Unknown option colour"),
        ("train -m seed=0,1 hydra/launcher=ray", "Choose joblib"),
        ("compare dictionary.hidden=[0]", "positive layer widths"),
        ("paper experiments=all", "Choose one of: van_der_pol"),
        ("export to=a.c", "Give the model"),
        ("export model=log.csv to=a.c", "not a kgfl_torch model"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(command, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = (f"{k / 100},{k * k % 7},{k * k % 11},1\n" for k in range(200))
    Path("log.csv").write_text("t,pos,vel,u\n" + "".join(rows))
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert os.listdir() == ["log.csv"]  # noqa: PTH208


@pytest.mark.parametrize("command", COMMANDS)
def test_help_lists_every_option_and_its_examples_compose(command, capsys):
    assert main([command, "--help"]) == 0
    page = capsys.readouterr().out
    keys = set(config.flat(config.compose(command, []))) - set(config.NAMING_KEYS)
    assert all(f"{key}=" in page for key in keys if not key.startswith(config.ROLES))
    for example in COMMANDS[command][1:]:
        assert example in page
        assert "-m" in example.split() or main([*shlex.split(example)[1:], "--cfg", "job"]) == 0


def test_every_option_of_the_library_is_an_override():
    settings = config.compose("train", ["data=file"])
    assert {field.name for field in fields(Options)} <= set(settings)
    assert set(inspect.signature(kgfl.read).parameters) <= set(settings["data"])
    assert set(inspect.signature(kgfl.Controller).parameters) - {"model", "unknown"} == set(
        settings["controller"]
    )


@pytest.mark.parametrize("group", ["plant", "dictionary", "solver", "trainer", "controller", "experiment"])
def test_every_config_builds(group):
    for choice in config.choices(group):
        settings = config.compose("train", [f"{group}={choice}", "data.runs=10", "data.steps=10"])
        assert fit_options(settings)["seed"] == 0
        assert len(experiment_of(settings).fitted.starts) == 10
        assert {"bandwidth", "Q"} & set(controller_options(settings["controller"]))


def test_the_parts_of_a_dictionary_add_up_for_each_role():
    overrides = [
        "dictionary.order=1",
        "dictionary.functions=[sin(x1),sign(x2)]",
        "dictionary@phi=mlp",
        "gamma.order=0",
    ]
    options = fit_options(config.compose("train", list(map(config.quoted, overrides))))
    assert [type(part) for part in options["dictionary"].parts] == [kgfl.Hermite, kgfl.Functions]
    assert (type(options["phi"]), options["gamma"].order, "theta" in options) == (kgfl.MLP, 0, False)


@pytest.mark.parametrize(
    ("key", "typed", "value"),
    [
        ("data.path", "Meßwerte (2)/a=b.csv", None),
        ("data.path", "it's\\", None),
        ("data.time", "Time (s)", None),
        ("data.decimal", ",", None),
        ("data.inputs", "[control[0], T [°C]]", ["control[0]", "T [°C]"]),
        ("data.states", "['a,b',c d]", ["a,b", "c d"]),
        ("output_dir", "1.10", None),
    ],
)
def test_names_and_paths_need_no_quotes_for_hydra(key, typed, value, capsys):
    assert main(["train", "data=file", f"{key}={typed}", "--cfg", "job"]) == 0
    assert config.flat(yaml.safe_load(capsys.readouterr().out))[key] == (value or typed)


def test_a_users_own_experiment_is_found(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "rig.yaml").write_text(
        "# @package _global_\ndefaults:\n  - override /data: file\ndata:\n  path: rig.csv\ndelay: 1\n"
    )
    settings = config.compose("train", ["experiment=rig", "delay=2"], tmp_path)
    assert (settings["data"]["path"], settings["delay"]) == ("rig.csv", 2)


def test_paper_writes_its_tables(tmp_path):
    assert main(["paper", "experiments=example1", "quick=true", f"output_dir={tmp_path}"]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {
        "config.yaml",
        "example1.png",
        "metrics.json",
        "tables.md",
    }


def test_a_wheel_finds_its_configs_and_a_fixed_dictionary_needs_no_lightning(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    script = (
        "import sys, kgfl_torch.cli as cli;"
        "status = cli.main(['train', 'data.steps=20', 'controller.dt=.1']);"
        "print(status, cli.config.CONF, 'lightning' in sys.modules)"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.stdout.splitlines()[-1] == f"0 {tmp_path / 'site/kgfl_torch/conf'} False", done.stderr
    assert len(list(tmp_path.glob("runs/train-*/report.html"))) == 1
