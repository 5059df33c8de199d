"""Whether the diagnosis names the flaw that was put into a log, and whether the bands cover the truth."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from reporting import Report

import kgfl_torch as kgfl
from kgfl_torch.experiments.tables import Row

CAUSES = (
    "sensor_noise",
    "disturbance",
    "hidden_state",
    "nonlinear_input",
    "poor_dictionary",
    "little_excitation",
)
SAMPLES, HOLD = 4000, 20


@dataclass(frozen=True)
class Rig:
    """y'' = zeta(y, y') + eta(y) u, with inputs of up to `reach`. `logged` is "x" or "y"."""

    zeta: Callable
    eta: Callable
    reach: float
    dt: float
    noise: tuple[float, float]
    logged: str


RIGS = {
    "Pendulum": Rig(lambda y, v: -9 * np.sin(y) - 0.8 * v, lambda y: 2 + 0 * y, 4, 0.02, (0.005, 0.02), "x"),
    "Spring": Rig(
        lambda y, v: -400 * y - 3e5 * y**3 - 9 * v, lambda y: 0.5 + 4 * y, 60, 0.003, (2e-4, 6e-3), "x"
    ),
    "Vane": Rig(
        lambda y, v: -3 * y - v - 0.4 * v * abs(v), lambda y: 0.03 + 0 * y, 200, 0.03, (0.004, 0.0), "y"
    ),
}


def record(rig: Rig, cause: str, seed: int) -> tuple[kgfl.Trajectories, np.ndarray]:
    """A log with one flaw, and its true states. Each flaw is about a third of the input's effect."""
    rng, reach, h = np.random.default_rng(seed), rig.reach, rig.dt / 2
    u = rng.uniform(-reach, reach, SAMPLES // HOLD).repeat(HOLD)
    stiffness = -(rig.zeta(1e-6, 0.0) - rig.zeta(0.0, 0.0)) / 1e-6
    travel = rig.eta(0.0) * reach / stiffness

    def rate(state: np.ndarray, u: float, load: float) -> np.ndarray:
        y, v, lagging = state
        acting = {
            "disturbance": u + load,
            "hidden_state": 0.5 * u + 0.8 * lagging,
            "nonlinear_input": reach * np.tanh(2.5 * u / reach),
            "poor_dictionary": u + 0.4 * reach * np.sin(12 * y / travel + 8 * v / travel / stiffness**0.5),
        }.get(cause, u)
        return np.array([v, rig.zeta(y, v) + rig.eta(y) * acting, stiffness**0.5 * (u - lagging) / 2])

    states, load = [np.zeros(3)], 0.0
    for k in range(SAMPLES):
        state = states[-1]
        if cause == "little_excitation":  # a loop that holds a slow sine, with next to no dither
            u[k] = reach * (0.7 * np.sin(k / 150) - 0.5 * state[0] / travel) + 0.002 * u[k]
        load = 0.97 * load + 0.05 * reach * rng.normal()
        for _ in range(2):
            a = rate(state, u[k], load)
            b = rate(state + h / 2 * a, u[k], load)
            c = rate(state + h / 2 * b, u[k], load)
            state = state + h / 6 * (a + 2 * b + 2 * c + rate(state + h * c, u[k], load))
        states.append(state)
    x = np.array(states)[:-1, :2]
    read = x + rng.normal(size=x.shape) * rig.noise
    signals = {"x": read} if rig.logged == "x" else {}
    return kgfl.Trajectories(**signals, y=read[:, 0], u=u, dt=rig.dt), x


def trial(name: str, cause: str, seed: int) -> list[Row]:
    rig = RIGS[name]
    data, x = record(rig, cause, seed)
    row: Row = {"rig": name, "cause": cause, "seed": seed}
    try:
        model = kgfl.fit(data)
    except kgfl.KGFLError as error:
        return [row | {"named": ["little_excitation"] * ("too little excitation" in str(error))}]
    codes = {finding.code for finding in model.diagnosis.findings} & set(CAUSES)
    row["named"] = sorted(codes - {"sensor_noise"} or codes)
    if cause == "sensor_noise":
        x = x[:: SAMPLES // 200]
        for key, (low, high), truth in zip(
            ("zeta", "eta"), model.bands(x), (rig.zeta(*x.T), rig.eta(x[:, 0])), strict=True
        ):
            row[key] = float(np.mean((low.ravel() <= truth) & (truth <= high.ravel())))
    return [row]


def main() -> None:
    report = Report("diagnosis", __doc__)
    rigs, seeds = (["Pendulum"], range(1)) if report.quick else (list(RIGS), range(10))
    rows = report.gather("trials", [partial(trial, *case) for case in product(rigs, CAUSES, seeds)])

    def of(rig: str, cause: str) -> list[Row]:
        return [row for row in rows if (row["rig"], row["cause"]) == (rig, cause)]

    report.table(
        f"Trials of {len(seeds)} in which the cause is named, and no other",
        [{"Cause": c} | {r: sum(row["named"] == [c] for row in of(r, c)) for r in rigs} for c in CAUSES],
    )
    report.table(
        "Share of the logged states at which the 95 % band holds the truth (%)",
        [
            {"Band": key} | {r: 100 * np.mean([row[key] for row in of(r, "sensor_noise")]) for r in rigs}
            for key in ("zeta", "eta")
        ],
    )


if __name__ == "__main__":
    main()
