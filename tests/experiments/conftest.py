import sys

import numpy as np
import pytest

from kgfl_torch.plants import WarpedPendulum


@pytest.fixture(scope="session")
def small_log(tmp_path_factory):
    """Overrides for a quick run: a file has no closed loop to simulate."""
    path, data = tmp_path_factory.mktemp("log") / "log.npz", WarpedPendulum().collect(100)
    np.savez(path, x=data.x, u=data.u, run=np.arange(100).repeat(11))
    columns = ["data.states=x", "data.inputs=u", "data.run=run", "data.dt=0.01"]
    return ["data=file", f"data.path={path}", *columns, "hold=held", "delay=0", "window=1"]


@pytest.fixture
def bare_report(monkeypatch):
    """For tests of the fit alone. The figures, linear model and rehearsal take most of a small run."""
    blank = dict.fromkeys(["free_run", "phase_portrait", "trajectories"], np.zeros((1, 1, 3), np.uint8))
    monkeypatch.setattr("kgfl_torch.experiments.figures.draw", lambda outcome: blank)
    monkeypatch.setattr("kgfl_torch.experiments.outcome.linear_yardstick", lambda *_: {})
    monkeypatch.setattr("kgfl_torch.experiments.outcome.Outcome.rehearsal", None)


@pytest.fixture
def loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
