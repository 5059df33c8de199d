"""The Lightning module, for fixed and learnable dictionaries alike."""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any

import lightning
import torch
from torch import Tensor, distributed, nn

from kgfl_torch.data.windows import Windows
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.problem import Problem
from kgfl_torch.model.residual import Moments, check_finite, moments_of, window_columns
from kgfl_torch.solvers.base import Solution
from kgfl_torch.solvers.single_step import by_qr

# Gaussian priors, as standard errors over their spreads: on learned features' coefficients, and on weights.
RIDGE, DECAY = 3.0, 2.0
LEAST_RIDGE = 3e-7  # keeps the Gram matrix positive definite in float64


class VariableProjection(lightning.LightningModule):
    """Minimises a problem's loss over the dictionary's weights, on its own copy of them.

    Every evaluation solves K, G and J exactly, and L-BFGS moves only the dictionary's weights, `iterations`
    times for each batch. Ranks add up their Gram matrices, so any number of them solves the same problem.
    """

    best_residual: Tensor

    def __init__(self, problem: Problem, sample: Windows, iterations: int = 20) -> None:
        super().__init__()
        self.posed, self.iterations = problem, iterations
        self.transform = copy.deepcopy(problem.transform)
        self.best = copy.deepcopy(self.transform).requires_grad_(False)
        self.register_buffer("best_residual", torch.tensor(torch.inf, dtype=torch.float64))
        # Optimisers and DDP refuse a module with nothing to train, which a fixed dictionary would be.
        self.idle = nn.Parameter(torch.zeros(1, dtype=torch.float64))
        sizes = [value.numel() for value in self.transform.state_dict().values()]
        self.fingerprint = [*sizes, len(sample), float(sample.x.norm()), float(sample.u.norm())]
        self.validated: list[Tensor] = []

    @property
    def problem(self) -> Problem:
        return self.posed.at(self.transform)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        weights = [parameter for parameter in self.parameters() if parameter.requires_grad]
        return torch.optim.LBFGS(
            weights, max_iter=self.iterations, history_size=50, line_search_fn="strong_wolfe"
        )

    def on_train_batch_start(self, batch: Windows, index: int) -> None:
        # A new batch or prior changes the gradient, which is no curvature. A zero step makes L-BFGS skip it.
        for state in self.trainer.optimizers[0].state.values():
            if "d" in state:
                state["d"] = torch.zeros_like(state["d"])

    def training_step(self, batch: Windows, index: int) -> Tensor:
        moments = self._project(self._gram(batch))
        # K, G and J are at their optimum, so holding them fixed gives the exact gradient. The logarithm keeps
        # the optimiser's tolerances meaningful as the loss falls.
        weights = sum(values.square().sum() for values in self.parameters() if values.requires_grad)
        return (self.problem.loss(moments) + (DECAY * self._standard_error) ** 2 * weights).log()

    @torch.no_grad()
    def on_train_batch_end(self, outputs: Any, batch: Windows, index: int) -> None:
        if self.trainer.is_last_batch or index + 1 == self.trainer.num_training_batches:
            gram = torch.stack(
                [self._gram(part.to(self.device)) for part in self.trainer.train_dataloader or ()]
            )
            self._project(gram.sum(0))
            self._report("train", gram.sum(0))

    def validation_step(self, batch: Windows, index: int) -> None:
        # Inference mode would turn off the forward-mode derivatives in D(x).
        with torch.inference_mode(False), torch.no_grad():
            self.validated.append(self._gram(replace(batch, x=batch.x.clone())))

    def on_validation_epoch_end(self) -> None:
        residual = self._report("val", torch.stack(self.validated).sum(0))
        self.validated.clear()
        if (
            residual < self.best_residual
            and self.trainer.state.fn == "fit"
            and not self.trainer.sanity_checking
        ):
            self.best_residual.copy_(residual)
            self.best.load_state_dict(self.transform.state_dict())

    test_step = validation_step
    on_test_epoch_end = on_validation_epoch_end

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["problem"] = self.fingerprint

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        ours, theirs = self.fingerprint, checkpoint.get("problem", ())
        if len(ours) != len(theirs) or not all(map(partial(math.isclose, rel_tol=1e-6), ours, theirs)):
            raise KGFLError(
                "The checkpoint comes from other data or another dictionary. Resume with those that the "
                "training began with, or start anew."
            )

    def solution(self) -> Solution:
        """With the weights that have validated best so far."""
        transform = copy.deepcopy(self.best if self.best_residual.isfinite() else self.transform).cpu()
        if not transform.J.any():
            raise KGFLError("This module has not been trained. Call trainer.fit(module, data) first.")
        transform.features.freeze()
        return Solution(transform, transform)

    def _project(self, gram: Tensor) -> Moments:
        """Set K, G and J to their optimum for the present weights."""
        moments = self._moments(gram, RIDGE * self._standard_error)
        for values, best in zip(
            self.transform.coefficients, self.problem.solved(moments, by_qr), strict=True
        ):
            values.copy_(best)
        return moments

    @property
    def _standard_error(self) -> float:
        """Falls with the residual, so the priors hold a network back on noisy data and let it go on clean."""
        residual = min(self.posed.first_residual, float(self.best_residual))
        return residual / self.posed.equations**0.5 * self.transform.features.learnable

    def _gram(self, batch: Windows) -> Tensor:
        """The Gram matrix of the batch's columns, bordered by its size, over all ranks."""
        ranks, rank = self.trainer.world_size, self.global_rank
        share = (
            batch.take(slice(rank * len(batch) // ranks, (rank + 1) * len(batch) // ranks))
            if ranks > 1
            else batch
        )
        used = self.problem.used
        columns = window_columns(self.transform, share, used)
        gram = torch.block_diag(columns.T @ columns, columns.new_tensor([[len(share)]]))
        check_finite(gram.diagonal()[None, :-1], self.transform, used)
        if ranks == 1:
            return gram
        total = gram.detach().clone()
        distributed.all_reduce(total)
        return total + ranks * (gram - gram.detach())  # DDP averages the ranks' gradients

    def _moments(self, gram: Tensor, ridge: float) -> Moments:
        gram = gram[:-1, :-1] / gram[-1, -1]
        used = self.problem.used
        curved = used.nonzero()[:, 1] > len(self.transform.features.space.names)  # 1 and x go free
        prior = (LEAST_RIDGE**2 + ridge**2 * curved.to(gram)) * gram.diagonal() + 1e-200
        return moments_of(torch.linalg.cholesky(gram + prior.diag(), upper=True), used, self.transform)

    def _report(self, stage: str, gram: Tensor) -> Tensor:
        problem, moments = self.problem, self._moments(gram, 0.0)
        residual, rows = problem.residual(moments), problem.row_residuals(moments)
        values = {f"row_{k + 1}": row for k, row in enumerate(rows) if problem.weights[k] > 0}
        values |= {"loss": problem.loss(moments), "log_residual": residual.log()}
        settings: dict[str, Any] = {"on_step": False, "on_epoch": True, "batch_size": 1, "sync_dist": True}
        self.log_dict({f"{stage}/{name}": value for name, value in values.items()}, **settings)
        self.log(f"{stage}/residual", residual, prog_bar=True, **settings)
        return residual
