"""Finds the positions whose speeds are logged too.

A logged speed is often a filtered difference, and so a little late. Left free, the position's rate would
mimic that lag with terms of the acceleration, which then clutter z and mislead the refinement.
"""

import numpy as np
import torch

from kgfl_torch.data.windows import Windows
from kgfl_torch.identification.library import rate_pairs
from kgfl_torch.identification.regressors import Regression, Regressors
from kgfl_torch.model.transform import state_coefficients
from kgfl_torch.regression.criterion import RESOLUTION

KINEMATIC = 0.02  # of a rate. A speed that is further off is worth a correction in z.
LAWFUL = 0.5  # terms that leave less than this share of what a lag does are a law


def logged_speeds(windows: Windows, regressors: Regressors, rows: list[Regression]) -> dict[int, int]:
    """Each state whose rate is simply another state, with that one. `rows` are the rates' best fits."""
    return {
        position: speed
        for position, speed in rate_pairs(windows).items()
        if speed_row(regressors, position, speed).relative < KINEMATIC
        and rows[position].relative > max(RESOLUTION, LAWFUL * left_by_a_lag(windows, position, speed))
    }


def speed_row(regressors: Regressors, position: int, speed: int) -> Regression:
    K = state_coefficients(regressors.features).numpy()[position]
    return regressors.regress(K, regressors.mask(np.isin(np.arange(len(K)), [0, 1 + speed])))


def left_by_a_lag(windows: Windows, position: int, speed: int) -> float:
    rate, v = windows.rate(windows.x[:, [position]]), windows.x[:, [speed]]
    basis = torch.linalg.qr(torch.cat([torch.ones_like(rate), windows.mean(v), windows.rate(v)], dim=1)).Q
    return float((rate - basis @ (basis.T @ rate)).norm() / rate.norm())
