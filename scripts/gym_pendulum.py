"""Balance Gymnasium's Pendulum-v1 with a law learned from random torques. Needs the `sim` extra."""

from typing import Any

import numpy as np

import kgfl_torch as kgfl
from kgfl_torch.errors import require

POLES = [-5, -5]
TORQUE_LIMIT = 2.0


def state(observation: np.ndarray) -> np.ndarray:
    """The angle from upright, and its rate."""
    cos, sin, speed = observation
    return np.array([np.arctan2(sin, cos), speed], dtype=float)


def collect(env: Any, seed: int, runs: int = 100, steps: int = 10) -> kgfl.Trajectories:
    """Short runs from the environment's own random starts, so that some begin near the top."""
    u = np.random.default_rng(seed).uniform(-TORQUE_LIMIT, TORQUE_LIMIT, (runs, steps, 1))
    env.reset(seed=seed)
    x = np.array([[state(env.reset()[0]), *(state(env.step(torque)[0]) for torque in run)] for run in u])
    return kgfl.Trajectories(x=x, u=u, dt=env.unwrapped.dt, angles=["x1"])


def balance(env: Any, controller: kgfl.Controller, angle: float) -> tuple[float, float]:
    """One episode from rest at this angle: the largest angle in its last quarter, and the largest torque."""
    env.reset()
    env.unwrapped.state = x = np.array([angle, 0.0])
    angles, torques = [], []
    for _ in range(env.spec.max_episode_steps):
        u = controller(x)
        x = state(env.step(u)[0])
        angles.append(abs(x[0]))
        torques.append(abs(u[0]))
    return max(angles[-len(angles) // 4 :]), max(torques)


def main(seed: int = 0) -> np.ndarray:
    env = require("gymnasium", extra="sim").make("Pendulum-v1")
    model = kgfl.fit(collect(env, seed), operating_point=[0.0, 0.0])
    controller = model.controller(POLES, dt=env.unwrapped.dt, limits=(-TORQUE_LIMIT, TORQUE_LIMIT))
    starts = np.linspace(-0.3, 0.3, 10)
    results = np.array([balance(env, controller, angle) for angle in starts])

    print(model.diagnosis, "\nstart (rad)   final angle (rad)   peak torque (N m)", sep="\n")
    for start, (angle, torque) in zip(starts, results, strict=True):
        print(f"{start:11.2f} {angle:19.1e} {torque:19.2f}")
    return results


if __name__ == "__main__":
    main()
