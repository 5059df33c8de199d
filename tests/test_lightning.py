"""KGFLModule under a Trainer of the user's own, and D(x) by autograd."""

from types import SimpleNamespace

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger

import kgfl_torch as kgfl
from kgfl_torch.plants import WarpedPendulum, linearization_error, settled, simulate
from kgfl_torch.solvers.module import check_trainer

pytestmark = pytest.mark.filterwarnings("ignore")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
SAMPLING = {"hold": "held", "delay": 0, "window": 1}
STATES = torch.rand(20, 2, generator=torch.Generator().manual_seed(0)) - 0.5


@pytest.fixture(scope="module")
def data():
    return kgfl.KGFLDataModule(
        WarpedPendulum().collect(100), dictionary=kgfl.MLP([8]), form="lie", **SAMPLING
    )


def test_autograd_linearizes_the_warped_pendulum():
    plant, solver = WarpedPendulum(), kgfl.Training(trainer={"max_epochs": 6})
    model = kgfl.fit(plant.collect(), dictionary=kgfl.MLP(), form="lie", solver=solver, **SAMPLING)
    controller = model.controller(poles=[-1 + 1j, -1 - 1j])
    rollout = simulate(plant, lambda x: controller(x.numpy()), plant.starts(8), steps=600)
    assert settled(plant, rollout).all()
    assert linearization_error(model, rollout).quantile(0.5) < 0.025  # Hermite of order 7 reaches 0.1
    np.testing.assert_allclose(model.z(STATES.double()), plant.z(STATES.double()), atol=0.05)


def test_one_trainer_trains_the_drift_too_and_its_checkpoint_restores_the_module(data, tmp_path):
    module = kgfl.KGFLModule(data, iterations=5)
    assert not any(part.transform.J.any() for part in module.parts)
    trainer = lightning.Trainer(max_epochs=3, **QUIET | {"logger": CSVLogger(tmp_path)})
    trainer.fit(module, data)
    logged = np.genfromtxt(next(tmp_path.rglob("metrics.csv")), delimiter=",", names=True)
    drift = logged["traindrift_residual"][np.isfinite(logged["traindrift_residual"])]
    assert len(drift) == 3
    assert drift[-1] < drift[0]
    assert 0.2 < trainer.callback_metrics["val/loss"] / trainer.callback_metrics["train/loss"] < 5
    assert "dictionary: MLP" in next(tmp_path.rglob("hparams.yaml")).read_text()

    trainer.save_checkpoint(tmp_path / "last.ckpt")
    restored = kgfl.KGFLModule.load_from_checkpoint(tmp_path / "last.ckpt", data=data, weights_only=True)
    assert restored.iterations == 5
    (predicted,) = trainer.predict(restored, iter([STATES]))
    torch.testing.assert_close(predicted, module(STATES))
    torch.testing.assert_close(restored.to_model().z(STATES), module.to_model().z(STATES))


@pytest.mark.parametrize(
    "option",
    [
        {"check_val_every_n_epoch": 2},
        {"check_val_every_n_epoch": 5},
        {"limit_val_batches": 0},
        {"num_sanity_val_steps": 1},
        {"precision": "64-true"},
        {"precision": "bf16-mixed"},
        {"fast_dev_run": True},
    ],
    ids=str,
)
def test_the_usual_trainer_options_work(data, option):
    solver = kgfl.Training(trainer={"max_epochs": 2} | option)
    stages = data.formulation
    solution = solver(stages.problem, stages.sample.windows, [stages.sample.windows])
    exact = WarpedPendulum().z(STATES.double())
    assert torch.corrcoef(torch.stack([solution.transform.z(STATES.double())[:, 1], exact[:, 1]]))[0, 1] > 0.9


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"precision": "bf16-true"}, "needs float64"),
        ({"precision": "16-true"}, "needs float64"),
        ({"gradient_clip_val": 1}, "exact gradient"),
        ({"accumulate_grad_batches": 2}, "exact gradient"),
    ],
)
def test_what_cannot_work_is_refused(data, option, message):
    with pytest.raises(kgfl.KGFLError, match=message):
        lightning.Trainer(**QUIET, **option).fit(kgfl.KGFLModule(data), data)


def test_a_device_without_float64_is_refused():
    with pytest.raises(kgfl.KGFLError, match="mps devices lack"):
        check_trainer(SimpleNamespace(strategy=SimpleNamespace(root_device=torch.device("mps"))))
