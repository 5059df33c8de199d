"""How far the data leaves K, G and J open."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.linalg import solve_triangular

from kgfl_torch.data.windows import Windows
from kgfl_torch.identification.candidates import carried
from kgfl_torch.identification.plant import Identification
from kgfl_torch.identification.regressors import DRIVEN, MEAN
from kgfl_torch.identification.resampling import trapezoid_error
from kgfl_torch.model.problem import Problem
from kgfl_torch.model.residual import measure
from kgfl_torch.model.transform import Coefficients, Fields, Transform
from kgfl_torch.refinement.denoised import moved_by
from kgfl_torch.solvers.single_step import by_qr
from kgfl_torch.structure.chains import Chain

SHARE = 0.1  # of a standard error, over which the solution is linear in the fields
MOST_WINDOWS = 1000  # they have no noise, and are measured anew for each change


def through_the_solver(problem: Problem, windows: Windows, changes: Sequence[Fields]) -> list[Coefficients]:
    """What each change of the refined fields does to the solution."""
    windows, used = windows.take(slice(MOST_WINDOWS)), problem.used

    def solution(windows: Windows) -> Coefficients:
        solved = problem.solved(measure(problem.transform, [windows], used), by_qr)
        return problem.at(problem.transform.having(**solved._asdict())).in_pivot_units().coefficients

    middle, others = solution(windows), (solution(moved_by(windows, change, SHARE)) for change in changes)
    return [Coefficients(*((a - b) / SHARE for a, b in zip(other, middle, strict=True))) for other in others]


def of_the_regression(
    transform: Transform, plant: Identification, chains: list[Chain], dt: float
) -> list[Coefficients]:
    """Those of each chain's sparse regression, and the trapezoid rule's bias. A network has none."""
    if any(terms.learnable for terms in plant.candidates):
        return []
    bias = trapezoid_error(plant, dt)
    changes = [Coefficients(0 * transform.K, bias * transform.G, bias * transform.J)]
    for k, fit in enumerate(chain.input_map for chain in chains):
        error = fit.error / plant.regressors.criterion.size**0.5
        for column in error * solve_triangular(fit.factor, np.eye(len(fit.factor))).T:
            change = Coefficients(*map(torch.zeros_like, transform.coefficients))
            blocks = np.zeros_like(fit.coefficients)
            blocks.flat[fit.order] = column
            change.G[k], change.J[k] = (
                carried(blocks[b], plant.features, transform.features) for b in (MEAN, slice(DRIVEN, None))
            )
            changes.append(change)
    return changes
