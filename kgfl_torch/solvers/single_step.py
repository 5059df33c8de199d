"""The single-step solution: K, G and J together, by one least-squares solve."""

import torch
from torch import Tensor

from kgfl_torch.model.problem import Problem
from kgfl_torch.model.residual import Moments

RIDGE = 1e-11  # only settles directions that the data leaves open


def single_step(problem: Problem, moments: Moments) -> None:
    for chain in problem.chains:
        matrix, target, _ = problem.system(moments, chain)
        Q, R = regularised_qr(matrix)
        problem.assign(chain, torch.linalg.solve_triangular(R, (target @ Q)[:, None], upper=True)[:, 0])


def regularised_qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """QR with an R that can be inverted, whatever the rank and the columns' units."""
    norms = matrix.norm(dim=0)
    Q, R = torch.linalg.qr(torch.cat([matrix, torch.where(norms > 0, RIDGE * norms, 1.0).diag()]))
    return Q[: len(matrix)], R
