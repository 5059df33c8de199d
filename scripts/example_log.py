"""Writes examples/log.csv: 20 s of a simulated pendulum under random torques, through noisy sensors."""

from pathlib import Path

import numpy as np
from scipy.integrate import odeint

DT, SAMPLES, HOLD = 0.02, 1000, 10
NOISE = (0.001, 0.005)  # standard deviations, in rad and rad/s


def rate(x: np.ndarray, _: float, torque: float) -> list[float]:
    pos, vel = x
    return [vel, -9.8 * np.sin(pos) - 0.5 * vel + 2 * torque]


def main(path: Path = Path(__file__).parents[1] / "examples/log.csv") -> None:
    generator = np.random.default_rng(0)
    torques = generator.uniform(-4, 4, SAMPLES // HOLD).repeat(HOLD).round(2)
    x = [np.zeros(2)]
    for torque in torques[:-1]:
        x.append(odeint(rate, x[-1], [0, DT], args=(torque,))[-1])
    measured = np.array(x) + generator.normal(0, NOISE, (SAMPLES, 2))
    rows = np.column_stack([DT * np.arange(SAMPLES), measured, torques])
    np.savetxt(path, rows, fmt="%.2f,%.4f,%.4f,%.2f", header="t,pos,vel,torque", comments="")


if __name__ == "__main__":
    main()
