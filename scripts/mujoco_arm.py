"""Track a fast reference with a two-link arm in MuJoCo, under gravity. Needs the `sim` extra.

The learned law, a linear controller identified from the same data, and computed torque with MuJoCo's own
model all get the same gains and the same reference.
"""

from collections.abc import Callable

import numpy as np

import kgfl_torch as kgfl
from kgfl_torch.errors import require

mujoco = require("mujoco", extra="sim")

DT = 0.005
POLES = [[-10, -10], [-10, -10]]
ARM = f"""
<mujoco>
  <option timestep="{DT}" integrator="RK4"><flag contact="disable"/></option>
  <default><joint axis="0 1 0" damping="0.05" armature="0.05"/><geom type="capsule" size="0.03"/></default>
  <worldbody>
    <body>
      <joint name="shoulder"/><geom fromto="0 0 0 0 0 -0.5" mass="2"/>
      <body pos="0 0 -0.5"><joint name="elbow"/><geom fromto="0 0 0 0 0 -0.4" mass="1"/></body>
    </body>
  </worldbody>
  <actuator><motor joint="shoulder"/><motor joint="elbow"/></actuator>
</mujoco>
"""

# (x, reference) -> u, with x = [q1, q2, q1', q2'] and reference = [q1, q1', q1'', q2, q2', q2''].
Law = Callable[[np.ndarray, np.ndarray], np.ndarray]
# (x, wanted accelerations) -> u
InverseDynamics = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Arm:
    def __init__(self) -> None:
        self.model = mujoco.MjModel.from_xml_string(ARM)
        self.data = mujoco.MjData(self.model)

    def step(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        self.data.qpos, self.data.qvel, self.data.ctrl = x[:2], x[2:], u
        mujoco.mj_step(self.model, self.data)
        return np.concatenate([self.data.qpos, self.data.qvel])

    def inverse_dynamics(self, x: np.ndarray, acceleration: np.ndarray) -> np.ndarray:
        self.data.qpos, self.data.qvel, self.data.qacc = x[:2], x[2:], acceleration
        mujoco.mj_inverse(self.model, self.data)
        return self.data.qfrc_inverse.copy()


def collect(arm: Arm, seed: int, runs: int = 1000, steps: int = 10) -> tuple[np.ndarray, np.ndarray]:
    """Bursts of random torque, from random states in the workspace."""
    rng = np.random.default_rng(seed)
    x, u = np.empty((runs, steps + 1, 4)), rng.normal(0, [10, 3], (runs, steps, 2))
    x[:, 0] = rng.uniform(-1, 1, (runs, 4)) * [1.3, 1.3, 5, 6]
    for run, k in np.ndindex(runs, steps):
        x[run, k + 1] = arm.step(x[run, k], u[run, k])
    return x, u


def linear_inverse(x: np.ndarray, u: np.ndarray) -> InverseDynamics:
    """Fit q'' = A x + B u + c by least squares, and solve it for u."""
    middles, accelerations = (x[:, 1:] + x[:, :-1]) / 2, np.diff(x[..., 2:], axis=1) / DT
    regressors = np.dstack([middles, u, np.ones_like(u[..., :1])]).reshape(-1, 7)
    A, B, c = np.hsplit(np.linalg.lstsq(regressors, accelerations.reshape(-1, 2))[0].T, [4, 6])
    return lambda x, acceleration: np.linalg.solve(B, acceleration - A @ x - c[:, 0])


def with_feedback(inverse: InverseDynamics, gain: np.ndarray) -> Law:
    def law(x: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return inverse(x, reference[[2, 5]] - gain @ (x[[0, 2, 1, 3]] - reference[[0, 1, 3, 4]]))

    return law


def tracking_rms(arm: Arm, law: Law, seconds: float = 6.0) -> float:
    """The RMS joint error on swings of 1 rad, at 4 rad/s in the shoulder and 5 rad/s in the elbow."""
    speeds = np.array([4.0, 5.0])
    phases = np.arange(0, seconds, DT)[:, None] * speeds
    references = np.dstack([np.sin(phases), speeds * np.cos(phases), -(speeds**2) * np.sin(phases)])
    x, errors = references[0, :, :2].T.ravel(), []
    for reference in references:
        errors.append(x[:2] - reference[:, 0])
        x = arm.step(x, law(x, reference.ravel()))
    return float(np.sqrt(np.mean(np.square(errors))))


def main(seed: int = 0) -> dict[str, float]:
    arm = Arm()
    x, u = collect(arm, seed)
    model = kgfl.fit(kgfl.Trajectories(x=x, y=x[..., :2], u=u, dt=DT))
    controller = model.controller(POLES, dt=DT)
    laws = {
        "learned": controller,
        "linear": with_feedback(linear_inverse(x, u), controller.gain),
        "computed torque": with_feedback(arm.inverse_dynamics, controller.gain),
    }
    errors = {name: tracking_rms(arm, law) for name, law in laws.items()}

    print(model.diagnosis, "\ncontroller        tracking RMS (rad)", sep="\n")
    for name, error in errors.items():
        print(f"{name:17} {error:18.4f}")
    return errors


if __name__ == "__main__":
    main()
