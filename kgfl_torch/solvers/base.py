"""What every solver takes and gives."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from kgfl_torch.data.windows import Windows
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.problem import Problem, System
from kgfl_torch.model.residual import measure
from kgfl_torch.model.transform import Transform


@dataclass(frozen=True)
class Solution:
    transform: Transform
    validated: Transform  # has not seen the held-out fold, and so can be judged on it
    residual: float | None = None  # relative, over all the data, if the solver measured it


class Solver(Protocol):
    def __call__(self, problem: Problem, sample: Windows, data: Iterable[Windows]) -> Solution:
        """`data` yields all the windows, and `sample` is a bounded part of them. Nothing is changed."""


def solve_linear(
    method: Callable[[System], Tensor], problem: Problem, sample: Windows, data: Iterable[Windows]
) -> Solution:
    """With fixed dictionaries the problem is linear: solve it on the training folds, then on all the data."""
    if problem.learnable:
        raise KGFLError("This solver cannot train a learnable dictionary. Use solver='lightning'.")
    start, used = problem.transform, problem.used
    validated = start.having(**problem.solved(measure(start, [sample.training], used), method)._asdict())
    moments = measure(start, data, used)
    transform = start.having(**problem.solved(moments, method)._asdict())
    return Solution(transform, validated, float(problem.at(transform).residual(moments)))
