"""The linear yardstick: y = B(q) / F(q) u + offset, fitted to the free run with SciPy alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

import kgfl_torch as kgfl

ORDERS, DELAYS = (1, 2, 3), (0, 1, 4, 10)
WARM_UP = 50  # samples of a test that set its state, as in `validate`
MOST_ROWS = 25_000


@dataclass(frozen=True)
class OutputError:
    poles: np.ndarray  # F's coefficients
    delay: int
    gains: np.ndarray  # B's for each input, and then the offset

    def rmse(self, y: np.ndarray, u: np.ndarray, clipping: Sequence[float]) -> float:
        forced, free = responses(self.poles, self.delay, u)
        run = forced @ self.gains
        run += free @ np.linalg.lstsq(free[:WARM_UP], (y - run)[:WARM_UP])[0]
        return float(np.sqrt(np.mean((run.clip(*clipping) - y)[WARM_UP:] ** 2)))


def responses(poles: np.ndarray, delay: int, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns that B and the offset weigh, and those that the first state does."""
    order, steady = len(poles) - 1, np.ones((len(u), 1))
    late = [u[(np.arange(len(u)) - delay - lag).clip(0)] for lag in range(order + 1)]
    pulses = np.eye(len(u), order)
    return lfilter([1], poles, np.hstack([*late, steady]), axis=0), lfilter([1], poles, pulses, axis=0)


def fit(y: np.ndarray, u: np.ndarray, order: int, delay: int) -> OutputError:
    """B and the first state are linear, so the search is over F alone, from slow and fast starts."""

    def solved(reflections: np.ndarray) -> tuple[OutputError, np.ndarray]:
        poles = np.ones(1)
        for k in np.tanh(reflections):  # every stable F, and no other
            poles = np.append(poles, 0) + k * np.append(0, poles[::-1])
        forced, free = responses(poles, delay, u)
        columns = np.hstack([forced, free])
        sizes = np.linalg.norm(columns, axis=0)
        weights = np.linalg.lstsq(columns / sizes, y)[0] / sizes
        return OutputError(poles, delay, weights[: forced.shape[1]]), columns @ weights - y

    starts = [np.array([-first, second, 0][:order]) for first, second in [(1.5, 1.5), (3, 1), (7, 3)]]
    found = (least_squares(lambda r: solved(r)[1], start, max_nfev=30) for start in starts)
    return solved(min(found, key=lambda result: result.cost).x)[0]


def best_errors(data: kgfl.Trajectories, tests: Sequence[kgfl.Trajectories]) -> list[list[float]]:
    """The RMSE of each test's outputs. The order and the delay are picked afterwards, by that test.

    A test at another sample rate is interpolated to the rate of the fit.
    """
    errors: list[list[float]] = [[] for _ in tests]
    for k, y in enumerate(data.y.T):
        rows = slice(MOST_ROWS)
        models = [fit(y[rows], np.nan_to_num(data.u[rows]), *setting) for setting in product(ORDERS, DELAYS)]
        for found, test in zip(errors, tests, strict=True):
            places = np.arange(0, len(test) - 1, 1 / round(test.dt / data.dt))
            signals = np.interp(places, np.arange(len(test)), test.y[:, k]), test.u[places.astype(int)]
            clipping = test.clipped.get(test.output_names[k], (-np.inf, np.inf))
            found.append(min(model.rmse(*signals, clipping) for model in models))
    return errors
