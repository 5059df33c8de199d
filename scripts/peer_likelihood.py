"""The limit under noise on Van der Pol: maximum likelihood that is told the true terms."""

import numpy as np
from scipy.optimize import least_squares
from torch import Tensor

import kgfl_torch as kgfl
from kgfl_torch.plants import VanDerPol
from kgfl_torch.plants.arrays import matrix, vector

TRUTH = np.array([-1, 0.5, -0.5, 1, -1.0])  # the search starts here
CALM = 3.0  # a run that leaves this range is about to escape, and is cut


class Fitted(VanDerPol):
    def __init__(self, coefficients: np.ndarray) -> None:
        self.c = coefficients.tolist()

    def f(self, x: Tensor) -> Tensor:
        x1, x2 = x.unbind(-1)
        return vector(x, [x2, self.c[0] * x1 + (self.c[1] + self.c[2] * x1**2) * x2])

    def g(self, x: Tensor) -> Tensor:
        return matrix(x, [[0.0], [self.c[3] + self.c[4] * x[..., 1] ** 2]])


def fit(data: kgfl.Trajectories) -> Fitted:
    """Least squares on the simulation error, over the coefficients and every run's first state."""
    rows = data.starts[:, None] + np.arange((data.stops - data.starts).max())
    inside = rows < data.stops[:, None]
    x, u = (signal[rows.clip(max=len(data) - 1)] for signal in (data.x, np.nan_to_num(data.u[:, 0])))
    inside &= np.logical_and.accumulate(abs(x).max(2) < CALM, axis=1)

    def errors(values: np.ndarray) -> np.ndarray:
        c, path, h = values[: len(TRUTH)], [values[len(TRUTH) :].reshape(-1, 2).T], data.dt

        def rate(s: np.ndarray, u: np.ndarray) -> np.ndarray:
            return np.array(
                [s[1], c[0] * s[0] + (c[1] + c[2] * s[0] ** 2) * s[1] + (c[3] + c[4] * s[1] ** 2) * u]
            )

        for level in u.T[:-1]:
            s = path[-1].clip(-2 * CALM, 2 * CALM)
            k1 = rate(s, level)
            k2 = rate(s + h / 2 * k1, level)
            k3 = rate(s + h / 2 * k2, level)
            path.append(s + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(s + h * k3, level)))
        return (np.transpose(path, (2, 0, 1)) - x)[inside].ravel()

    # Start on a tenth of each run, since a long simulation from a noisy state has local optima.
    values, whole = np.append(TRUTH, x[:, 0]), inside.copy()
    for share in (0.1, 0.4, 1.0):
        inside[:] = whole & (np.arange(whole.shape[1]) < share * whole.shape[1])
        values = least_squares(errors, values, method="lm").x
    return Fitted(values[: len(TRUTH)])
