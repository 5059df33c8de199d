"""The paper's single-step method, (6) and (7): K, G and J together, by one least-squares solve."""

from collections.abc import Iterable

import torch
from torch import Tensor

from kgfl_torch.data.windows import Windows
from kgfl_torch.model.problem import Problem, System
from kgfl_torch.solvers.base import Solution, solve_linear

RIDGE = 1e-11  # only settles directions that the data leaves open


def single_step(problem: Problem, sample: Windows, data: Iterable[Windows]) -> Solution:
    return solve_linear(by_qr, problem, sample, data)


def by_qr(system: System) -> Tensor:
    Q, R = regularised_qr(system.matrix)
    return torch.linalg.solve_triangular(R, (system.target @ Q)[:, None], upper=True)[:, 0]


def regularised_qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """QR with an R that can be inverted, whatever the rank and the columns' units."""
    norms = matrix.norm(dim=0)
    Q, R = torch.linalg.qr(torch.cat([matrix, torch.where(norms > 0, RIDGE * norms, 1.0).diag()]))
    return Q[: len(matrix)], R
