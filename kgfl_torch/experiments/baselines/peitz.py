"""A bilinear Koopman generator with MPC, after Peitz, Otto and Rowley (2020)."""

import numpy as np
from scipy.linalg import expm

from kgfl_torch.experiments.baselines.lifted_mpc import LiftedMPC


class PeitzOttoRowley(LiftedMPC):
    """z' = (L0 + sum of u_i L_i) z, by least squares with the trapezoid rule.

    L0 has no constant term, so that the origin is an equilibrium.
    """

    def learn(self, before: np.ndarray, after: np.ndarray, u: np.ndarray) -> None:
        middle, terms = (before + after) / 2, before.shape[1]
        regressors = np.hstack([middle[:, 1:], *(level[:, None] * middle for level in u.T)])
        coefficients = np.linalg.lstsq(regressors, (after - before) / self.dt)[0]
        self.generators = np.vstack([np.zeros(terms), coefficients]).reshape(-1, terms, terms).mT

    def advance(self, lifted: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        scaled = self.move * self.dt * self.generators
        flow = expm(scaled[0] + np.tensordot(u, scaled[1:], 1))
        moved = (flow @ lifted[..., None])[..., 0]
        push_before, push_after = (np.einsum("mij,bj->bim", scaled[1:], z) for z in (lifted, moved))
        return moved, flow, (flow @ push_before + push_after) / 2
