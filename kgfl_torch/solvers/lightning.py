"""The Lightning module and data module, for fixed and learnable dictionaries alike."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import lightning
import torch
from torch import Tensor, distributed, nn

from kgfl_torch.analysis.finish import finish
from kgfl_torch.data.log import joined
from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.data.windows import Windows
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.problem import Problem
from kgfl_torch.model.residual import Moments, check_finite, moments_of, window_columns
from kgfl_torch.model.transform import Transform
from kgfl_torch.selection.options import Options
from kgfl_torch.selection.plan import Plan, make_plan
from kgfl_torch.solvers.single_step import single_step

BATCH_SIZE = 8192
# Gaussian priors, as standard errors over their spreads: on learned features' coefficients, and on weights.
RIDGE, DECAY = 3.0, 2.0
LEAST_RIDGE = 3e-7  # keeps the Gram matrix positive definite in float64


class Batches:
    """Fixed batches, each spread over all the data. Every rank gets them whole, and takes its own share."""

    def __init__(self, windows: Windows, size: int) -> None:
        count = -(-len(windows) // size)
        turn = torch.arange(len(windows)) // min(16, max(1, size // 4)) % count
        order = turn.argsort(stable=True).split(turn.bincount().tolist())
        self.windows, self.indices = windows, order

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[Windows]:
        return (self.windows.take(indices) for indices in self.indices)


class KGFLDataModule(lightning.LightningDataModule):
    """Makes the choices that `fit` makes, from the same options, and serves windows of the data.

    Validation is on whole runs or blocks. `batch_size` counts windows, over all ranks together.
    """

    def __init__(
        self, data: Trajectories | Sequence[Trajectories] | Plan, batch_size: int = BATCH_SIZE, **options: Any
    ) -> None:
        super().__init__()
        if not isinstance(batch_size, int) or batch_size < 256:
            raise KGFLError(
                f"batch_size must be a whole number of at least 256 windows, not {batch_size!r}: each batch "
                "has to determine K, G and J by itself."
            )
        self.plan = data if isinstance(data, Plan) else make_plan(data, Options.of(options))
        windows = self.plan.view.windows(joined(list(self.plan.view.source.chunks())))
        self.training = Batches(windows.take(windows.fold > 0), batch_size)
        self.validation = Batches(windows.take(windows.fold == 0), batch_size)

    def train_dataloader(self) -> Batches:
        return self.training

    def val_dataloader(self) -> Batches:
        return self.validation

    test_dataloader = val_dataloader


class KGFLModule(lightning.LightningModule):
    """Minimises the Brunovsky-form residual by variable projection.

    Every evaluation solves K, G and J exactly, and L-BFGS moves only the dictionary's weights, `iterations`
    times for each batch. Ranks add up their Gram matrices, so any number of them solves the same problem.
    `to_model` returns the model with the least validation residual so far.
    """

    best_residual: Tensor

    def __init__(self, data: KGFLDataModule, iterations: int = 20, *, problem: Problem | None = None) -> None:
        super().__init__()
        self.plan, self.iterations = data.plan, iterations
        if problem is None and self.plan.drift is not None:
            from kgfl_torch.solvers.training import Training, learn_drift

            learn_drift(data, Training())
        self.problem = copy.deepcopy(problem or self.plan.problem)
        self.transform = self.problem.transform
        self.best = copy.deepcopy(self.transform).requires_grad_(False)
        self.register_buffer("best_residual", torch.tensor(torch.inf, dtype=torch.float64))
        # Optimisers and DDP refuse a module with nothing to train, which a fixed dictionary would be.
        self.idle = nn.Parameter(torch.zeros(1, dtype=torch.float64))
        self.first_residual = min(chain.input_map.relative for chain in self.plan.chains)
        self.validated: list[Tensor] = []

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
        moments = self._moments(self._gram(batch), RIDGE * self._standard_error)
        problem = self.problem.to(self.device)
        single_step(problem, moments)
        # K, G and J are at their optimum, so holding them fixed gives the exact gradient. The logarithm keeps
        # the optimiser's tolerances meaningful as the loss falls.
        weights = sum(values.square().sum() for values in self.parameters() if values.requires_grad)
        return (problem.loss(moments) + (DECAY * self._standard_error) ** 2 * weights).log()

    @torch.no_grad()
    def on_train_batch_end(self, outputs: Any, batch: Windows, index: int) -> None:
        if self.trainer.is_last_batch or index + 1 == self.trainer.num_training_batches:
            gram = torch.stack(
                [self._gram(part.to(self.device)) for part in self.trainer.train_dataloader or ()]
            )
            single_step(
                self.problem.to(self.device), self._moments(gram.sum(0), RIDGE * self._standard_error)
            )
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
        checkpoint["problem"] = self._fingerprint()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        ours, theirs = self._fingerprint(), checkpoint.get("problem", ())
        if len(ours) != len(theirs) or not all(map(partial(math.isclose, rel_tol=1e-6), ours, theirs)):
            raise KGFLError(
                "The checkpoint comes from other data or another dictionary. Resume with those that the "
                "training began with, or start anew."
            )

    def to_model(self) -> Linearization:
        plan = copy.copy(self.plan)
        plan.problem = replace(self.problem, transform=self._trained_transform())
        return finish(plan)

    def _trained_transform(self) -> Transform:
        transform = self.best if self.best_residual.isfinite() else self.transform
        if not transform.J.any():
            raise KGFLError("This module has not been trained. Call trainer.fit(module, data) first.")
        return copy.deepcopy(transform).cpu()

    @property
    def _standard_error(self) -> float:
        """Falls with the residual, so the priors hold a network back on noisy data and let it go on clean."""
        residual = min(self.first_residual, float(self.best_residual))
        return residual / self.plan.survey.terms.evidence.independent**0.5 * self.transform.features.learnable

    def _fingerprint(self) -> list[float]:
        windows = self.plan.survey.windows
        sizes = [value.numel() for value in self.transform.state_dict().values()]
        return [*sizes, len(windows), float(windows.x.norm()), float(windows.u.norm())]

    def _gram(self, batch: Windows) -> Tensor:
        """The Gram matrix of the batch's columns, bordered by its size, over all ranks."""
        ranks, rank = self.trainer.world_size, self.global_rank
        share = (
            batch.take(slice(rank * len(batch) // ranks, (rank + 1) * len(batch) // ranks))
            if ranks > 1
            else batch
        )
        used = self.problem.to(self.device).used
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
        used = self.problem.to(self.device).used
        curved = used.nonzero()[:, 1] > len(self.transform.features.space.names)  # 1 and x go free
        prior = (LEAST_RIDGE**2 + ridge**2 * curved.to(gram)) * gram.diagonal() + 1e-200
        return moments_of(torch.linalg.cholesky(gram + prior.diag(), upper=True), used, self.transform)

    def _report(self, stage: str, gram: Tensor) -> Tensor:
        problem, moments = self.problem.to(self.device), self._moments(gram, 0.0)
        residual, rows = problem.residual(moments), problem.row_residuals(moments)
        values = {f"row_{k + 1}": row for k, row in enumerate(rows) if problem.weights[k] > 0}
        values |= {"loss": problem.loss(moments), "log_residual": residual.log()}
        settings: dict[str, Any] = {"on_step": False, "on_epoch": True, "batch_size": 1, "sync_dist": True}
        self.log_dict({f"{stage}/{name}": value for name, value in values.items()}, **settings)
        self.log(f"{stage}/residual", residual, prog_bar=True, **settings)
        return residual
