import os
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(scope="session")
def measured():
    """The folder of public logs measured on hardware."""
    if not os.environ.get("KGFL_DATA"):
        pytest.skip("set KGFL_DATA to the folder of measured logs")
    return Path(os.environ["KGFL_DATA"])


def runge_kutta(rate, x, u, dt, substeps=4):
    for _ in range(substeps):
        h = dt / substeps
        a = rate(x, u)
        b = rate(x + h / 2 * a, u)
        c = rate(x + h / 2 * b, u)
        x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c, u))
    return x


@pytest.fixture(scope="session")
def record():
    """Logs x (runs, steps + 1, n) and u of `rate(*x, *u)`, simulated without any of the package's code."""

    def record(rate, low, high, runs=40, steps=100, std=2.0, *, dt=0.01, hold=1, feedback=None, seed=0):
        generator = np.random.default_rng(seed)
        draws = generator.normal(size=(runs, steps // hold + 1, np.size(std))) * std
        u = draws.repeat(hold, axis=1)[:, :steps]
        x = [generator.uniform(low, high, (runs, len(low)))]
        for k in range(steps):
            if feedback:
                u[:, k, 0] += feedback(*x[-1].T)
            x.append(runge_kutta(lambda x, u: np.stack(rate(*x.T, *u.T), axis=1), x[-1], u[:, k], dt))
        return np.stack(x, axis=1), u

    return record


@pytest.fixture(scope="session")
def pendulum():
    return lambda angle, speed, u: (speed, -9.8 * np.sin(angle) - 0.3 * speed + 2 * u)


@pytest.fixture(scope="session")
def swings(record, pendulum):
    """A clean log of that pendulum."""
    return record(pendulum, [-2.5, -3], [2.5, 3], std=3.0)
