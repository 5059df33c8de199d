import json
import math

import pytest
from matplotlib.image import imread

import kgfl_torch as kgfl
from kgfl_torch.experiments.paper import EXPERIMENTS, run
from kgfl_torch.experiments.paper.batch_scoring import polynomial_law, q_t
from kgfl_torch.plants import VanDerPol, score


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("paper")


@pytest.fixture(scope="module")
def tables(folder):
    return {name: list(result["tables"].values()) for name, result in run(folder, quick=True).items()}


def test_every_experiment_leaves_its_numbers_and_figure(folder, tables):
    saved = json.loads((folder / "metrics.json").read_text(), parse_constant=pytest.fail)
    assert list(saved) == list(tables) == list(EXPERIMENTS)
    for name in EXPERIMENTS:
        assert imread(folder / f"{name}.png").std() > 0
        assert f"## {name}" in (folder / "tables.md").read_text(encoding="utf-8")


def test_earlier_results_and_unknown_names_are_refused(folder, tables, tmp_path):
    with pytest.raises(kgfl.KGFLError, match="earlier result"):
        run(folder, ["example1"])
    with pytest.raises(kgfl.KGFLError, match="van_der_pol, six_state"):
        run(tmp_path / "new", ["example1", "figure3"])
    assert not (tmp_path / "new").exists()


def test_van_der_pol_matches_the_model_based_law_and_every_baseline_settles(tables):
    fits, cheapest, _ = tables["van_der_pol"]
    assert fits[0]["Q_T"] < 1e-3 and fits[0]["nilpotency defect"] < 1e-2
    assert len(cheapest) == 6 and all(row["settling time (s)"] < 9 for row in cheapest)


def test_six_states_with_a_weak_link(tables):
    ((row,),) = tables["six_state"]
    assert row["its size"] == 1e-3
    assert max(row["Hermite and sines"], row["all defaults"]) < 1e-2


def test_squared_output_falls_with_real_poles(tables):
    (row,) = [row for row in tables["output_feedback"][1] if row["law"] == "x and y"]
    assert row["y in the last second / y(0)"] < 1e-2 and row["largest state"] < 1.5


def test_richer_dictionary_and_more_data_help(tables):
    for name in ("dictionary_order", "data_size"):
        ((poor, good),) = tables[name]
        assert good["trapezoid"] < poor["trapezoid"] and good["sparse"] < 1e-3


def test_forward_differences_halve_the_gain(tables):
    ((coarse, fine),) = tables["sampling_interval"]
    assert [coarse["forward eta(0)"], fine["forward eta(0)"]] == pytest.approx([0.5, 0.5], abs=0.15)
    assert fine["trapezoid"] < 1e-3 and fine["forward"] > 1


def test_example1(tables):
    (verdict,), (law,) = tables["example1"]
    assert (verdict["rank"], verdict["diagnosis"]) == (2, "not controllable")
    assert law["relative degree found"] == 2 and law["relative error of eta"] < 1e-2


@pytest.mark.filterwarnings("ignore::kgfl_torch.errors.KGFLWarning")
def test_batched_q_t_is_that_of_the_models_own_controller():
    data = VanDerPol().collect(5, 100, states=False)
    model = kgfl.fit(data, dictionary=kgfl.Hermite(order=2), sparse=False, operating_point=[0, 0])
    law = polynomial_law(model, 2)
    good, refused = q_t([law, law[:, :2, :2] * math.nan])
    assert good == pytest.approx(score(VanDerPol(), model)["q_t"], rel=1e-3)
    assert refused == math.inf
