import shutil

import pytest

import kgfl_torch as kgfl
from kgfl_torch.cli import main

pytestmark = pytest.mark.usefixtures("bare_report")


@pytest.mark.parametrize(
    "launcher",
    [[], ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], ["hydra/launcher=submitit_local"]],
    ids=["basic", "joblib", "submitit"],
)
def test_a_failed_job_loses_no_other_result(launcher, small_log, tmp_path, capsys):
    command = ["train", "-m", *small_log, "dictionary.order=-1,3", f"output_dir={tmp_path}"]
    assert main([*command, *launcher]) == 1
    assert "1 of 2 jobs failed. Job 0: The Hermite order" in capsys.readouterr().err
    assert not (tmp_path / "0").exists()
    assert kgfl.load(tmp_path / "1/model.safetensors").relative_degree == (2,)
    assert [row.split("|")[3].strip() for row in (tmp_path / "tables.md").read_text().splitlines()[2:]] == [
        "failed",
        "done",
    ]
    if launcher:
        return

    written = (tmp_path / "1/metrics.json").stat().st_mtime_ns
    assert main(command) == 1
    assert "holds an earlier run" in capsys.readouterr().err
    assert main([*command, "resume=true"]) == 1
    assert "already finished" in capsys.readouterr().out
    assert (tmp_path / "1/metrics.json").stat().st_mtime_ns == written


def test_a_sweep_in_which_every_job_is_refused_leaves_nothing(tmp_path):
    assert main(["train", "-m", "dictionary.order=-1,-2", f"output_dir={tmp_path / 'sweep'}"]) == 1
    assert not list(tmp_path.iterdir())


def test_the_slurm_config_reaches_submitit(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))  # so that nothing is submitted on a real cluster
    launcher = ["hydra/launcher=slurm", "hydra.launcher.partition=short"]
    assert main(["train", "-m", "seed=0,1", *launcher, f"output_dir={tmp_path / 'sweep'}"]) == 1
    assert "srun" in capsys.readouterr().err


def test_a_sweep_takes_a_config_file_and_names_as_typed(small_log, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("run (1).npz", "run (2).npz"):
        shutil.copy(small_log[1].removeprefix("data.path="), name)
    (tmp_path / "rig.yaml").write_text("data: file\ndictionary: {order: 1}\ncontroller: {poles: [-1, -2]}")
    swept = "data.path=run (1).npz,run (2).npz"
    assert main(["train", "-m", "rig.yaml", *small_log[2:], swept, "output_dir=s"]) == 0
    assert "path: run (2).npz" in (tmp_path / "s/1/config.yaml").read_text()
