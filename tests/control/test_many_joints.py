"""A model of rigid bodies, saved, exported and run in a loop."""

import numpy as np
import pytest

import kgfl_torch as kgfl

SETPOINT = [0.6, -0.5, 0.4]


@pytest.mark.parametrize("logged", [6, 3], ids=["states", "positions"])
def test_the_compiled_law_brings_an_arm_to_its_set_point(
    planar_arm, arm_model, compiled, run_loop, tmp_path, logged
):
    x, u = planar_arm.log
    model = arm_model if logged == 6 else kgfl.fit(kgfl.Trajectories(y=x[..., :3], u=u, dt=0.01))
    model.save(tmp_path / "arm.safetensors")
    setpoint = np.pad(SETPOINT, (0, logged - 3))
    python = model.controller(bandwidth=6.0, setpoint=setpoint)
    c = compiled(kgfl.load(tmp_path / "arm.safetensors").controller(bandwidth=6.0, setpoint=setpoint))

    def control(x, t):
        u = c(x[:logged])
        np.testing.assert_allclose(u, python(x[:logged]), rtol=1e-9, atol=1e-9)
        return u

    states, _ = run_loop(lambda x, u: planar_arm.rate(*x, *u)[:, 0], control, np.zeros(6), 250)
    np.testing.assert_allclose(states[-1], [*SETPOINT, 0, 0, 0], atol=2e-3)
