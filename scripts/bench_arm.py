"""Arms of many joints in MuJoCo, each learned from one closed-loop log. Needs the `sim` extra.

The learned law, a linear one from the same log, and computed torque with MuJoCo's own model all get the same
gains, and track the same fast sine.
"""

import importlib.util
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from reporting import Report, timed
from scipy.signal import savgol_filter

import kgfl_torch as kgfl
from kgfl_torch.errors import require
from kgfl_torch.experiments.tables import Row

DT, SAMPLES, SEED = 0.004, 30_000, 0
POLE = -10.0
ANGLE_NOISE, SPEED_NOISE = 2e-4, 0.02  # rad and rad/s
DITHER, DITHER_HOLD = 10.0, 5  # rad/s^2 at the home pose, and samples

# (x, reference) -> u, with x = [q, q'] and reference = [q1, q1', q1'', q2, ...].
Law = Callable[[np.ndarray, np.ndarray], np.ndarray]
# (x, wanted accelerations) -> u
InverseDynamics = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Link(NamedTuple):
    axis: str
    tip: str  # where the next joint sits, in m
    mass: float
    joint: str = 'damping="0.2" armature="0.02"'


ARMS = {
    "six joints": [
        Link("0 0 1", "0 0 0.3", 4.0),
        Link("0 1 0", "0 0 0.4", 3.0),
        Link("0 1 0", "0.35 0 0", 2.0),
        Link("1 0 0", "0.1 0 0", 1.0),
        Link("0 1 0", "0.1 0 0", 0.7),
        Link("1 0 0", "0.08 0.04 0", 0.5),
    ],
    # Skewed axes, a slide, a spring and dry friction.
    "seven joints": [
        Link("0.2 0 1", "0.1 0 0.25", 6.0, 'damping="1" armature="0.3" frictionloss="0.5"'),
        Link("1 0.3 0", "0 0.15 0.35", 4.5, 'damping="1" armature="0.3" stiffness="4"'),
        Link("0 0.4 1", "0.08 0.1 0.2", 3.0, 'damping="0.5" armature="0.1" frictionloss="0.2"'),
        Link("1 0 0.2", "0 0.3 0.05", 2.5, 'damping="0.5" armature="0.1"'),
        Link("0 1 0", "0.03 0.1 0", 1.2, 'type="slide" damping="3" armature="0.5"'),
        Link("0 0.2 1", "0.1 0.05 0", 0.9, 'damping="0.1" armature="0.05"'),
        Link("1 1 0", "0 0.05 0.12", 1.5, 'damping="0.1" armature="0.05"'),
    ],
}


