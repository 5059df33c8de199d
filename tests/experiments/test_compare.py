"""The comparison and the report, from the command line and from Python, down to what a browser shows."""

import html
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import chdir, redirect_stdout
from io import StringIO
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import kgfl_torch as kgfl
from kgfl_torch.cli import main
from kgfl_torch.experiments import closed_loop, config
from kgfl_torch.experiments.arguments import Experiment
from kgfl_torch.experiments.board import SHORTEST_LINE
from kgfl_torch.experiments.compare import best_hermite
from kgfl_torch.experiments.comparison import Comparison
from kgfl_torch.plants import Pendulum

SMALL = ["data.runs=100", "dictionary.order=3", "dictionary.hidden=[16]", "trainer.max_epochs=3"]
SMALL += ["controller.poles=[-4,-5]", "controller.dt=0.02", "hold=held", "delay=0", "output_dir='my runs, 1'"]
MARKUP = "<b>sines</b> $x_{"


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    place = tmp_path_factory.mktemp("compared")
    with chdir(place), pytest.MonkeyPatch.context() as patch, redirect_stdout(StringIO()) as printed:
        patch.setattr(closed_loop, "SECONDS", 3)
        assert main(["compare", *SMALL]) == 0
    folder = place / "my runs, 1"
    return folder, json.loads((folder / "metrics.json").read_text()), printed.getvalue()


@pytest.fixture(scope="module")
def from_python(tmp_path_factory, swings):
    page, (x, u) = tmp_path_factory.mktemp("python") / "new" / "page.html", swings
    contenders = {
        "straight": kgfl.Hermite(1),
        MARKUP: kgfl.Functions(["sin(x1)"]),
        "misnamed": kgfl.Functions(["sin(q)"]),
    }
    data = kgfl.Trajectories(x=x, u=u, dt=0.01)
    return kgfl.compare(data, contenders, page, gamma=kgfl.Hermite(0)), page, data


def test_the_command_fits_each_dictionary_to_the_same_data(compared):
    folder, results, printed = compared
    assert list(results) == ["hermite", "auto", "mlp", "mlp_lie"]
    assert max(results[name]["residual"] for name in ("mlp", "mlp_lie")) < results["hermite"]["residual"]
    assert len({round(result["linear_free_run_error"], 2) for result in results.values()}) == 1
    assert kgfl.load(folder / "mlp_lie/model.safetensors").transform.form == "lie"
    assert (folder / "tables.md").read_text() in printed
    assert results["hermite"]["warnings"]
    assert all(warning in printed for result in results.values() for warning in result["warnings"])


def test_the_advised_command_runs_as_pasted(compared, monkeypatch):
    folder, _, printed = compared
    monkeypatch.chdir(folder.parent)
    (command,) = re.findall(r"^  kgfl (export .*)", printed, re.MULTILINE)
    assert main(shlex.split(command)) == 0
    assert "controller_step" in Path("controller.h").read_text()


def test_tensorboard_has_every_contender_on_one_chart_and_the_shared_figures(compared):
    folder, results, _ = compared
    for name, result in results.items():
        events = EventAccumulator(str(folder / name)).Reload()
        line = [point.value for point in events.Scalars("1_comparison/2_log10_residual")]
        assert len(line) == SHORTEST_LINE  # also for the networks, which stop sooner
        assert 10 ** min(line) == pytest.approx(result["residual"], rel=0.05)
        if name.startswith("mlp"):
            train, validation = (events.Scalars(f"{stage}/loss") for stage in ("train", "val"))
            assert [point.step for point in train] == [point.step for point in validation] == [0, 1, 2]
            assert 0.1 < validation[-1].value / train[-1].value < 30
    images = EventAccumulator(str(folder)).Reload().Tags()["images"]
    assert [tag.split("/")[1][2:] for tag in images] == [
        "ranking",
        "error_maps",
        "predictions",
        "closed_loops",
    ]


def test_an_interrupted_comparison_goes_on_without_fitting_again(compared, tmp_path, monkeypatch):
    folder, results, _ = compared
    copy = shutil.copytree(folder, tmp_path / "copy")
    (copy / "metrics.json").unlink()
    monkeypatch.setattr(closed_loop, "SECONDS", 3)
    monkeypatch.setattr("kgfl_torch.experiments.train.fit", pytest.fail)
    assert main(["compare", str(copy / "config.yaml"), "resume=true"]) == 0
    assert json.loads((copy / "metrics.json").read_text()) == results


