"""A linear predictor with linear MPC, after Korda and Mezić (2018)."""

import numpy as np

from kgfl_torch.experiments.baselines.lifted_mpc import LiftedMPC


class KordaMezic(LiftedMPC):
    """z+ = A z + B u, by least squares. The constant takes no part, so that the origin is an equilibrium."""

    def learn(self, before: np.ndarray, after: np.ndarray, u: np.ndarray) -> None:
        terms = before.shape[1]
        one_sample = np.eye(terms + u.shape[1])
        one_sample[1:terms, 1:] = np.linalg.lstsq(np.hstack([before[:, 1:], u]), after[:, 1:])[0].T
        self.A, self.B = np.hsplit(np.linalg.matrix_power(one_sample, self.move)[:terms], [terms])

    def advance(self, lifted: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return lifted @ self.A.T + u @ self.B.T, self.A[None], self.B[None]
