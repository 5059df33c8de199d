import inspect
import io
import logging
import os
import shlex
import subprocess
import sys
import time
from dataclasses import fields
from pathlib import Path

import pytest
import yaml

import kgfl_torch as kgfl
from kgfl_torch.cli import COMMANDS, main
from kgfl_torch.experiments import config, console, schema, usage
from kgfl_torch.experiments.arguments import controller_options, experiment_of, fit_options
from kgfl_torch.options import Options

ROOT = Path(__file__).parents[1]
FILE = "train data=file data.path=log.csv data.inputs=u"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit", "Choose one of: train"),
        ("train --verbose", "unrecognized"),
        ("train pendulum", "Expected option=value"),
        ("train dictionary.ordr=3", "Did you mean dictionary.order"),
        ("train +colour=red", "Unknown option colour"),
        ("train +dictionary._target_=builtins.print", "not a subclass of torch.nn.Module"),
        ("train plant._target_=nowhere.Cart", "Cannot import nowhere.Cart"),
        ("train plant.mass=2", "Cannot build"),
        ("train rig.yaml", "Cannot read the config rig.yaml"),
        ("train data.states=[pos]", "add data=file"),
        ("train dictionary.order=50 plant=six_state", "dictionary.total_degree=true, or use dictionary=mlp"),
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
    keys = set(schema.flat(config.compose(command, []))) - {"plant.name", "data.name", "solver.name"}
    assert all(f"{key}=" in page for key in keys if not key.startswith(schema.ROLES))
    for example in COMMANDS[command][1:]:
        assert example in page
        needs_more = {"-m", "rig.yaml", "--config-dir"} & set(example.split())
        assert needs_more or main([*shlex.split(example)[1:], "--cfg", "job"]) == 0


def test_every_option_of_the_library_is_an_override():
    settings = config.compose("train", ["data=file"])
    assert {field.name for field in fields(Options)} <= set(settings)
    assert set(inspect.signature(kgfl.read).parameters) <= set(settings["data"])
    assert set(inspect.signature(kgfl.Controller).parameters) - {"model", "unknown"} == set(
        settings["controller"]
    )


@pytest.mark.parametrize("group", ["plant", "dictionary", "solver", "trainer", "controller", "experiment"])
def test_every_config_builds(group):
    for choice in schema.choices(group):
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
    options = fit_options(config.compose("train", overrides))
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
        ("data.path", "20240131_1200", None),
        ("data.path", "2024.10", None),
        ("data.path", "\\\\server\\logs\\1e3", None),
        ("data.time", "true", None),
        ("data.states", "[007,1e3,nan,θ]", ["007", "1e3", "nan", "θ"]),
        ("dictionary.functions", "[sin(x1),x1^2]", ["sin(x1)", "x1^2"]),
    ],
)
def test_names_and_paths_need_no_quotes_for_hydra(key, typed, value, capsys):
    assert main(["train", "data=file", f"{key}={typed}", "--cfg", "job"]) == 0
    assert schema.flat(yaml.safe_load(capsys.readouterr().out))[key] == (value or typed)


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


def test_help_the_version_and_a_typo_need_no_torch():
    script = (
        "import sys, kgfl_torch.cli as cli;"
        "cli.main(['--version']), cli.main(['train', '--help']); print('hydra' in sys.modules);"
        "cli.main(['train', 'sed=1']), cli.main(['train', '-m', 'sed=1,2']);"
        "print({'torch', 'numpy'} & set(sys.modules))"
    )
    lines = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).splitlines()
    assert (lines[0], *lines[-2:]) == (f"kgfl {kgfl.__version__}", "False", "set()")


def test_every_public_name_is_found_and_fit_stays_a_function():
    assert all(callable(getattr(kgfl, name)) for name in kgfl.__all__)
    script = "import kgfl_torch.fit, kgfl_torch as kgfl; assert callable(kgfl.fit) and kgfl.plants.Plant"
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