def test_contenders_share_their_yardsticks(monkeypatch):
    monkeypatch.setattr(closed_loop, "SECONDS", 1)
    plant, contenders = Pendulum(), {"square": kgfl.Hermite(2), "cubic": kgfl.Hermite(3)}
    result = kgfl.compare(plant.collect(50), contenders, plant=plant, controller={"poles": [-4, -5]})
    first, second = (outcome.loop for outcome in result.outcomes.values())
    assert first.model_based is second.model_based is not None
    assert first.measures["q_t"] > second.measures["q_t"]
    assert result.outcomes["square"].linear_runs is result.outcomes["cubic"].linear_runs


@pytest.mark.parametrize("refused", [2, 3])
def test_the_search_for_an_order_bears_a_refusal_and_many_outputs(refused, monkeypatch):
    def fit(data, dictionary, **_):
        if dictionary.order == refused:
            raise kgfl.KGFLError("refused")
        return SimpleNamespace(diagnosis=SimpleNamespace(residual=0.1), state_names=range(6))

    monkeypatch.setattr("kgfl_torch.experiments.compare.fit", fit)
    monkeypatch.setattr("kgfl_torch.experiments.compare.reading_of", lambda model: {"delay": 0})
    y, u = np.random.default_rng(0).normal(size=(2, 50, 3))
    log, settings = kgfl.Trajectories(y=y, u=u, dt=0.01), config.compose("compare", [])
    terms = best_hermite(settings, settings["dictionary"], Experiment(log, log, None, "", ""))
    assert (terms["order"], terms["total_degree"]) == (2, True)  # or else it has 729 terms


def test_a_network_that_is_compared_never_gives_way_to_rigid_bodies(swings, monkeypatch):
    monkeypatch.setattr(sys.modules["kgfl_torch.fit"], "identify_mechanism", pytest.fail)
    monkeypatch.setattr("kgfl_torch.solvers.training.Training.__call__", Mock(side_effect=InterruptedError))
    with pytest.raises(InterruptedError):
        kgfl.compare(kgfl.Trajectories(x=swings[0], u=swings[1], dt=0.01), {"learned": kgfl.MLP([4])})


def test_from_python_the_true_terms_win_and_a_failure_costs_no_other(from_python):
    result, _, _ = from_python
    assert (result.best, list(result.models)) == (MARKUP, ["straight", MARKUP])
    np.testing.assert_allclose(result.models[MARKUP].zeta([1.0, 0.0]), [-9.8 * np.sin(1)], rtol=1e-3)
    assert f"{MARKUP} wins" in str(result)
    assert "Warning, misnamed: It could not be fitted" in str(result)


def test_a_plant_with_a_hidden_state_is_drawn_and_has_its_linear_model(record, tmp_path):
    x, u = record(lambda a, b, u: (2 * b - a + u, -2 * b - a), [-1, -1], [1, 1], 2, 800, dt=0.02, hold=10)
    data = kgfl.Trajectories(
        y=x[..., :1] + 0.002 * np.random.default_rng(0).normal(size=(2, 801, 1)), u=u, dt=0.02
    )
    result = kgfl.compare(data, {"default": None}, tmp_path / "page.html")
    assert len(result.models["default"].state_names) == 2
    assert result.linear_error < 0.05
    assert "a linear controller may do" in result.recommendation
    assert kgfl.report(result.models["default"], data, tmp_path / "page.html").exists()


def test_a_measured_disturbance_gets_no_limits_and_the_step_is_still_rehearsed(record, tmp_path):
    x, u = record(lambda x, u, d: (3 * u + 2 * d - x - x**3,), [-1], [1], 5, 100, std=[1, 1], hold=5)
    data = kgfl.Trajectories(x=x, u=u[..., :1], d=u[..., 1:], dt=0.01)
    model = kgfl.fit(data)
    page = kgfl.report(model, data, tmp_path / "report.html").read_text("utf-8")
    assert f"limits=[{u[..., 0].min():.4g}, {u[..., 0].max():.4g}]" in page
    assert "rehearsed step response" in page


def outcome(error, learned=False, **measures):
    runs = {"free_run": SimpleNamespace(relative={"x": error})}
    return SimpleNamespace(
        runs=runs, linear_runs={}, measures=measures, learned=learned, concerns=[], horizon=5
    )


@pytest.mark.parametrize(
    ("fixed", "learned", "headline", "advice"),
    [
        (outcome(0.1), outcome(0.01, True), "b wins", "Use b."),
        (outcome(0.011), outcome(0.01, True), "b and a are level", "Use a:"),
        (outcome(1e-4), outcome(1e-6, True), "b wins", "Use a:"),
        (outcome(0.1, settled=1), outcome(0.01, True, settled=0.5), "a wins", "Use a."),
        (
            outcome(0.01, linearization_error=0.2),
            outcome(0.1, True, linearization_error=0.1),
            "b wins",
            "Use b.",
        ),
        (outcome(0.9), outcome(0.5, True), "b wins", "Use none"),
        (outcome(np.inf), outcome(np.nan, True), "Every model diverges", "Use none"),
    ],
)
def test_the_recommendation(fixed, learned, headline, advice):
    comparison = Comparison({"a": fixed, "b": learned})
    assert comparison.headline == headline
    assert comparison.recommendation.startswith(advice)


