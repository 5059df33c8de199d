import pytest

from kgfl_torch import KGFLError
from kgfl_torch.experiments.folder import run_folder

FILES = ["metrics.json", "checkpoint.ckpt", "part/metrics.json", "part/checkpoint.ckpt", "events.*"]


def run(place, files=("metrics.json",), text="new", failure=None, command="train", **options):
    settings = {"output_dir": place and str(place), "overwrite": False, "resume": False, "seed": 0} | options
    with run_folder(command, settings, FILES) as folder:
        for name in files:
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(text)
        if failure:
            raise failure
    return folder


def contents(folder):
    return {str(path.relative_to(folder)): path.is_dir() or path.read_text() for path in folder.rglob("*")}


def test_runs_in_the_same_second_get_their_own_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len({run(None) for _ in range(3)}) == 3


def test_an_earlier_run_is_replaced_only_when_asked_and_other_files_never(tmp_path):
    run(tmp_path, ["metrics.json", "events.1", "part/metrics.json", "notes.txt"], "old")
    before = contents(tmp_path)
    with pytest.raises(KGFLError, match="overwrite=true"):
        run(tmp_path)
    with pytest.raises(KGFLError, match="not from kgfl compare"):
        run(tmp_path, command="compare", overwrite=True)
    with pytest.raises(KGFLError, match="refused"):
        run(tmp_path, ["events.2", "checkpoint.ckpt"], failure=KGFLError("refused"), overwrite=True, seed=1)
    assert contents(tmp_path) == before
    run(tmp_path, overwrite=True)
    assert contents(tmp_path) == {
        "config.yaml": contents(tmp_path)["config.yaml"],
        "metrics.json": "new",
        "notes.txt": "old",
    }


def test_someone_elses_config_is_never_replaced(tmp_path):
    (tmp_path / "config.yaml").write_text("mine: 1")
    with pytest.raises(KGFLError, match="not from kgfl train"):
        run(tmp_path, overwrite=True)
    assert contents(tmp_path) == {"config.yaml": "mine: 1"}


def test_a_training_outlives_a_refusal_but_never_replaces_an_earlier_run(tmp_path):
    with pytest.raises(KGFLError, match=r"Wrong setpoint\. .* resume=true"):
        run(tmp_path, ["checkpoint.ckpt"], "old", failure=KGFLError("Wrong setpoint."))
    run(tmp_path, resume=True)
    before = contents(tmp_path)
    assert before["checkpoint.ckpt"] == "old"
    with pytest.raises(KGFLError, match=r"refused$"):  # as a contender of a comparison
        run(tmp_path, ["part/checkpoint.ckpt"], failure=KGFLError("refused"), overwrite=True)
    assert contents(tmp_path) == before


def test_an_interrupted_run_keeps_its_checkpoint_and_resumes_with_the_same_options(tmp_path):
    with pytest.raises(KeyboardInterrupt, match="resume=true"):
        run(tmp_path / "a", ["checkpoint.ckpt"], failure=KeyboardInterrupt())
    with pytest.raises(KGFLError, match="seed=0, not 1"):
        run(tmp_path / "a", resume=True, seed=1)
    with pytest.raises(KGFLError, match="refused"):
        run(tmp_path / "a", [], failure=KGFLError("refused"), resume=True)
    run(tmp_path / "a", resume=True, controller={"poles": [-3]})
    assert (tmp_path / "a/checkpoint.ckpt").exists()
    assert "-3" in (tmp_path / "a/config.yaml").read_text()
