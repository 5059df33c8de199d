"""The warnings of a new controller, against what its loop really does."""

import warnings

import numpy as np
import torch
from scipy import signal

import kgfl_torch as kgfl


class Linear:
    """A plant with unit gain and these poles, sampled exactly. Its state is [y, y', ...]."""

    def __init__(self, poles, dt, delay=0):
        n, coefficients = len(poles), np.poly(poles).real
        A, B = np.vstack([np.eye(n)[1:], -coefficients[:0:-1]]), coefficients[-1] * np.eye(n)[:, -1:]
        self.A, self.B, *_ = signal.cont2discrete((A, B, np.eye(n), 0 * B), dt)
        self.dt, self.delay = dt, delay

    def run(self, law, start, steps):
        x, u = [np.array(start, float)], [0.0] * self.delay
        for k in range(steps):
            u.append(float(np.ravel(law(k, x[-1]))[0]))
            x.append(self.A @ x[-1] + self.B[:, 0] * u[k])
        return np.array(x), np.array(u[self.delay :])

    def fit(self, noise=0.0, outputs_only=False):
        generator = np.random.default_rng(0)
        levels = generator.uniform(-1, 1, 400).repeat(10)
        x, u = self.run(lambda k, x: levels[k], np.zeros(len(self.A)), len(levels))
        x = x + noise * x.std(0) * generator.normal(size=x.shape)
        return kgfl.fit(kgfl.Trajectories(u=u, dt=self.dt, **{"y": x[:, :1]} if outputs_only else {"x": x}))


def made(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return model.controller(**options), " ".join(str(warning.message) for warning in caught)


def test_a_delay_is_flagged_when_it_breaks_the_loop():
    plant = Linear([-0.5 + 4j, -0.5 - 4j], 0.01, delay=8)
    model = plant.fit()
    for pole, settles in [(-3, True), (-9, False)]:
        controller, said = made(model, poles=[pole] * 3, integral=True)
        x, _ = plant.run(lambda k, x, controller=controller: controller(x), [0.3, 0], 800)
        assert (np.abs(x[-100:, 0]).max() < 1e-2) == settles
        assert ("s late" in said) != settles


def test_poles_far_slower_than_the_plant_are_flagged():
    model = Linear([-30 + 95j, -30 - 95j], 0.002).fit(noise=0.01)
    assert "Choose faster poles" in made(model, poles=[-1 + 1j, -1 - 1j])[1]
    assert made(model, poles=[-70 + 70j, -70 - 70j], dt=0.002)[1] == ""


def test_the_default_observer_respects_the_noise_of_the_log():
    plant = Linear([-1.2 + 6.6j, -1.2 - 6.6j, -0.3 + 1.5j, -0.3 - 1.5j], 0.02)
    model = plant.fit(noise=0.003, outputs_only=True)
    controller, _ = made(model, poles=[-3] * 4, observer=True, setpoint=[0.3], limits=(-3, 3))
    noise = model.diagnosis.sensor_noise[0] * np.random.default_rng(1).normal(size=800)
    x, u = plant.run(lambda k, x: controller(x[0] + noise[k]), np.zeros(4), 800)
    assert np.abs(x[-200:, 0] - 0.3).max() < 0.03
    assert u[-200:].std() < 0.3


def test_a_model_made_in_inference_mode_still_has_gradients():
    with torch.inference_mode():
        controller = Linear([-1, -2], 0.02).fit().controller(poles=[-2, -3])
    x = torch.ones(2, dtype=torch.float64, requires_grad=True)
    controller(x).backward()
    np.testing.assert_allclose(x.grad, [-2, -1], rtol=1e-2)