def test_a_report_from_python_gives_a_constant_eta_as_a_number_and_code_that_runs(from_python, tmp_path):
    result, _, data = from_python
    model = result.models[MARKUP]
    page = kgfl.report(model, data, tmp_path / "report.html", controller={"bandwidth": 6.0}).read_text(
        "utf-8"
    )
    assert float(re.search(r"<b>eta = (.*?)</b>", page)[1]) == pytest.approx(2, rel=1e-3)
    assert "rehearsed step response" in page
    code = html.unescape(re.search("<pre>(.*?)</pre>", page, re.DOTALL)[1])
    with chdir(tmp_path):
        exec(code, names := {"model": model})
    assert names["controller"].bandwidth == 6


def test_a_page_replaces_only_an_earlier_page(from_python, tmp_path):
    result, page, data = from_python
    (notes := tmp_path / "notes.html").write_text("mine")
    with pytest.raises(kgfl.KGFLError, match="not an earlier report"):
        kgfl.report(result.models[MARKUP], data, notes)
    assert notes.read_text() == "mine"
    assert "Equations" in kgfl.report(result.models[MARKUP], data, shutil.copy(page, notes)).read_text(
        "utf-8"
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dictionaries": [kgfl.MLP()]}, "by name"),
        ({"dictionaries": {"a": "mlp"}}, "A dictionary must be"),
        ({"dictionaries": {"a": None}, "degree": 2}, "Unknown option 'degree'"),
        ({"dictionaries": {"a": None}, "plant": Pendulum}, "an instance"),
        ({"dictionaries": {"a": kgfl.Functions(["q"])}}, "not a state"),
    ],
)
def test_mistakes_are_refused(arguments, message, from_python):
    with pytest.raises(kgfl.KGFLError, match=message):
        kgfl.compare(from_python[2], **arguments)


# The pages allow no script, so this frame measures them from outside.
FRAME = """<iframe src="{}" width="{}" height="720" onload="
const page = this.contentDocument, all = name => [...page.querySelectorAll(name)];
document.body.textContent = JSON.stringify({{
  first_screen: all('h1, header p, tr, img')
    .filter(e => e.getBoundingClientRect().bottom < 720).map(e => e.alt || e.innerText),
  images: all('img').map(image => image.naturalWidth),
  links: all('a').map(link => link.getAttribute('href')),
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
}})"></iframe>"""


@pytest.fixture
def browse(tmp_path):
    chromium = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if not chromium:
        pytest.skip("the browser test needs chromium on the PATH")

    def browse(page, width=1280):
        (frame := tmp_path / "frame.html").write_text(FRAME.format(page.as_uri(), width))
        flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync "
        flags += "disable-component-update allow-file-access-from-files dump-dom"
        flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
        command = [
            chromium,
            *(f"--{flag}" for flag in flags.split()),
            f"--user-data-dir={tmp_path / 'profile'}",
        ]
        done = subprocess.run([*command, frame.as_uri()], capture_output=True, encoding="utf-8", timeout=120)
        return json.loads(html.unescape(re.search("<body>(.*)</body>", done.stdout, re.DOTALL)[1]))

    return browse


def test_a_browsers_first_screen_says_who_won_and_by_how_much(browse, compared, from_python):
    folder, results, _ = compared
    shown = browse(folder / "report.html")
    headline, margin, _, ranking, *_ = shown["first_screen"]
    least = min(result["linearization_error"] for result in results.values())
    assert float(re.search(r"error of (\S+) %", margin)[1]) == pytest.approx(100 * least, rel=0.01)
    assert re.search("wins|are level", headline)
    assert "times as much" in margin
    assert "Each dictionary's error" in ranking
    assert (len(shown["images"]), min(shown["images"]) > 500, shown["overflow"]) == (4, True, 0)
    assert [(folder / link).is_file() for link in shown["links"]] == [True] * 4
    assert browse(from_python[1])["first_screen"][0] == f"{MARKUP} wins"


def test_a_browser_shows_a_models_report_on_a_phone_too(browse, compared):
    folder, results, _ = compared
    shown = browse(folder / "auto/report.html", width=400)
    assert shown["first_screen"][0] == results["auto"]["verdict"]
    assert (len(shown["images"]), min(shown["images"]) > 500, shown["overflow"]) == (5, True, 0)
