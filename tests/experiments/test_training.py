import runpy
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import kgfl_torch as kgfl
from kgfl_torch.cli import main
from kgfl_torch.plants import WarpedPendulum

NETWORK = "dictionary.hidden=[8,8]"
SCRIPTS = Path(__file__).parents[2] / "scripts"

pytestmark = pytest.mark.usefixtures("bare_report")


def values(folder):
    model, x = kgfl.load(folder / "model.safetensors"), np.random.default_rng(0).uniform(-1, 1, (200, 2))
    return np.c_[model.z(x), model.zeta(x), model.eta(x)[:, 0]]


def assert_same_run(first, second, tolerance):
    assert (abs(values(first) - values(second)) / abs(values(first)).max(0)).max() <= tolerance
    names = [{path.name.split(".")[0] for path in folder.iterdir()} for folder in (first, second)]
    assert names[0] == names[1]


@pytest.mark.usefixtures("loopback")
def test_two_spawned_ranks_train_the_autograd_form_of_one(small_log, tmp_path):
    command = ["train", *small_log, NETWORK, "trainer.max_epochs=1", "form=lie"]
    assert main([*command, f"output_dir={tmp_path / 'one'}"]) == 0
    assert main([*command, f"output_dir={tmp_path / 'two'}", "trainer=ddp"]) == 0
    assert_same_run(tmp_path / "one", tmp_path / "two", 3e-2)  # L-BFGS amplifies the rounding


@pytest.mark.usefixtures("loopback")
def test_two_ranks_under_torchrun_fit_the_hermite_and_the_mlp_of_one_into_one_folder_each(
    small_log, tmp_path
):
    hermite = ["train", *small_log, "dictionary.order=4", "solver=lightning"]
    mlp = ["train", *small_log, NETWORK, "trainer.max_epochs=1"]
    assert main([*hermite, f"output_dir={tmp_path / 'hermite'}"]) == 0
    assert main([*mlp, f"output_dir={tmp_path / 'mlp'}"]) == 0
    (tmp_path / "both.py").write_text(  # in one launch, since the ranks' imports take longer than the fits
        "from kgfl_torch.cli import main\n"
        f"for words in {[hermite, mlp]}: assert main([*words, 'trainer=ddp']) == 0"
    )
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    local = ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    subprocess.run([sys.executable, *torchrun, *local, "both.py"], cwd=tmp_path, check=True, timeout=300)
    first, second = sorted((tmp_path / "runs").iterdir())
    assert_same_run(tmp_path / "hermite", first, 1e-9)
    assert_same_run(tmp_path / "mlp", second, 1e-4)


@pytest.mark.parametrize("option", ["check_val_every_n_epoch=2", "limit_val_batches=0"])
def test_the_autograd_preset_trains_with_fewer_validations(option, small_log, tmp_path):
    small = ["dictionary.hidden=[6]", "trainer.max_epochs=2", f"+trainer.{option}", f"output_dir={tmp_path}"]
    assert main(["train", "experiment=autograd", *small_log, *small]) == 0
    assert kgfl.load(tmp_path / "model.safetensors").transform.form == "lie"


def test_a_launcher_with_more_ranks_than_the_trainer_is_refused(small_log, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    monkeypatch.setenv("SLURM_PROCID", "3")
    assert main(["train", *small_log, f"output_dir={tmp_path / 'run'}"]) == 1
    assert "started as 4 ranks" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_killed_run_resumes_to_the_same_model(small_log, tmp_path, capsys):
    command = [
        "train",
        *small_log,
        NETWORK,
        "solver.batch_size=400",
        "trainer.max_epochs=6",
        "solver.patience=6",
    ]
    assert main([*command, f"output_dir={tmp_path / 'whole'}"]) == 0
    command.append(f"output_dir={tmp_path / 'killed'}")
    checkpoint = tmp_path / "killed/checkpoint.ckpt"
    with subprocess.Popen([sys.executable, "-m", "kgfl_torch", *command]) as process:
        while not checkpoint.exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    epochs = torch.load(checkpoint, weights_only=True)["epoch"] + 1
    assert epochs < 6
    capsys.readouterr()
    assert main([*command, "resume=true"]) == 0
    assert f"{epochs}/6" in capsys.readouterr().err.split("\r")[1]
    assert_same_run(tmp_path / "whole", tmp_path / "killed", 1e-9)


def test_a_checkpoint_remembers_its_stop_and_its_data(tmp_path):
    def fit(data, **options):
        solver = kgfl.Training(
            patience=1, trainer={"enable_checkpointing": True, "default_root_dir": tmp_path}, **options
        )
        return kgfl.fit(data, dictionary=kgfl.Hermite(2), solver=solver, hold="held", delay=0, window=1)

    data = WarpedPendulum().collect(50)
    first = fit(data)
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    with pytest.warns(UserWarning, match="not empty"):
        assert fit(data, resume=checkpoint).diagnosis.residual == first.diagnosis.residual
    assert list(tmp_path.rglob("*.ckpt")) == [checkpoint]
    with pytest.raises(kgfl.KGFLError, match="other data"):
        fit(WarpedPendulum().collect(50, seed=1), resume=checkpoint)
    checkpoint.write_bytes(checkpoint.read_bytes()[:500])
    with pytest.raises(kgfl.KGFLError, match="damaged"):
        fit(data, resume=checkpoint)


def test_the_training_scripts_learn(tmp_path):
    assert runpy.run_path(SCRIPTS / "train_fixed.py")["main"]()["q_t"] < 1e-3
    runpy.run_path(SCRIPTS / "train_learned.py")["main"](["--epochs=2", f"--logs={tmp_path}"])
    assert kgfl.load(tmp_path / "train_learned/version_0/model.safetensors").diagnosis.residual < 0.05
