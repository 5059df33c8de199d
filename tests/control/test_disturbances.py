"""Measured disturbances, from the log to the exported code."""

import numpy as np
import pytest
import sympy
import torch

import kgfl_torch as kgfl

DT, DELAY = 0.02, 3


def hoist(x, u, d):
    """A load d[0] acts beside the motor. The base moves at the speed d[1], which no input cancels at once."""
    return x[1] + 0.5 * d[1], -4 * np.sin(x[0]) - x[1] + 2 * u[0] + (1 + 0.5 * x[0]) * d[0]


@pytest.fixture(scope="module")
def loop(run_loop):
    def run(control, d, rate=hoist):
        """Only the input is late."""
        x, u = [np.zeros(2)], [np.zeros(1)] * DELAY
        for k, level in enumerate(d):
            u.append(control(x[-1], level, k))
            x.append(run_loop(lambda x, d: rate(x, u[-1 - DELAY], d), lambda *_: level, x[-1], 1, DT)[0][1])  # noqa: B023
        return np.array(x[:-1]), np.array(u[DELAY:])

    return run


@pytest.fixture(scope="module")
def log(loop):
    def record(seed, rate=hoist, samples=2400):
        generator = np.random.default_rng(seed)
        levels, d = (generator.uniform(-1, 1, (samples // n, k)).repeat(n, 0) for n, k in [(15, 1), (24, 2)])
        return *loop(lambda x, d, k: 1.5 * levels[k], d, rate), d

    return record


@pytest.fixture(scope="module")
def model(log):
    x, u, d = log(0)
    return kgfl.fit(kgfl.Trajectories(x, u, y=x[:, 0], d=d, dt=DT, disturbance_names=["load", "base"]))


def test_the_fit_finds_the_law_and_delays_only_the_input(model):
    assert (model.relative_degree, model.delay, model.diagnosis.warnings) == ((2,), DELAY, [])
    x, u, d = [0.4, -0.3], [0.7], [0.5, -0.8]
    assert model.eta(x) == pytest.approx(np.array([[2]]), rel=2e-3)
    assert model.zeta(x, d) == pytest.approx([hoist(x, [0], d)[1]], abs=5e-3)
    assert model.derivative(x, u, d) == pytest.approx(hoist(x, u, d), abs=5e-3)
    assert model.bands(x).eta.shape == (2, 1, 1)
    assert float(kgfl.equations(model).zeta[0].diff(sympy.Symbol("load")).subs("x1", 0.4)) == pytest.approx(
        1.2, abs=0.01
    )


@pytest.mark.parametrize("horizon", [None, 10])
def test_validation_takes_the_logged_disturbance(model, log, horizon):
    x, u, d = log(1, samples=1200)
    assert max(kgfl.validate(model, kgfl.Trajectories(x, u, d=d, dt=DT), horizon).relative.values()) < 0.01
    with pytest.raises(kgfl.KGFLError, match=r"needs the disturbances \['load', 'base'\]"):
        kgfl.validate(model, kgfl.Trajectories(x, u, dt=DT))


def test_feedforward_through_the_saved_model_and_c(model, loop, compiled, tmp_path):
    model.save(tmp_path / "model.safetensors")
    controller = kgfl.load(tmp_path / "model.safetensors").controller(bandwidth=3, setpoint=[0.3])
    d, in_c = 0.8 * np.sin(DT * np.arange(600)[:, None] * [1.0, 0.4]), compiled(controller)
    x, u = loop(lambda x, d, k: in_c(x, d=d), d)
    assert loop(lambda x, d, k: controller(x, d=d), d)[1] == pytest.approx(u, abs=1e-9)
    controller.reset()
    on_tensors = [controller(torch.tensor(x[k]), d=torch.tensor(d[k])).numpy() for k in range(8)]
    assert np.array(on_tensors) == pytest.approx(u[:8], abs=1e-9)
    controller.reset()
    blind = loop(lambda x, d, k: controller(x, d=[0, 0]), d)[0]
    assert np.std(x[200:, 0]) < np.std(blind[200:, 0]) / 8


def test_without_an_integral_a_steady_disturbance_leaves_no_offset(model, loop):
    controller = model.controller(poles=[-3, -3], setpoint=[0.3])
    x, _ = loop(lambda x, d, k: controller(x, d=d), np.tile([0.6, -0.9], (300, 1)))
    assert x[-1] == pytest.approx([0.3, 0.45], abs=2e-3)


def test_onnx_and_the_block_take_the_disturbance(model, tmp_path):
    runtime, _ = pytest.importorskip("onnxruntime"), pytest.importorskip("control")
    controller, (x, d) = model.controller(poles=[-3, -3]), np.random.default_rng(0).uniform(-1, 1, (2, 50, 2))
    (path,) = controller.export(tmp_path / "law.onnx")
    u = controller(x, d=d)
    assert runtime.InferenceSession(path).run(["u"], {"x": x, "d": d})[0] == pytest.approx(u, abs=1e-9)
    assert controller.block().output(0, [], [*x[0], *d[0]]) == pytest.approx(u[0])


def test_a_missing_or_wrong_disturbance_is_named(model, pendulum):
    controller = model.controller(bandwidth=3)
    for d, message in [(None, "needs the measured load, base"), (1.0, "for load, base")]:
        with pytest.raises(kgfl.KGFLError, match=message):
            controller([0.0, 0.0], d=d)
    with pytest.warns(kgfl.KGFLWarning, match="NaN"):
        assert np.isnan(controller([0.0, 0.0], d=[np.nan, 0])).all()
    with pytest.raises(kgfl.KGFLError, match="no measured disturbances"):
        pendulum.controller(poles=[-1, -1])([0.0, 0.0], d=1.0)
    rehearsal = kgfl.rehearse(controller, start=[0.2, 0.0], runs=1)
    assert abs(rehearsal.y[0, -1, 0]) < 1e-3


def test_from_a_noisy_output_alone_beside_an_input_that_acts_through_a_curve(log, loop, compiled):
    def windy(x, u, d):
        return x[1], -4 * np.sin(x[0]) - x[1] + u[0] + 0.7 * u[0] * abs(u[0]) + 1.5 * d[0]

    x, u, d = log(0, windy)
    y = x[:, 0] + 1e-3 * np.random.default_rng(2).normal(size=len(x))
    controller = kgfl.fit(kgfl.Trajectories(y=y, u=u, d=d[:, 0], dt=DT)).controller(bandwidth=3)
    d, in_c = 0.9 * np.sin(DT * np.arange(500))[:, None], compiled(controller)
    x, u = loop(lambda x, d, k: in_c(x[:1], d=d), d, windy)
    assert loop(lambda x, d, k: controller(x[0], d=d[0]), d, windy)[1] == pytest.approx(u, abs=1e-9)
    controller.reset()
    blind = loop(lambda x, d, k: controller(x[0], d=0.0), d, windy)[0]
    assert np.std(x[150:, 0]) < np.std(blind[150:, 0]) / 4
