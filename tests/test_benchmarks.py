"""Smoke runs of the benchmarks, and checks that the peers get a fair trial."""

import importlib
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from kgfl_torch import plants


@pytest.fixture
def script(monkeypatch, tmp_path):
    """Imports a script, as if it had been started with --quick in an empty folder."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["bench", "--quick"])
    threads = torch.get_num_threads()
    yield importlib.import_module
    torch.set_num_threads(threads)


@pytest.fixture
def peers():
    for name in ("pysindy", "pykoop"):
        pytest.importorskip(name, reason="needs the bench extra")


def output(name):
    (path,) = Path("runs/bench").glob(f"*/{name}")
    return path


def cells(first):
    """The table rows whose first cell is `first`."""
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in output("tables.md").open()]
    return [row for row in rows if row[:1] == [first]]


def test_league(peers, script):
    script("bench_league").main()
    rows = {row["method"]: row for row in json.loads(output("league.json").read_text())}
    assert {"pykoop + LQR", "Linear + LQR"} < set(rows)
    assert rows["Exact law"]["q_t"] == 0
    assert all(0 < rows[method]["q_t"] < 1e-3 for method in ("Default", "PySINDy", "PySINDy, weak"))
    assert output("league.png").stat().st_size


def test_fit(peers, script):
    script("bench_fit").main()
    errors = [float(row[-1]) for row in cells("402") if not row[1].startswith("PySINDy")]
    assert len(errors) == 3 and max(errors) < 1e-2


def test_training(script):
    script("bench_training").main()
    _, race = cells("0")
    assert race[2].startswith("> ")  # Adam had a twentieth of a second: a bound, not a time
    assert len(cells("VanDerPol")) == 1


def test_logs(measured, script):
    script("bench_logs").main()
    ((_, _, fit, test, *_),) = cells("published")
    assert [float(fit), float(test)] == pytest.approx([4.08, 5.98], abs=0.05)  # EMPS's authors' figures


def test_the_diagnosis_benchmark_names_a_cause(script):
    (row,) = script("bench_diagnosis").trial("Pendulum", "hidden_state", 0)
    assert row["named"] == ["hidden_state"]


def test_control(script):
    script("bench_control").main()
    ((_, _, _, learned, true, linear),) = cells("nonlinear input")
    assert float(true) < 0.3 and float(learned) < 2 * float(true) and float(linear) < 5


@pytest.mark.parametrize("name", ["Reaction wheel's speed", "Crane with a winch"])
def test_both_peers_follow_a_path_that_needs_a_remedy(script, name):
    bench = script("bench_control")
    rig, log = bench.RIGS[name], bench.record(name, 0)
    path, flat = (rig.path(2 * rig.lap, flat=flat) for flat in (False, True))
    linear = bench.Linear(rig, log, 1.0).controller(path[: rig.lap, :, 0], 0.01, 0.5, 0.03)
    assert bench.trial(rig, path, lambda: bench.true_model(name, flat, rig.bandwidth))[1] < 0.5
    assert bench.trial(rig, path, lambda: linear)[1] < 5


def test_the_output_error_model_recovers_a_linear_plant(script):
    u = np.random.default_rng(0).normal(size=(400, 1))
    y = lfilter([0, 0.5, 0.2], [1, -1.5, 0.7], u[:, 0]) + 3
    model = script("peer_output_error").fit(y, u, 2, 0)
    np.testing.assert_allclose(model.poles, [1, -1.5, 0.7], atol=1e-5)
    assert model.rmse(y, u, (-np.inf, np.inf)) < 1e-4


def test_logs_say_what_they_need(script, monkeypatch, capsys):
    monkeypatch.delenv("KGFL_DATA", raising=False)
    script("bench_logs").main()
    assert "set KGFL_DATA" in capsys.readouterr().out


@pytest.mark.parametrize("plant", [plants.Pendulum(), plants.UnequalChains()])
@pytest.mark.parametrize("window", [1, 5])
def test_the_textbook_law_is_the_exact_one_on_clean_data(peers, script, plant, window):
    sindy = script("peer_sindy")
    setting = sindy.Setting(sindy.Library(2, 1), sindy.Library(2), window, threshold=0.01)
    law, x = sindy.fit(plant, plant.collect(), setting), plant.starts()
    torch.testing.assert_close(law.controller(None)(x), plant.controller()(x), atol=2e-2, rtol=0)


def test_lqr_on_a_linear_fit_balances_the_pendulum(peers, script):
    plant = plants.Pendulum()
    law = script("peer_lqr").linear(plant.collect()).controller(2, input_weight=0.1, horizon=500)
    assert plants.settled(plant, plants.simulate(plant, law, plant.starts(), 600, hold=True)).all()


def test_a_failure_scores_infinity_and_spares_the_others(script):
    loops, plant = script("closed_loops"), plants.VanDerPol()
    laws = [lambda x: np.full((len(x), 1), np.nan), plant.controller()]
    broken, exact = loops.simulate_all(plant, laws, plant.starts(), 20)
    assert loops.regulation(plant, broken) == {"settled": 0, "cost": np.inf, "effort": np.inf}
    torch.testing.assert_close(exact.x, plants.simulate(plant, plant.controller(), plant.starts(), 20).x)
    assert [row["q_t"] for row in loops.score_all(plant, [None, plant], plant.starts(), 20)] == [np.inf, 0]


def test_arm(script):
    pytest.importorskip("mujoco")
    script("bench_arm").main()
    ratios = {row["controller"]: row["ratio"] for row in json.loads(output("arm.json").read_text())}
    assert max(ratios["Learned, from states"], ratios["Learned, from positions alone"]) < 2
    assert ratios["Linear"] > 10
