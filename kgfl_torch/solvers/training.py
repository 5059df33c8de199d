"""Runs the Lightning module under a Trainer with early stopping."""

import logging
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import lightning
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.callbacks import EarlyStopping

from kgfl_torch.model.linearization import Linearization
from kgfl_torch.selection.plan import Plan
from kgfl_torch.solvers.lightning import BATCH_SIZE, KGFLDataModule, KGFLModule

ENOUGH = 3e-4
TRAINER: dict[str, Any] = {
    "accelerator": "cpu",
    "devices": 1,
    "max_epochs": 40,
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 1,
}


@dataclass
class Training:
    """The Lightning solver with settings of your own, for `fit(data, solver=Training(...))`.

    Training stops after `patience` epochs that lower the validation residual by less than 5 %, or once it is
    below 0.03 %. `trainer` holds arguments for `lightning.Trainer`, and `resume` is a checkpoint to go on
    from.
    """

    patience: int = 4
    batch_size: int = BATCH_SIZE
    trainer: Mapping[str, Any] = field(default_factory=dict)
    resume: str | PathLike[str] | None = None

    def __call__(self, plan: Plan) -> Linearization:
        data = KGFLDataModule(plan, self.batch_size)
        module = KGFLModule(data)
        self.run(module, data)
        return module.to_model()

    def run(self, module: KGFLModule, data: KGFLDataModule) -> None:
        stop = EarlyStopping(
            "val/log_residual", min_delta=0.05, patience=self.patience, stopping_threshold=math.log(ENOUGH)
        )
        settings: dict[str, Any] = (
            TRAINER | dict(self.trainer) | {"callbacks": [*self.trainer.get("callbacks", []), stop]}
        )
        with quiet_lightning():
            resume = None if self.resume is None else str(self.resume)
            lightning.Trainer(**settings).fit(module, datamodule=data, ckpt_path=resume, weights_only=True)


def learn_drift(data: KGFLDataModule) -> None:
    """Train the fields that D(x) differentiates along, and fix them."""
    assert data.plan.drift is not None
    module = KGFLModule(data, problem=data.plan.drift)
    Training().run(module, data)
    module.transform.load_state_dict(module.best.state_dict())
    module.transform.features.freeze()
    data.plan.drift = None


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Lightning's greetings and tips are noise inside a call to `fit`."""
    logger = logging.getLogger("lightning.pytorch")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", ".*LeafSpec")
            yield
    finally:
        logger.setLevel(level)
