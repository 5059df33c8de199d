"""Fly a figure eight with RotorPy's Hummingbird, on a controller learned from one log. Needs `rotorpy`.

The inputs are the collective thrust and the three body moments, at 100 Hz. The simulator adds the motors' lag
and the aerodynamics. Every controller has the same limits, and the noise of RotorPy's motion capture.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import sympy
from scipy.spatial.transform import Rotation

import kgfl_torch as kgfl
from kgfl_torch.errors import require

multirotor, quadrotor_control, external_mocap, hummingbird = (
    require(f"rotorpy.{module}", extra="rotorpy")
    for module in (
        "vehicles.multirotor",
        "controllers.quadrotor_control",
        "sensors.external_mocap",
        "vehicles.hummingbird_params",
    )
)

DT = 0.01
STATES = ["x", "y", "z", "yaw", "pitch", "roll", "vx", "vy", "vz", "p", "q", "r"]
INPUTS = ["thrust", "roll_moment", "pitch_moment", "yaw_moment"]
LIMITS = np.array([[1.0, -0.5, -0.5, -0.1], [12.0, 0.5, 0.5, 0.1]])  # N, and N m
DITHER, DITHER_HOLD = np.array([2.0, 0.06, 0.06, 0.02]), 15
LOST = 3.0  # metres from the path, at which a flight has failed

Path = Callable[[float], np.ndarray]  # t -> x, y, z and yaw in rows, each with four derivatives
Law = Callable[[float, np.ndarray], np.ndarray]  # (t, measured state) -> u


def from_hover(*formulas: str) -> Path:
    """The path that fades from rest into these motions, within about three seconds."""
    t = sympy.Symbol("t")
    motions = [(1 - sympy.exp(-((t / 2) ** 4))) * sympy.sympify(formula) for formula in formulas]
    return sympy.lambdify(
        t, sympy.Matrix([[each.diff(t, k) for k in range(5)] for each in motions]), cse=True
    )


WANDER = from_hover(
    "1.6*sin(0.9*t) + 0.6*sin(2.3*t)",
    "1.2*sin(1.13*t) + 0.6*sin(2.7*t)",
    "0.5*sin(0.71*t) + 0.3*sin(3.1*t)",
    "0.15*sin(0.53*t)",
)
EIGHT = from_hover("2*sin(1.25*t)", "0.75*sin(2.5*t)", "0", "0")  # up to 3.1 m/s
SETTLED, LANDED = 4.0, 9.0  # seconds: one lap is scored
FLIGHTS = (102, 103, 104)  # seeds of the sensors' noise
BANDWIDTHS = ("auto", 12, 14)
BEST_GAINS = (127.6, 15.8, 264.5, 29.7, 1138.6, 84.3)  # for this very path: see docs/which-plants.md


def fly(law: Law, path: Path, seconds: float, seed: int) -> tuple[np.ndarray, ...]:
    """The distance from the path, the measured state and the input at each sample, until it is lost."""
    np.random.seed(seed)  # RotorPy draws its noise from NumPy's global generator
    vehicle = multirotor.Multirotor(hummingbird.quad_params, control_abstraction="cmd_ctbm")
    mocap, hover = external_mocap.MotionCapture(1 / DT), (vehicle.mass * vehicle.g / 4 / vehicle.k_eta) ** 0.5
    state, rows = vehicle.initial_state | {"rotor_speeds": np.full(4, hover)}, []
    for t in np.arange(0, seconds, DT):
        seen = mocap.measurement(state, with_noise=True)
        x = np.r_[seen["x"], Rotation.from_quat(seen["q"]).as_euler("ZYX"), seen["v"], seen["w"]]
        u, distance = np.clip(law(t, x), *LIMITS), np.linalg.norm(state["x"] - path(t)[:3, 0])
        if not (distance < LOST and np.isfinite(u).all()):
            rows.append((np.inf, x, u))
            break
        rows.append((distance, x, u))
        state = vehicle.step(state, {"cmd_thrust": u[0], "cmd_moment": u[1:]}, DT)
    return tuple(map(np.array, zip(*rows, strict=True)))


def se3(path: Path, gains: Sequence[float] | None = None) -> Law:
    """RotorPy's controller. The gains are P and D: across, upwards and of the attitude."""
    control = quadrotor_control.SE3Control(hummingbird.quad_params)
    if gains is not None:
        across, upwards, (control.kp_att, control.kd_att) = np.reshape(gains, (3, 2))
        control.kp_pos, control.kd_pos = np.transpose([across, across, upwards])

    def law(t: float, x: np.ndarray) -> np.ndarray:
        *position, yaw = path(t)
        state = {"x": x[:3], "q": Rotation.from_euler("ZYX", x[3:6]).as_quat(), "v": x[6:9], "w": x[9:]}
        flat = dict(zip(["x", "x_dot", "x_ddot"], np.transpose(position), strict=False))
        command = control.update(t, state, flat | {"yaw": yaw[0], "yaw_dot": yaw[1]})
        return np.r_[command["cmd_thrust"], command["cmd_moment"]]

    return law


def record(seed: int, seconds: float = 60.0) -> kgfl.Trajectories:
    """One flight under the stock controller, with random steps added to its inputs."""
    pilot, steps = se3(WANDER), np.random.default_rng(seed).uniform(-DITHER, DITHER, (round(seconds / DT), 4))
    _, x, u = fly(lambda t, x: pilot(t, x) + steps[round(t / DT) // DITHER_HOLD], WANDER, seconds, seed)
    names = {"state_names": STATES, "output_names": STATES[:4], "input_names": INPUTS}
    return kgfl.Trajectories(x=x, y=x[:, :4], u=u, dt=DT, **names)


def learned(model: kgfl.Linearization, bandwidth: float | str) -> Law:
    controller = model.controller(bandwidth=bandwidth, observer=True, limits=LIMITS)

    def law(t: float, x: np.ndarray) -> np.ndarray:
        wanted = zip(EIGHT(t + controller.lead), model.relative_degree, strict=True)
        return controller(x, np.concatenate([output[: degree + 1] for output, degree in wanted]))

    return law


def score(law: Law, seed: int) -> tuple[float, float]:
    """The RMS distance from the figure eight, and the RMS change of the moments from sample to sample."""
    distance, _, u = fly(law, EIGHT, LANDED, seed)
    if np.isinf(distance[-1]):
        return np.inf, np.inf
    lap = slice(round(SETTLED / DT), None)
    return np.mean(distance[lap] ** 2) ** 0.5, np.mean(np.diff(u[lap, 1:3], axis=0) ** 2) ** 0.5


def main(seed: int = 0, gains: Sequence[float] = BEST_GAINS) -> None:
    model = kgfl.fit(record(seed))
    designs = {"SE(3), stock": partial(se3, EIGHT), "SE(3), tuned": partial(se3, EIGHT, gains)}
    designs |= {f"learned, {bandwidth}": partial(learned, model, bandwidth) for bandwidth in BANDWIDTHS}
    print(model.diagnosis, "\ncontroller     error (mm)  moments' change a sample (N m)", sep="\n")
    for name, design in designs.items():
        error, change = np.mean([score(design(), noise) for noise in FLIGHTS], axis=0)
        print(f"{name:14} {1000 * error:10.1f} {change:31.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the log")
    parser.add_argument("--gains", type=float, nargs=6, default=BEST_GAINS, help=se3.__doc__)
    main(**vars(parser.parse_args()))
