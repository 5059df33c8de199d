"""End-to-end Adam on the same network, first weights, windows and residual as the default training."""

import copy
import math
import time
from dataclasses import replace
from itertools import cycle
from typing import NamedTuple

import torch

from kgfl_torch import KGFLDataModule, KGFLError, Linearization
from kgfl_torch.fit import conclude
from kgfl_torch.model.constraints import Simplicity
from kgfl_torch.model.residual import moments_of, window_columns
from kgfl_torch.model.transform import Transform
from kgfl_torch.solvers.base import Solution
from kgfl_torch.solvers.batches import Batches

Snapshot = tuple[float, Transform]  # CPU seconds of training, and the state then


class Setting(NamedTuple):
    rate: float
    constraint: float  # weight of the penalties that exclude the useless solutions
    batch_size: int

    def __str__(self) -> str:
        return f"rate {self.rate:g}, constraint weight {self.constraint:g}, batches of {self.batch_size}"


def train(data: KGFLDataModule, setting: Setting, seconds: float, snapshots: int = 1) -> list[Snapshot]:
    """Train K, G, J and the network together, with a rate that falls to zero along a cosine."""
    problem = copy.deepcopy(data.formulation.problem)
    penalties = [
        [each if isinstance(each, Simplicity) else replace(each, weight=setting.constraint) for each in chain]
        for chain in problem.constraints
    ]
    problem = replace(problem, constraints=penalties)
    transform, used = problem.transform, problem.used
    for values, free in zip(transform.coefficients, problem.free, strict=True):
        values.requires_grad_().register_hook(free.mul)
    optimizer = torch.optim.Adam(transform.parameters(), fused=True)
    batches = cycle(list(Batches(data.training.windows, setting.batch_size)))
    start, kept = time.process_time(), []
    while len(kept) < snapshots:
        share = min(1.0, (time.process_time() - start) / seconds)
        optimizer.param_groups[0]["lr"] = setting.rate * (1 + math.cos(math.pi * share)) / 2
        optimizer.zero_grad()
        columns = window_columns(transform, next(batches).windows, used)
        problem.loss(moments_of(columns / len(columns) ** 0.5, used, transform)).backward()
        optimizer.step()
        if share >= (len(kept) + 1) / snapshots:
            kept.append((share * seconds, copy.deepcopy(transform).requires_grad_(False)))
    return kept


def model_of(data: KGFLDataModule, transform: Transform) -> Linearization | None:
    """None if the training broke down."""
    transform.features.freeze()
    try:
        return conclude(data.formulation, Solution(transform, transform), data.extent)
    except KGFLError:
        return None