@pytest.fixture
def resolved(tmp_path, monkeypatch, capsys):
    """The settings of `kgfl train rig.yaml ...`, for a file with this text."""
    monkeypatch.chdir(tmp_path)

    def resolved(text, *overrides):
        Path("rig.yaml").write_text(text, encoding="utf-8")
        assert main(["train", "rig.yaml", *overrides, "--cfg", "job"]) == 0
        return schema.flat(yaml.safe_load(capsys.readouterr().out))

    return resolved


@pytest.mark.parametrize(
    "head",
    ["", "defaults:\n  - override /data: file\n", "defaults: [train, {override data: file}, _self_]\n"],
)
def test_a_config_file_keeps_names_as_written_and_yields_to_typed_options(head, resolved):
    text = "data:\n  path: 2024.10\n  states: [on, 007]\n  dt: 1e-3\ndictionary: mlp\nseed: 3\ndelay: 1\n"
    settings = resolved(head + text, "seed=4", "data.inputs=1_0")
    expected = {"data.path": "2024.10", "data.states": ["on", "007"], "data.inputs": "1_0", "data.dt": 0.001}
    assert settings.items() >= (expected | {"dictionary.hidden": [32, 32], "seed": 4, "delay": 1}).items()


def test_a_typed_preset_replaces_a_files_dictionary_but_keeps_its_limits(resolved):
    text = "dictionary: {order: 2}\ncontroller: {limits: [-1, 1]}\ndata: {runs: 7, noise: 0}\n"
    settings = resolved(text, "dictionary=mlp", "controller=lqr", "experiment=noisy")
    assert (settings["dictionary.order"], settings["dictionary.hidden"]) == (None, [32, 32])
    assert (settings["controller.limits"], settings["controller.Q"]) == ([-1, 1], 1)
    assert (settings["data.runs"], settings["data.noise"]) == (7, 0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sed: 1", "Did you mean seed"),
        ("data: {path: a.csv, split: half}", "data.split must be a number"),
        ("- 1", "must hold options"),
        ("seed: [", "is not YAML"),
        ("data: 3", "is a group of options"),
        ("seed: !!python/name:len", "is not YAML"),
        ("# The resolved config of kgfl paper\nseed: 0", "Repeat it with kgfl paper"),
    ],
)
def test_a_mistake_in_a_config_file_gets_one_line(text, message, tmp_path, capsys):
    (tmp_path / "rig.yaml").write_text(text)
    assert main(["train", str(tmp_path / "rig.yaml"), "--cfg", "job"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.parametrize(
    ("advice", "shown"),
    [
        ("Try dictionary=MLP().", "Try dictionary=mlp."),
        ("Add Functions([...]), or try an MLP", "Add dictionary.functions=[...], or try dictionary=mlp"),
        ("Set time_unit='d' if so, or give dt=.", "Set data.time_unit=d if so, or give data.dt=."),
        (
            "Use solver='lightning', or set observer=True.",
            "Use solver=lightning, or set controller.observer=true.",
        ),
        ("For example: poles=[-1 + 1j, -2].", "For example: controller.poles=[-1+1j,-2]."),
        ("No file 'time=3.csv'. Add data.path=a", "No file 'time=3.csv'. Add data.path=a"),
    ],
)
def test_advice_is_in_the_commands_own_syntax(advice, shown):
    assert usage.for_the_shell(advice) == shown


def test_a_narrow_console_takes_any_name(monkeypatch):
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert main(["train", "data=file", "data.path=θ.csv", "data.inputs=u", "data.states=x"]) == 1
    assert b"\\u03b8.csv" in sys.stderr.buffer.getvalue()


def test_a_long_stage_is_repeated(monkeypatch, capsys):
    monkeypatch.setattr(console, "LONGEST_SILENCE", 0.01)
    heard = ""
    with console.progress():
        logging.getLogger("kgfl_torch.fit").info("Thinking")
        for _ in range(2000):
            if (heard := heard + capsys.readouterr().out).count("Thinking") >= 3:
                break
            time.sleep(0.01)
    assert heard.count("s] Starting. Thinking\n") >= 3
