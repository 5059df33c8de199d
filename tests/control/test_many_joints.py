"""A model of rigid bodies, saved, exported and run in a loop."""

import numpy as np
import pytest

import kgfl_torch as kgfl

SETPOINT = [0.6, -0.5, 0.4]


@pytest.fixture(scope="module")
def from_positions(planar_arm):
    """With an input that acts two samples late."""
    x, u = planar_arm.log
    return kgfl.fit(kgfl.Trajectories(y=x[:, :-3, :3], u=u[:, 2:-1], dt=0.01))


def test_positions_alone_give_the_law_and_the_delay(planar_arm, from_positions):
    model, x = from_positions, planar_arm.log[0][:, 50]
    assert (model.hold, model.delay) == ("held", 2)
    for found, true in zip((model.zeta, model.eta), planar_arm.law(x), strict=True):
        assert np.linalg.norm(found(x[:, [0, 3, 1, 4, 2, 5]]) - true) < 0.02 * np.linalg.norm(true)


@pytest.mark.parametrize(("fitted", "logged", "delay"), [("arm_model", 6, 0), ("from_positions", 3, 2)])
def test_the_compiled_law_brings_an_arm_to_its_set_point(
    request, planar_arm, compiled, run_loop, tmp_path, fitted, logged, delay
):
    model = request.getfixturevalue(fitted)
    model.save(tmp_path / "arm.safetensors")
    setpoint = np.pad(SETPOINT, (0, logged - 3))
    python = model.controller(bandwidth=6.0, setpoint=setpoint)
    c = compiled(kgfl.load(tmp_path / "arm.safetensors").controller(bandwidth=6.0, setpoint=setpoint))

    def control(x, t):
        u = c(x[:logged])
        np.testing.assert_allclose(u, python(x[:logged]), rtol=1e-9, atol=1e-9)
        return u

    states, _ = run_loop(lambda x, u: planar_arm.rate(*x, *u)[:, 0], control, np.zeros(6), 250, delay=delay)
    np.testing.assert_allclose(states[-1], [*SETPOINT, 0, 0, 0], atol=2e-3)
