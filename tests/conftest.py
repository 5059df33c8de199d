import os
from pathlib import Path

import numpy as np
import pytest

import kgfl_torch as kgfl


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


class PlanarArm:
    """Three links that hang in a plane, with a point mass at the end of each."""

    lengths, masses = np.array([0.5, 0.4, 0.3]), np.array([2.0, 1.5, 1.0])
    box, input_std = ([-1, -1, -1, -2, -2, -2], [1, 1, 1, 2, 2, 2]), (6.0, 3.0, 1.0)

    def __init__(self, record):
        x, u = record(self.rate, *self.box, runs=30, std=self.input_std, hold=5)
        self.log = x + np.random.default_rng(0).normal(size=x.shape) * np.repeat([1e-4, 1e-2], 3), u

    def law(self, x):
        """zeta and eta of the joints' angles, by way of the links' angles from the vertical."""
        sums, carried = np.tri(3), self.masses[::-1].cumsum()[::-1]
        angles, rates = x[:, :3] @ sums.T, x[:, 3:] @ sums.T
        coupling = np.minimum.outer(carried, carried) * np.outer(self.lengths, self.lengths)
        between = angles[:, :, None] - angles[:, None]
        eta = np.linalg.inv(sums.T @ (coupling * np.cos(between)) @ sums + 0.05 * np.eye(3))
        swing = (coupling * np.sin(between) * rates[:, None] ** 2).sum(2)
        torques = (swing + 9.81 * carried * self.lengths * np.sin(angles)) @ sums + 0.2 * x[:, 3:]
        return -(eta @ torques[..., None])[..., 0], eta

    def rate(self, *signals):
        x, u = np.split(np.column_stack(signals), [6], axis=1)
        zeta, eta = self.law(x)
        return np.vstack([x[:, 3:].T, (zeta + (eta @ u[..., None])[..., 0]).T])


@pytest.fixture(scope="session")
def planar_arm(record):
    return PlanarArm(record)


@pytest.fixture(scope="session")
def arm_model(planar_arm):
    x, u = planar_arm.log
    return kgfl.fit(kgfl.Trajectories(x=x, u=u, dt=0.01))
