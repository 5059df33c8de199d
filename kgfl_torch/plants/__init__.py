"""Benchmark plants with their exact laws, and the means to excite, simulate and score them."""

from kgfl_torch.plants.base import Plant
from kgfl_torch.plants.example1 import Example1
from kgfl_torch.plants.non_involutive import NonInvolutive
from kgfl_torch.plants.pendulum import Pendulum
from kgfl_torch.plants.poles import default_poles
from kgfl_torch.plants.scoring import (
    closed_loop_cost,
    linearization_error,
    score,
    settled,
    trajectory_loss,
)
from kgfl_torch.plants.simulation import Rollout, simulate
from kgfl_torch.plants.six_state import SixState
from kgfl_torch.plants.two_link_arm import TwoLinkArm
from kgfl_torch.plants.unequal_chains import UnequalChains
from kgfl_torch.plants.van_der_pol import VanDerPol
from kgfl_torch.plants.warped_pendulum import WarpedPendulum

__all__ = [
    "Example1",
    "NonInvolutive",
    "Pendulum",
    "Plant",
    "Rollout",
    "SixState",
    "TwoLinkArm",
    "UnequalChains",
    "VanDerPol",
    "WarpedPendulum",
    "closed_loop_cost",
    "default_poles",
    "linearization_error",
    "score",
    "settled",
    "simulate",
    "trajectory_loss",
]
