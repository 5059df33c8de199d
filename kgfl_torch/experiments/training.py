"""The Lightning solver under `kgfl train`: its ranks, progress bar, curves and checkpoint."""

import inspect
import multiprocessing
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from kgfl_torch.errors import KGFLError, check_choice
from kgfl_torch.experiments import ranks
from kgfl_torch.experiments.folder import CHECKPOINT
from kgfl_torch.experiments.schema import Settings
from kgfl_torch.solvers.training import Training, silence_lightning

MANAGED = ("callbacks", "logger", "plugins", "enable_checkpointing")


def training_of(settings: Settings, folder: Path) -> Training:
    trainer = {key: value for key, value in settings["trainer"].items() if value is not None}
    accepted = [name for name in inspect.signature(lightning.Trainer).parameters if name not in MANAGED]
    for key in trainer:
        check_choice("trainer option", key, accepted)
    trainer["callbacks"] = [Journal(folder, trainer.pop("enable_progress_bar", True))]
    trainer |= {"enable_checkpointing": True, "default_root_dir": folder}
    if ranks.launched() == 1:
        if trainer.get("num_nodes", 1) > 1:
            raise KGFLError(
                "Several nodes need a launcher. Start kgfl under torchrun or srun on each of them."
            )
        # Plain DDP would start the whole command again for each rank, with its sweep and its report.
        if trainer.get("strategy", "auto") in ("auto", "ddp"):
            trainer["strategy"] = "auto" if trainer.get("devices", 1) == 1 else "ddp_spawn"
        if multiprocessing.get_start_method(allow_none=True) == "loky":
            # A rank that is spawned from a joblib worker inherits this name, does not know it, and dies.
            multiprocessing.set_start_method("spawn", force=True)
        trainer["plugins"] = [LightningEnvironment()]
    solver = {key: value for key, value in settings["solver"].items() if key != "name" and value is not None}
    resume = folder / CHECKPOINT if settings["resume"] and (folder / CHECKPOINT).exists() else None
    return Training(**solver, trainer=trainer, resume=resume)


class Journal(Checkpoint):
    """After each epoch: the checkpoint, the losses for TensorBoard, and a step of the progress bar."""

    def __init__(self, folder: Path, show_progress: bool) -> None:
        self.folder, self.show_progress = folder, show_progress

    def setup(self, *_: Any, **__: Any) -> None:
        silence_lightning()  # in a spawned rank too

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if trainer.is_global_zero:
            self.writer = SummaryWriter(str(self.folder))
            self.bar = tqdm(
                desc="Training",
                total=trainer.max_epochs,
                initial=trainer.current_epoch,
                unit="epoch",
                disable=not self.show_progress,
            )

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        draft = self.folder / f"{CHECKPOINT}.tmp"
        trainer.save_checkpoint(draft, weights_only=False)  # False keeps the optimiser's state
        if trainer.is_global_zero:
            draft.replace(self.folder / CHECKPOINT)  # so that a kill never leaves half a checkpoint
            # Between validations, Lightning still holds the last one's values.
            validated = (trainer.current_epoch + 1) % (trainer.check_val_every_n_epoch or 1) == 0
            for name, value in trainer.callback_metrics.items():
                if "log_" not in name and (validated or name.startswith("train/")):
                    self.writer.add_scalar(name, value, trainer.current_epoch)
            self.writer.flush()
            residual = trainer.callback_metrics.get(
                "val/residual", trainer.callback_metrics["train/residual"]
            )
            self.bar.set_postfix(residual=float(residual), refresh=False)
            self.bar.update()

    def on_train_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()
            self.writer.close()

    def on_exception(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.on_train_end(trainer)
