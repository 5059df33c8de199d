"""The paper's Algorithm 1: gradient steps on K, G and J in turn."""

from collections.abc import Iterable

import torch
from torch import Tensor

from kgfl_torch.data.windows import Windows
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.problem import Problem, System
from kgfl_torch.solvers.base import Solution, solve_linear
from kgfl_torch.solvers.single_step import regularised_qr

MAX_ITERATIONS = 100_000
LEARNING_RATE = 1.5
TOLERANCE = 1e-11


def iterative(problem: Problem, sample: Windows, data: Iterable[Windows]) -> Solution:
    return solve_linear(by_gradient_steps, problem, sample, data)


def by_gradient_steps(system: System) -> Tensor:
    """Start from zero, and step each block in coordinates that make its columns orthonormal.

    There any learning rate below 2 converges, whatever the units. In the raw coefficients no one rate does.
    """
    matrix, target, sizes = system
    bases, factors = zip(*map(regularised_qr, matrix.split(sizes, dim=1)), strict=True)
    blocks, error = [target.new_zeros(size) for size in sizes], -target
    for _ in range(MAX_ITERATIONS):
        previous = error
        for basis, block in zip(bases, blocks, strict=True):
            step = -LEARNING_RATE * (error @ basis)
            block += step
            error = error + basis @ step
        if (error - previous).norm() < TOLERANCE:
            pairs = zip(factors, blocks, strict=True)
            return torch.cat([torch.linalg.solve_triangular(R, c[:, None], upper=True) for R, c in pairs])[
                :, 0
            ]
    raise KGFLError(
        f"Algorithm 1 had not converged after {MAX_ITERATIONS:,} iterations, because terms of K, G "
        "and J are nearly alike on this data. Use solver='single_step', or a smaller dictionary."
    )
