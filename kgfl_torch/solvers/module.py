"""The Lightning module, for fixed and learnable dictionaries alike."""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any, cast

import lightning
import torch
from torch import Tensor, nn

from kgfl_torch.data.windows import Windows
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.problem import Problem
from kgfl_torch.model.transform import LieForm
from kgfl_torch.solvers.base import Solution
from kgfl_torch.solvers.batches import Batch
from kgfl_torch.solvers.projection import Projection

DRIFT_EFFORT = 2  # its steps need no D(x), so they are cheap, and its error bounds that of z
PROGRESS = "log_best_residual"  # what early stopping watches


class VariableProjection(lightning.LightningModule):
    """L-BFGS moves the dictionary's weights, `iterations` times for each batch.

    If D(x) differentiates along a drift that is still to be learned, its network has an optimiser and a loss
    of its own. It goes first on each batch, and D(x) then takes up the new drift.
    """

    def __init__(self, problem: Problem, sample: Windows, iterations: int = 20) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.iterations, self.main = iterations, Projection(problem)
        self.drift = Projection(problem.drift) if problem.drift else None
        if self.drift:
            self.main.transform.drift = copy.deepcopy(self.drift.transform).requires_grad_(False)
        self.best = copy.deepcopy(self.main.transform).requires_grad_(False)
        # Optimisers and DDP refuse a module with nothing to train, which a fixed dictionary would be.
        self.idle = nn.Parameter(torch.zeros(1, dtype=torch.float64))
        sizes = [value.numel() for value in self.main.transform.state_dict().values()]
        self.fingerprint = [
            *sizes,
            len(self.parts),
            len(sample),
            float(sample.x.norm()),
            float(sample.u.norm()),
        ]
        self.validated: list[list[Tensor]] = []

    @property
    def parts(self) -> list[Projection]:
        return [self.main, self.drift] if self.drift else [self.main]

    # Inference mode would turn off the forward-mode derivatives in D(x).
    def forward(self, x: Tensor) -> Tensor:
        """z (..., sum of the relative degrees) at the present weights, for states (..., n)."""
        wanted = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(wanted):
            return self.main.transform.z(x.to(self.idle, copy=True))

    def configure_callbacks(self) -> list[lightning.Callback]:
        check_trainer(self.trainer)  # this is the first hook, ahead of Lightning's own complaints
        return []

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return [
            torch.optim.LBFGS(
                [weights for weights in part.parameters() if weights.requires_grad] or [self.idle],
                max_iter=self.iterations * (DRIFT_EFFORT if part is self.drift else 1),
                history_size=50,
                line_search_fn="strong_wolfe",
            )
            for part in self.parts
        ]

    def training_step(self, batch: Batch, index: int) -> None:
        optimizers: Any = self.optimizers()
        if self.drift:
            optimizers, of_drift = optimizers
            self._descend(self.drift, of_drift, batch.windows)
            self._solve(self.drift, [batch.windows])
        self._descend(self.main, optimizers, batch.windows)

    def on_train_batch_end(self, outputs: Any, batch: Batch, index: int) -> None:
        if self.trainer.is_last_batch or index + 1 == self.trainer.num_training_batches:
            batches = [part.to(self.device).windows for part in self.trainer.train_dataloader or ()]
            grams = [self._solve(part, batches) for part in reversed(self.parts)][::-1]
            self._report("train", grams, judge=not self.trainer.enable_validation)

    def validation_step(self, batch: Batch, index: int) -> None:
        with torch.inference_mode(False), torch.no_grad():
            windows = replace(batch.windows, x=batch.windows.x.clone())
            self.validated.append([self._gram(part, windows) for part in self.parts])

    def on_validation_epoch_end(self) -> None:
        grams = [torch.stack(batches).sum(0) for batches in zip(*self.validated, strict=True)]
        self.validated.clear()
        self._report("val", grams, judge=self.trainer.state.fn == "fit" and not self.trainer.sanity_checking)

    test_step = validation_step
    on_test_epoch_end = on_validation_epoch_end

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["problem"] = self.fingerprint

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if released := "transform.K" in checkpoint.get("state_dict", ()):
            migrate(checkpoint)
        ours, theirs = self.fingerprint, checkpoint.get("problem", ())
        if len(ours) != len(theirs) or not all(map(partial(math.isclose, rel_tol=1e-6), ours, theirs)):
            if released:
                raise KGFLError(
                    "The checkpoint is from kgfl_torch 0.1.0. Either the data or the dictionary has changed, "
                    "or this release chooses other windows, terms or a drift for them. Finish the run under "
                    "0.1.0, whose model file opens here, or start anew."
                )
            raise KGFLError(
                "The checkpoint comes from other data or another dictionary. Resume with those that the "
                "training began with, or start anew."
            )

    def solution(self) -> Solution:
        """With the weights that have validated best so far."""
        transform = copy.deepcopy(
            self.best if self.main.best_residual.isfinite() else self.main.transform
        ).cpu()
        if not transform.J.any():
            raise KGFLError("This module has not been trained. Call trainer.fit(module, data) first.")
        transform.features.freeze()
        return Solution(transform, transform)

    def _gram(self, part: Projection, batch: Windows) -> Tensor:
        return part.gram(batch, self.global_rank, self.trainer.world_size)

    def _descend(self, part: Projection, optimizer: Any, batch: Windows) -> None:
        def closure() -> Tensor:
            self.zero_grad()
            # DDP wants a gradient for every weight, also for those of the other part.
            nothing = 0 * sum(weights.sum() for weights in self.parameters() if weights.requires_grad)
            objective = part.objective(self._gram(part, batch)) + nothing
            self.manual_backward(objective)
            return objective

        # A new batch or prior changes the gradient, which is no curvature. A zero step makes L-BFGS skip it.
        for state in optimizer.optimizer.state.values():
            if "d" in state:
                state["d"] = torch.zeros_like(state["d"])
        optimizer.step(closure=closure)

    @torch.no_grad()
    def _solve(self, part: Projection, batches: list[Windows]) -> Tensor:
        """Set the part's coefficients to their optimum on these batches, and return their Gram matrix."""
        gram = torch.stack([self._gram(part, batch) for batch in batches]).sum(0)
        part.project(gram)
        if part is self.drift:
            followed = cast(LieForm, self.main.transform).drift
            followed.load_state_dict(part.transform.state_dict())
            followed.features.freeze()
        return gram

    @torch.no_grad()
    def _report(self, stage: str, grams: list[Tensor], judge: bool) -> None:
        """Log the measures. With `judge`, they also decide which weights are kept."""
        values = self.main.measures(grams[0])
        if judge and self.main.improved(values["residual"]):
            self.best.load_state_dict(self.main.transform.state_dict())
        if self.drift:
            values["drift_residual"] = self.drift.measures(grams[1])["residual"]
            if judge:
                self.drift.improved(values["drift_residual"])
        settings: dict[str, Any] = {"on_step": False, "on_epoch": True, "batch_size": 1, "sync_dist": True}
        for name, value in values.items():
            self.log(f"{stage}/{name}", value, prog_bar=name == "residual", **settings)
        if judge:  # D(x) cannot settle while its drift still gains
            reached = torch.stack([part.best_residual for part in self.parts]).log().mean()
            self.log(PROGRESS, reached, logger=False, **settings)


