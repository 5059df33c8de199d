"""Variable projection: a problem as a function of its dictionary's weights alone."""

import copy

import torch
from torch import Tensor, distributed, nn

from kgfl_torch.data.windows import Windows
from kgfl_torch.model.problem import Problem
from kgfl_torch.model.residual import Moments, check_finite, moments_of, window_columns
from kgfl_torch.solvers.single_step import by_qr

# Gaussian priors, as standard errors over their spreads: on learned features' coefficients, and on weights.
RIDGE, DECAY = 3.0, 2.0
LEAST_RIDGE = 3e-7  # keeps the Gram matrix positive definite in float64


class Projection(nn.Module):
    """Works on its own copy of the weights. Every evaluation solves K, G and J exactly.

    Ranks add up their Gram matrices, so any number of them solves the same problem.
    """

    best_residual: Tensor

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.posed, self.transform = problem, copy.deepcopy(problem.transform)
        self.register_buffer("best_residual", torch.tensor(torch.inf, dtype=torch.float64))

    @property
    def problem(self) -> Problem:
        return self.posed.at(self.transform)

    def objective(self, gram: Tensor) -> Tensor:
        moments = self.project(gram)
        # K, G and J are at their optimum, so holding them fixed gives the exact gradient. The logarithm keeps
        # the optimiser's tolerances meaningful as the loss falls.
        weights = sum(values.square().sum() for values in self.parameters() if values.requires_grad)
        return (self.problem.loss(moments) + (DECAY * self._standard_error) ** 2 * weights).log()

    def project(self, gram: Tensor) -> Moments:
        """Set K, G and J to their optimum for the present weights."""
        moments = self._moments(gram, RIDGE * self._standard_error)
        solved = self.problem.solved(moments, by_qr)
        for values, best in zip(self.transform.coefficients, solved, strict=True):
            values.copy_(best)
        return moments

    def gram(self, batch: Windows, rank: int, ranks: int) -> Tensor:
        """The Gram matrix of the batch's columns, bordered by its size, over all ranks."""
        if ranks > 1:
            batch = batch.take(slice(rank * len(batch) // ranks, (rank + 1) * len(batch) // ranks))
        used = self.problem.used
        columns = window_columns(self.transform, batch, used)
        gram = torch.block_diag(columns.T @ columns, columns.new_tensor([[len(batch)]]))
        check_finite(gram.diagonal()[None, :-1], self.transform, used)
        if ranks == 1:
            return gram
        total = gram.detach().clone()
        distributed.all_reduce(total)
        return total + ranks * (gram - gram.detach())  # DDP averages the ranks' gradients

    def measures(self, gram: Tensor) -> dict[str, Tensor]:
        """The loss leaves out the constraints, which hold only on the windows that they were solved on."""
        problem, moments = self.problem, self._moments(gram, 0.0)
        rows, residual = problem.row_residuals(moments), problem.residual(moments)
        loss = (problem.row_norms(moments)[0] * problem.weights).square().sum()
        values = {f"row_{k + 1}": row for k, row in enumerate(rows) if problem.weights[k] > 0}
        return values | {"loss": loss, "residual": residual, "log_residual": residual.log()}

    def improved(self, residual: Tensor) -> bool:
        if better := bool(residual < self.best_residual):
            self.best_residual.copy_(residual)
        return better

    @property
    def _standard_error(self) -> float:
        """Falls with the residual, so the priors hold a network back on noisy data and let it go on clean."""
        residual = min(self.posed.first_residual, float(self.best_residual))
        return residual / self.posed.equations**0.5 * self.transform.features.learnable

    def _moments(self, gram: Tensor, ridge: float) -> Moments:
        gram = gram[:-1, :-1] / gram[-1, -1]
        used = self.problem.used
        curved = used.nonzero()[:, 1] > len(self.transform.features.space.names)  # 1 and x go free
        prior = (LEAST_RIDGE**2 + ridge**2 * curved.to(gram)) * gram.diagonal() + 1e-200
        return moments_of(torch.linalg.cholesky(gram + prior.diag(), upper=True), used, self.transform)
