"""The default fit on public logs from hardware, against published values."""

import numpy as np
import pytest
from scipy.signal import butter, filtfilt

import kgfl_torch as kgfl


@pytest.mark.parametrize(
    ("name", "delay"), [("disk-measurement-dataset-1.npz", 0), ("training-val-test-data.csv", 1)]
)
def test_unbalanced_disk(measured, name, delay):
    model = kgfl.fit(kgfl.read(measured / "unbalanced_disk" / name, outputs="th", inputs="u", dt=0.025))
    angles = np.array([0.5, 1.0, 1.5])
    forward, backward = (model.zeta(np.c_[sign * angles, 0 * angles])[:, 0] for sign in (1, -1))
    assert model.relative_degree == (2,)
    assert model.eta([0, 0]).item() == pytest.approx(27, rel=0.1)
    np.testing.assert_allclose((backward - forward) / 2 / np.sin(angles), 129, rtol=0.1)
    assert model.diagnosis.delay == pytest.approx(delay, abs=0.25)


def test_emps(measured):
    train, test = (
        kgfl.read(measured / "emps" / name, time="t", outputs="qm", inputs="vir")
        for name in ("DATA_EMPS.mat", "DATA_EMPS_PULSES.mat")
    )
    model = kgfl.fit(train)
    assert 35.1507 / model.eta(model.operating_point).item() == pytest.approx(95.11, rel=0.02)
    position = filtfilt(*butter(4, 100, fs=1000), test.y[:, 0])
    velocity = np.gradient(position, 1e-3)
    x = np.c_[position, velocity]
    needed = (np.gradient(velocity, 1e-3) - model.zeta(x)[:, 0]) / model.eta(x)[:, 0, 0]
    error = filtfilt(*butter(4, 40, fs=1000), needed - test.u[:, 0])
    assert np.linalg.norm(error[50:-50]) < 0.065 * np.linalg.norm(test.u[50:-50])


def test_silverbox(measured):
    log = kgfl.read(measured / "silverbox" / "SNLS80mV.mat", outputs="V2", inputs="V1", dt=1 / 610.35)
    train, multisine, arrow = (
        kgfl.Trajectories(u=log.u[rows], y=log.y[rows], dt=log.dt)
        for rows in (slice(40650, 105712), slice(105712, 127400), slice(100, 40575))
    )
    model = kgfl.fit(train)
    assert model.diagnosis.hold == "smooth"
    assert kgfl.validate(model, multisine).rmse["y1"] <= 0.35e-3
    assert kgfl.validate(model, arrow).rmse["y1"] <= 0.5e-3


def test_cascaded_tanks(measured):
    path = measured / "cascaded_tanks" / "dataBenchmark.csv"
    with pytest.warns(kgfl.KGFLWarning, match="clipped at 10"):
        data, test = (
            kgfl.read(path, inputs=f"u{part}", outputs=f"y{part}", dt=4.0) for part in ("Est", "Val")
        )
    model = kgfl.fit(data)
    assert model.relative_degree == (2,)
    assert kgfl.validate(model, test).rmse["yEst"] < 0.59  # the best linear output-error model's