def migrate(checkpoint: dict[str, Any]) -> None:
    """Keep the weights and the epoch of a checkpoint of release 0.1.0. L-BFGS and stopping start afresh."""
    old, fingerprint = checkpoint["state_dict"], checkpoint["problem"]
    state = {"main." * name.startswith("transform.") + name: value for name, value in old.items()}
    state["main.best_residual"] = torch.full_like(state.pop("best_residual"), torch.inf)
    callbacks = {name: kept for name, kept in checkpoint.get("callbacks", {}).items() if "Stop" not in name}
    checkpoint.update(state_dict=state, optimizer_states=[], callbacks=callbacks, stopped=False)
    checkpoint["problem"] = [*fingerprint[:-3], 1, *fingerprint[-3:]]  # it trained one part at a time


def check_trainer(trainer: lightning.Trainer) -> None:
    """A Gram matrix squares the condition number, which only float64 can bear."""
    device = trainer.strategy.root_device
    if device.type in ("mps", "xla"):
        raise KGFLError(f"The fit needs float64, which {device.type} devices lack. Set accelerator='cpu'.")
    if trainer.precision not in ("64-true", "32-true", "bf16-mixed"):  # these leave float64 as it is
        raise KGFLError(
            f"The fit needs float64, but the trainer's precision is {trainer.precision}. Leave it out."
        )
    if trainer.accumulate_grad_batches > 1 or trainer.gradient_clip_val:
        raise KGFLError(
            "L-BFGS searches along the exact gradient of each batch, so gradients cannot be clipped or "
            "accumulated. Leave that out of the trainer, and raise batch_size for larger batches."
        )
