"""Runs the Lightning module under a Trainer with early stopping."""

import logging
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.callbacks import EarlyStopping

from kgfl_torch.data.windows import Windows
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.problem import Problem
from kgfl_torch.solvers.base import Solution
from kgfl_torch.solvers.batches import BATCH_SIZE, WindowData
from kgfl_torch.solvers.module import PROGRESS, VariableProjection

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

    def __call__(self, problem: Problem, sample: Windows, data: Iterable[Windows]) -> Solution:
        batches = WindowData(data, self.batch_size)
        return self._train(VariableProjection(problem, sample), batches)

    def _train(self, module: VariableProjection, data: WindowData) -> Solution:
        if not isinstance(self.patience, int) or self.patience < 1:
            raise KGFLError(f"patience must be a whole number of epochs, at least 1, not {self.patience!r}.")
        stop = Stopping(PROGRESS, min_delta=0.05, patience=self.patience, stopping_threshold=math.log(ENOUGH))
        settings: dict[str, Any] = (
            TRAINER | dict(self.trainer) | {"callbacks": [*self.trainer.get("callbacks", []), stop]}
        )
        resume = None if self.resume is None else str(self.resume)
        if resume:
            module.on_load_checkpoint(read_checkpoint(resume))  # before any other rank starts
        with quiet_lightning():
            try:
                trainer = lightning.Trainer(**settings)
            except (MisconfigurationException, TypeError, ValueError) as error:
                raise KGFLError(f"Lightning refuses the trainer's settings: {error}") from error
            trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
        return module.solution()


class Stopping(EarlyStopping):
    """Early stopping that a checkpoint remembers, so that a training which had ended does not go on."""

    def on_save_checkpoint(self, trainer: lightning.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["stopped"] = trainer.should_stop

    def on_load_checkpoint(self, trainer: lightning.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        trainer.should_stop = checkpoint.get("stopped", False)


def read_checkpoint(path: str) -> dict[str, Any]:
    try:
        return dict(torch.load(path, map_location="cpu", weights_only=True))
    except Exception as error:  # a damaged file can fail in any layer of the loader
        cause = "is damaged or is not a checkpoint" if Path(path).exists() else "does not exist"
        raise KGFLError(f"{path} {cause}. Resume from another, or start anew.") from error


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Lightning's greetings and tips are noise inside a call to `fit`."""
    logger = logging.getLogger("lightning.pytorch")
    level = logger.level
    try:
        with warnings.catch_warnings():
            silence_lightning()
            yield
    finally:
        logger.setLevel(level)


def silence_lightning() -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.simplefilter("ignore", PossibleUserWarning)
    warnings.filterwarnings("ignore", ".*LeafSpec")