class Arm:
    def __init__(self, links: list[Link]) -> None:
        self.mujoco, self.joints = require("mujoco", extra="sim"), len(links)
        bases = ["0 0 0", *(link.tip for link in links)]
        bodies = "".join(
            f'<body pos="{bases[k]}"><joint name="j{k}" axis="{link.axis}" {link.joint}/>'
            f'<geom type="capsule" size="0.04" fromto="0 0 0 {link.tip}" mass="{link.mass}"/>'
            for k, link in enumerate(links)
        )
        motors = "".join(f'<motor joint="j{k}"/>' for k in range(self.joints))
        self.model = self.mujoco.MjModel.from_xml_string(
            f'<mujoco><option timestep="{DT}" integrator="RK4"><flag contact="disable"/></option>'
            f"<worldbody>{bodies}{'</body>' * self.joints}</worldbody><actuator>{motors}</actuator></mujoco>"
        )
        self.data = self.mujoco.MjData(self.model)

    def step(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        (self.data.qpos, self.data.qvel), self.data.ctrl = np.split(x, 2), u
        self.mujoco.mj_step(self.model, self.data)
        return np.concatenate([self.data.qpos, self.data.qvel])

    def inverse_dynamics(self, x: np.ndarray, acceleration: np.ndarray) -> np.ndarray:
        (self.data.qpos, self.data.qvel), self.data.qacc = np.split(x, 2), acceleration
        self.mujoco.mj_inverse(self.model, self.data)
        return self.data.qfrc_inverse.copy()


def collect(arm: Arm, samples: int, seed: int, swing: float = 1.3) -> tuple[np.ndarray, np.ndarray]:
    """A PD loop on the noisy readings follows three slow sines in each joint, with dither on its torques."""
    rng, m = np.random.default_rng(seed), arm.joints
    speeds = rng.uniform([[0.3], [1], [2]], [[1], [2], [3.5]], (3, m))
    phases = DT * np.arange(samples)[:, None, None] * speeds + rng.uniform(0, 2 * np.pi, (3, m))
    targets = swing * np.hstack([np.sin(phases).mean(1), (speeds * np.cos(phases)).mean(1)])
    weight = arm.inverse_dynamics(np.zeros(2 * m), np.zeros(m))
    inertia = np.array([arm.inverse_dynamics(np.zeros(2 * m), unit) - weight for unit in np.eye(m)])
    gain, lightest = np.hstack([150 * inertia, 20 * inertia]), 1 / np.linalg.inv(inertia).diagonal()
    dither = DITHER * lightest * rng.normal(size=(samples // DITHER_HOLD + 1, m)).repeat(DITHER_HOLD, 0)
    x, u = (
        rng.normal(size=(samples, 2 * m)) * np.repeat([ANGLE_NOISE, SPEED_NOISE], m),
        np.empty((samples, m)),
    )
    state = targets[0]
    for k in range(samples):
        x[k] += state
        u[k] = weight + gain @ (targets[k] - x[k]) + dither[k]
        state = arm.step(state, u[k])
    return x, u


def linear_inverse(x: np.ndarray, u: np.ndarray) -> InverseDynamics:
    """Fit u = M q'' + A x + c by least squares, on smoothed signals."""
    m = u.shape[1]
    signals = np.hstack(
        [np.diff(x[:, m:], axis=0) / DT, (x[1:] + x[:-1]) / 2, np.ones((len(x) - 1, 1)), u[:-1]]
    )
    regressors, torques = np.hsplit(savgol_filter(signals, 21, 2, axis=0), [-m])
    weights = np.linalg.lstsq(regressors, torques)[0]
    return lambda x, acceleration: np.r_[acceleration, x, 1] @ weights


def with_feedback(inverse: InverseDynamics) -> Law:
    def law(x: np.ndarray, reference: np.ndarray) -> np.ndarray:
        (q, speed), wanted = np.split(x, 2), reference.reshape(-1, 3).T
        return inverse(x, wanted[2] - 2 * POLE * (wanted[1] - speed) + POLE**2 * (wanted[0] - q))

    return law


def tracking_rms(arm: Arm, law: Law, seconds: float = 6.0) -> float:
    """The RMS joint error on swings of 0.7 rad, at 2.5 to 4 rad/s. A loop that diverges scores infinity."""
    speeds = np.linspace(2.5, 4, arm.joints)
    phases = np.arange(0, seconds, DT)[:, None] * speeds + np.arange(arm.joints)
    references = 0.7 * np.dstack([np.sin(phases), speeds * np.cos(phases), -(speeds**2) * np.sin(phases)])
    x, errors = references[0, :, :2].T.ravel(), []
    for reference in references:
        errors.append(x[: arm.joints] - reference[:, 0])
        if not abs(errors[-1]).max() < np.pi:
            return np.inf
        x = arm.step(x, law(x, reference.ravel()))
    return float(np.sqrt(np.mean(np.square(errors))))


def learned_from_states(x: np.ndarray, u: np.ndarray) -> tuple[Law, float]:
    """The law, and the CPU seconds of its fit."""
    data = kgfl.Trajectories(x=x, y=x[:, : u.shape[1]], u=u, dt=DT)
    model, seconds = timed(lambda: kgfl.fit(data))
    return model.controller([[POLE, POLE]] * u.shape[1], dt=DT), seconds


def learned_from_positions(x: np.ndarray, u: np.ndarray) -> tuple[Law, float]:
    """From encoder counts and motor currents, each in an order of its own."""
    m, rng = u.shape[1], np.random.default_rng(0)
    sensors, motors = rng.permutation(m), rng.permutation(m)
    counts, amperes = rng.uniform(500, 5000, m), rng.uniform(0.1, 3, m) * rng.choice([-1, 1], m)
    data = kgfl.Trajectories(y=x[:, sensors] * counts, u=u[:, motors] * amperes, dt=DT)
    model, seconds = timed(lambda: kgfl.fit(data))
    controller = model.controller([[POLE, POLE]] * m, dt=DT)

    def law(x: np.ndarray, reference: np.ndarray) -> np.ndarray:
        by_joint = x.reshape(2, m).T, reference.reshape(m, 3)
        currents = controller(*((rows[sensors] * counts[:, None]).ravel() for rows in by_joint))
        return (currents / amperes)[np.argsort(motors)]

    return law, seconds


def study(name: str, links: list[Link], samples: int) -> list[Row]:
    arm = Arm(links)
    x, u = collect(arm, samples, SEED)
    laws = {
        "Computed torque, true model": (with_feedback(arm.inverse_dynamics), None),
        "Learned, from states": learned_from_states(x, u),
        "Learned, from positions alone": learned_from_positions(x, u),
        "Linear": timed(lambda: with_feedback(linear_inverse(x, u))),
    }
    errors = [tracking_rms(arm, law) for law, _ in laws.values()]
    return [
        {"arm": name, "controller": label, "RMS": error, "ratio": error / errors[0], "fit (s)": seconds}
        for (label, (_, seconds)), error in zip(laws.items(), errors, strict=True)
    ]


def main() -> None:
    if not importlib.util.find_spec("mujoco"):
        print("Skipped: this benchmark needs MuJoCo, which comes with the `sim` extra.")
        return
    report = Report("arm", __doc__)
    arms, samples = ({"three joints": ARMS["six joints"][:3]}, 4000) if report.quick else (ARMS, SAMPLES)
    rows = [row for name, links in arms.items() for row in study(name, links, samples)]
    report.keep("arm", rows)
    report.table("The error in tracking a fast sine, and its ratio to that with the true model", rows)


if __name__ == "__main__":
    main()
