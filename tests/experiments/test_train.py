import html
import json
import re
import shlex
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

import kgfl_torch as kgfl
from kgfl_torch.cli import main
from kgfl_torch.plants import VanDerPol

NAMES = ["<script>alert(1)</script>", r"$\frac{$ {{7*7}}"]
SETTLED = ["hold=held", "delay=0", "window=1", "dictionary.order=2"]


def train(folder, *overrides):
    assert main(["train", f"output_dir={folder}", *overrides]) == 0
    return json.loads((folder / "metrics.json").read_text(), parse_constant=pytest.fail)


def write_log(path, data):
    table = pd.DataFrame(np.c_[data.x, data.u], columns=[*NAMES, "torque"])
    table.assign(run=np.arange(len(data.starts)).repeat(data.stops - data.starts)).to_csv(path, index=False)
    names = ",".join(f"'{name}'" for name in NAMES)
    return ["data=file", f"data.states=[{names}]", "data.inputs=torque", "data.run=run", "data.dt=0.01"]


@pytest.fixture(scope="module")
def default_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("default")
    return folder, train(folder)


@pytest.fixture(scope="module")
def file_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("file")
    options = write_log(folder / "log.csv", VanDerPol().collect(20, 80))
    controller = ["controller.poles=[-2+1i,-2-1i]", "controller.limits=[-3,3]"]
    return folder, train(folder, *options, f"data.path={folder / 'log.csv'}", *SETTLED, *controller)


def test_the_default_run_learns_van_der_pol(default_run):
    folder, metrics = default_run
    assert metrics["q_t"] < 1e-3
    assert metrics["settled"] == 1
    assert metrics["free_run_error"] < 0.01 < metrics["linear_free_run_error"]
    assert kgfl.load(folder / "model.safetensors").diagnosis.residual == metrics["residual"]
    assert yaml.safe_load((folder / "config.yaml").read_text())["plant"] == {"name": "VanDerPol"}
    assert main(["train", f"output_dir={folder}"]) == 1


def test_tensorboard_has_rows_measures_hyperparameters_and_figures(default_run):
    folder, metrics = default_run
    events = EventAccumulator(str(folder)).Reload()
    assert events.Scalars("val/row_2")[0].value == pytest.approx(metrics["row_residuals"][1])
    assert events.Scalars("closed_loop/q_t")[0].value == pytest.approx(metrics["q_t"])
    assert {f"figures/{name}" for name in ("trajectories", "phase_portrait", "eta")} <= set(
        events.Tags()["images"]
    )
    session = parse_session_start_info_plugin_data(
        events.PluginTagToContent("hparams")[SESSION_START_INFO_TAG]
    )
    assert session.hparams["dictionary"].string_value == "Default dictionary"
    assert session.hparams["plant.name"].string_value == "VanDerPol"


def test_the_saved_model_is_the_one_that_was_validated(file_run):
    folder, metrics = file_run
    _, held_out = kgfl.read(folder / "log.csv", states=NAMES, inputs="torque", run="run", dt=0.01).split(0.2)
    again = kgfl.validate(kgfl.load(folder / "model.safetensors"), held_out)
    assert again.rmse == pytest.approx(metrics["rmse"]["free_run"])
    assert max(again.relative.values()) < 0.01


def test_the_report_stands_alone_begins_with_the_verdict_and_keeps_names_as_text(file_run):
    folder, metrics = file_run
    tags, links, texts, parser = [], [], [], HTMLParser()

    def start(tag, attributes):
        tags.append(tag)
        links.extend(value for name, value in attributes if name in ("src", "href"))

    parser.handle_starttag = start
    parser.handle_data = lambda text: "body" in tags and text.strip() and texts.append(text)
    parser.feed((folder / "report.html").read_text(encoding="utf-8"))
    assert texts[0] == metrics["verdict"]
    assert "script" not in tags
    assert f"z1 = {NAMES[0]}" in texts
    assert NAMES[1] in texts
    assert [link[:22] for link in links] == ["data:image/png;base64,"] * 4


def test_export_takes_the_runs_controller_unless_told_otherwise(file_run, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    folder, _ = file_run
    model, x = kgfl.load(folder / "model.safetensors"), np.random.default_rng(0).uniform(-0.9, 0.9, (50, 2))
    for overrides, gain in [([], {"poles": [-2 + 1j, -2 - 1j]}), (["controller=lqr"], {"Q": 1, "R": 1})]:
        assert main(["export", f"model={folder}", f"to={tmp_path / 'law.onnx'}", *overrides]) == 0
        session = onnxruntime.InferenceSession(tmp_path / "law.onnx")
        exported = session.run(None, {session.get_inputs()[0].name: x})[0]
        np.testing.assert_allclose(exported, model.controller(**gain, limits=(-3, 3))(x), atol=1e-5)
    assert main(["export", f"model={folder / 'model.safetensors'}", f"to={tmp_path / 'law.c'}"]) == 0
    assert (tmp_path / "law.h").exists()


def test_the_advised_export_is_the_controller_that_was_rehearsed(default_run, tmp_path, monkeypatch):
    folder, metrics = default_run
    monkeypatch.chdir(tmp_path)
    (advice,) = re.findall("kgfl (export [^<]*)", (folder / "report.html").read_text(encoding="utf-8"))
    assert main(shlex.split(html.unescape(advice))) == 0
    assert "controller_step(controller_memory *memory, " in Path("controller.h").read_text()
    assert main(["export", f"model={folder}", "to=plain.c"]) == 0
    assert "plain_step(const double x[2], " in Path("plain.h").read_text()
    assert "with integral action" in metrics["controller"][0]


def test_a_stream_holds_out_its_last_file_and_a_bad_prediction_is_a_warning(tmp_path):
    for seed in range(3):
        data = VanDerPol().collect(10, 80, seed=seed)
        data.u *= -20 if seed == 2 else 1
        options = write_log(tmp_path / f"{seed}.csv", data)
    metrics = train(tmp_path / "run", *options, f"data.path={tmp_path}/*.csv", "data.stream=true", *SETTLED)
    assert metrics["residual"] < 0.01
    assert any(warning.startswith("The simulated model") for warning in metrics["warnings"])


def test_a_model_of_the_output_alone_is_scored_through_its_observer(tmp_path):
    overrides = ["experiment=output_only", "relative_degree=2", "controller.observer=true", "data.steps=60"]
    metrics = train(tmp_path, *overrides, *SETTLED)
    assert metrics["settled"] == 1
    assert "linearization_error" not in metrics


def test_the_measured_disk_has_its_known_gain(measured, tmp_path):
    path = measured / "unbalanced_disk/disk-measurement-dataset-1.npz"
    columns = ["data.outputs=[th]", "data.inputs=[u]", "data.dt=0.025", "data.split=0.03"]
    metrics = train(tmp_path, "data=file", f"data.path={path}", *columns, "relative_degree=2")
    assert metrics["eta"] == [[pytest.approx(26.4, rel=0.1)]]
    assert metrics["free_run_error"] < metrics["linear_free_run_error"] / 3
