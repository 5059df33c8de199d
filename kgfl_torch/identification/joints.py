"""Recognises a plant that may be a mechanism: positions, their speeds, and an input for each pair."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from kgfl_torch.data.windows import Windows
from kgfl_torch.dictionaries.mechanism import joint_forces
from kgfl_torch.dictionaries.rigid_bodies import NUMBERS
from kgfl_torch.identification.inverse_dynamics import Equations
from kgfl_torch.identification.library import rate_pairs

SAME_UNITS = 0.02  # a ratio this close to 1 differs from it only by the sensors' errors
SPREAD = 0.5  # of each position in the joints' own units, as it might be in radians
LIKELY_SWINGS = 0.25, 8.0  # rad, for a unit of a joint


@dataclass(frozen=True, eq=False)
class Joints:
    """Where each joint is among the states, and units that make every joint's motion about as large."""

    positions: list[int]
    speeds: list[int]
    gearing: np.ndarray  # the position's rate over the speed, which is 1 unless their units differ
    middle: np.ndarray
    units: np.ndarray  # (3, joints), of the position, the speed and the speed's rate
    pace: float  # the positions' rates over their spreads, in 1/s

    @classmethod
    def of(cls, windows: Windows) -> Self | None:
        """None unless the states are all in pairs, of which one is the other's rate."""
        pairs = dict(sorted(rate_pairs(windows).items()))
        if 2 * len(pairs) < windows.x.shape[1]:
            return None
        positions, speeds = list(pairs), list(pairs.values())
        x, rates = windows.mean(windows.x).numpy(), windows.rate(windows.x[:, positions]).numpy()
        gearing = np.square(rates).sum(0) / (rates * x[:, speeds]).sum(0)
        gearing[abs(gearing - 1) < SAME_UNITS] = 1
        spreads = x[:, positions].std(0)
        pace = float(np.square(rates / spreads).mean() ** 0.5)
        units = spreads / SPREAD * np.array([np.ones_like(gearing), pace / gearing, pace**2 / gearing])
        return cls(positions, speeds, gearing, x[:, positions].mean(0), units, pace)

    def turns(self, periods: np.ndarray) -> np.ndarray:
        """The radians in a unit of each joint: by its period, or as radians or degrees if that is likely."""
        turns, periods = np.ones(len(self.middle)), periods[self.positions]
        for swing in (np.radians(self.units[0]), self.units[0]):
            turns = np.where((LIKELY_SWINGS[0] < swing) & (swing < LIKELY_SWINGS[1]), swing, turns)
        return np.divide(2 * np.pi * self.units[0], periods, out=turns, where=periods > 0)

    def scaled(self, x: np.ndarray, speed_rates: np.ndarray) -> np.ndarray:
        """q, v and a in the joints' units, (3, joints, P), from states (P, n) and rates (P, joints)."""
        motion = np.array([x[:, self.positions] - self.middle, x[:, self.speeds], speed_rates])
        return motion.mT / self.units[..., None]

    def mean_motion(self, windows: Windows) -> np.ndarray:
        return self.scaled(windows.mean(windows.x).numpy(), windows.rate(windows.x[:, self.speeds]).numpy())

    def interval_motion(self, windows: Windows) -> np.ndarray:
        x, steps = windows.x.numpy(), 1.0 if windows.steps is None else windows.steps.numpy()[:, None]
        seconds = np.where(steps > 0, steps * windows.dt, np.inf)  # the clock may start anew between runs
        return self.scaled((x[1:] + x[:-1]) / 2, np.diff(x[:, self.speeds], axis=0) / seconds)

    def drives(self, windows: Windows) -> np.ndarray:
        """The matrix that takes the inputs to the joints' forces, as far as a linear model tells.

        An inertia matrix has its largest product on its diagonal, whatever the units of its rows and columns.
        """
        q, v, a = self.mean_motion(windows)
        terms = np.vstack([a, v, q, np.ones(len(windows))]).T
        inertia = np.linalg.lstsq(terms, averaged(windows, windows.u))[0][: len(a)]
        own = linear_sum_assignment(np.log(abs(inertia) + 1e-300), maximize=True)
        drives = np.zeros_like(inertia)
        drives[own] = 1 / inertia[own]
        return drives

    def equations(self, windows: Windows, drives: np.ndarray) -> Equations:
        motion, (q, v, _) = self.mean_motion(windows), self.interval_motion(windows)
        own = [averaged(windows, term.T).T for term in joint_forces(q, v, NUMBERS)]
        return Equations(motion, np.dstack([motion[2], *own]), drives @ averaged(windows, windows.u).T)


def averaged(windows: Windows, values: np.ndarray | torch.Tensor) -> np.ndarray:
    """The means of values that are given for each interval: (P - 1, k) -> (W, k)."""
    return windows.held(torch.as_tensor(values)).numpy()
