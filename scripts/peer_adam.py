"""End-to-end Adam on the same network, first weights, windows and residual as the default training."""

import copy
import math
import time
from dataclasses import replace
from itertools import cycle
from typing import NamedTuple
from unittest.mock import patch

import torch

from kgfl_torch import KGFLDataModule, KGFLError, Linearization
from kgfl_torch.analysis.finish import finish
from kgfl_torch.model import problem as problems
from kgfl_torch.model.residual import moments_of, window_columns
from kgfl_torch.model.transform import Transform
from kgfl_torch.selection.plan import Plan

Snapshot = tuple[float, Transform]  # CPU seconds of training, and the state then


class Setting(NamedTuple):
    rate: float
    constraint: float  # weight of the penalties that exclude the useless solutions
    batch_size: int

    def __str__(self) -> str:
        return f"rate {self.rate:g}, constraint weight {self.constraint:g}, batches of {self.batch_size}"


def train(plan: Plan, setting: Setting, seconds: float, snapshots: int = 1) -> list[Snapshot]:
    """Train K, G, J and the network together, with a rate that falls to zero along a cosine."""
    problem = copy.deepcopy(plan.problem)
    transform, used = problem.transform, problem.used
    for values, free in zip((transform.K, transform.G, transform.J), problem.free, strict=True):
        values.requires_grad_().register_hook(free.mul)
    optimizer = torch.optim.Adam(transform.parameters(), fused=True)
    batches = cycle(list(KGFLDataModule(plan, setting.batch_size).train_dataloader()))
    start, kept = time.process_time(), []
    with patch.object(problems, "CONSTRAINT", setting.constraint):
        while len(kept) < snapshots:
            share = min(1.0, (time.process_time() - start) / seconds)
            optimizer.param_groups[0]["lr"] = setting.rate * (1 + math.cos(math.pi * share)) / 2
            optimizer.zero_grad()
            columns = window_columns(transform, next(batches), used)
            problem.loss(moments_of(columns / len(columns) ** 0.5, used, transform)).backward()
            optimizer.step()
            if share >= (len(kept) + 1) / snapshots:
                kept.append((share * seconds, copy.deepcopy(transform).requires_grad_(False)))
    return kept


def model_of(plan: Plan, transform: Transform) -> Linearization | None:
    """None if the training broke down."""
    try:
        return finish(replace(plan, problem=replace(plan.problem, transform=transform)))
    except KGFLError:
        return None
