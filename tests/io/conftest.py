import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import odeint

from kgfl_torch.errors import KGFLWarning
from kgfl_torch.io import read


@pytest.fixture(scope="session")
def rig():
    """A pendulum with a gain of 2, integrated by SciPy: its log at 100 Hz, and its state at any time."""
    fine = 0.001 * np.arange(12_000)
    levels = np.random.default_rng(0).uniform(-2, 2, 60).round(3)

    def rate(x, _, u):
        return x[1], -9.81 * np.sin(x[0]) - 0.5 * x[1] + 2 * u

    path = [np.array([[0.2, 0.0]])]
    for u in levels:
        path.append(odeint(rate, path[-1][-1], fine[:201], args=(u,), rtol=1e-10, atol=1e-12)[1:])
    x = np.vstack(path)[:-1]
    log = pd.DataFrame(
        {"time": fine[::10].round(2), "pos": x[::10, 0], "vel": x[::10, 1], "u": levels.repeat(20)}
    )
    return SimpleNamespace(log=log.round(7), at=lambda t: np.c_[[np.interp(t, fine, c) for c in x.T]].T)


@pytest.fixture(scope="session")
def quietly():
    """`read`, for tests that look at the notes themselves."""

    def quietly(path, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KGFLWarning)
            return read(path, **{"states": ["pos", "vel"], "inputs": "u"} | options)

    return quietly


@pytest.fixture(scope="session")
def assert_is_the_log(rig):
    def check(data, every=1, tolerance=1e-9):
        expected = rig.log[::every]
        np.testing.assert_allclose(data.x, expected[["pos", "vel"]], atol=tolerance, rtol=0)
        np.testing.assert_allclose(data.u[:-1, 0], expected.u[:-1], atol=tolerance, rtol=0)
        assert data.dt == pytest.approx(0.01 * every, rel=1e-4) and data.t is None and len(data.starts) == 1

    return check
