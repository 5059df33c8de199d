"""Fit logs measured on nine rigs, and test on data that the fit did not see.

KGFL_DATA names the folder of logs; docs/measured-logs.md says where they come from.
"""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import peer_output_error
import torch
from reporting import Report, timed
from scipy import signal

import kgfl_torch as kgfl
from kgfl_torch.experiments.tables import Row

MODELS: dict[str, dict[str, Any]] = {
    "default": {},
    "linear": {"dictionary": kgfl.Hermite(1, total_degree=True), "gamma": kgfl.Hermite(0), "sparse": False},
    "MLP": {"dictionary": kgfl.MLP()},
}
NEWTONS_PER_VOLT = 35.1507
EMPS_MASS, EMPS_VISCOUS, EMPS_COULOMB, EMPS_OFFSET = 95.1089, 203.5034, 20.3935, -3.1648  # as published


@dataclass
class Rig:
    title: str
    data: kgfl.Trajectories | list[kgfl.Trajectories]
    measure: Callable[[kgfl.Linearization], Row]
    reference: Row | None = None
    free_runs: Callable[[], Row] | None = None  # of the linear output-error model


def silverbox(folder: Path) -> Iterator[Rig]:
    log = kgfl.read(folder / "silverbox/SNLS80mV.mat", inputs="V1", outputs="V2", dt=1 / 610.35)
    data, multisine, arrow = (
        kgfl.Trajectories(y=log.y[a:b], u=log.u[a:b], dt=log.dt, output_names="V2", input_names="V1")
        for a, b in [(40650, 105712), (105712, 127400), (100, 40575)]
    )

    def measure(model: kgfl.Linearization) -> Row:
        tests = {"Multisine (mV)": multisine, "Arrow (mV)": arrow}
        return {name: 1e3 * kgfl.validate(model, test).rmse["V2"] for name, test in tests.items()}

    yardstick = partial(output_error, data, [multisine, arrow], ["Multisine (mV)", "Arrow (mV)"], 1e3)
    yield Rig("Silverbox: free-run RMSE", data, measure, free_runs=yardstick)


def emps(folder: Path) -> Iterator[Rig]:
    data, test = (
        kgfl.read(folder / "emps" / name, inputs="vir", outputs="qm", time="t")
        for name in ("DATA_EMPS.mat", "DATA_EMPS_PULSES.mat")
    )

    def figures(mass: float, force: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Row:
        errors = {"Force error, fit (%)": data, "Force error, test (%)": test}
        return {"Mass (kg)": f"{mass:.2f}"} | {name: force_error(force, log) for name, log in errors.items()}

    def measure(model: kgfl.Linearization) -> Row:
        def force(x: np.ndarray, acceleration: np.ndarray) -> np.ndarray:
            return NEWTONS_PER_VOLT * (acceleration - model.zeta(x)[:, 0]) / model.eta(x)[:, 0, 0]

        mass = NEWTONS_PER_VOLT / model.eta(motion(data)[0]).mean()
        return figures(mass, force) | {"Free run (mm)": 1e3 * kgfl.validate(model, test).rmse["qm"]}

    def published(x: np.ndarray, acceleration: np.ndarray) -> np.ndarray:
        friction = EMPS_VISCOUS * x[:, 1] + EMPS_COULOMB * np.sign(x[:, 1])
        return EMPS_MASS * acceleration + friction + EMPS_OFFSET

    yardstick = partial(output_error, data, [test], ["Free run (mm)"], 1e3)
    yield Rig("EMPS", data, measure, {"Model": "published"} | figures(EMPS_MASS, published), yardstick)


def motion(log: kgfl.Trajectories) -> tuple[np.ndarray, np.ndarray]:
    """[q, q'] and q'', as EMPS's authors estimate them: a zero-phase 100 Hz filter, central differences."""
    position = signal.filtfilt(*signal.butter(4, 100, fs=1 / log.dt), log.y[:, 0])
    speed = np.gradient(position, log.dt)
    return np.column_stack([position, speed]), np.gradient(speed, log.dt)


def force_error(force: Callable[[np.ndarray, np.ndarray], np.ndarray], log: kgfl.Trajectories) -> float:
    """|F - F_model| / |F| in percent, without the filter's start, and decimated by 10 as published."""
    both = np.stack([NEWTONS_PER_VOLT * log.u[:, 0], force(*motion(log))])
    measured, predicted = signal.decimate(both[:, 49:], 10)
    return float(100 * np.linalg.norm(measured - predicted) / np.linalg.norm(measured))


def disks(folder: Path) -> Iterator[Rig]:
    clocks = {"disk-measurement-dataset-1.npz": {"time": "t"}, "training-val-test-data.csv": {"dt": 0.025}}
    for name, clock in clocks.items():
        data, test = kgfl.read(folder / "unbalanced_disk" / name, inputs="u", outputs="th", **clock).split()
        yardstick = partial(output_error, data, [test], ["Free run (rad)"])
        yield Rig(f"Unbalanced disk, {name}", data, partial(disk_figures, data, test), free_runs=yardstick)


def disk_figures(data: kgfl.Trajectories, test: kgfl.Trajectories, model: kgfl.Linearization) -> Row:
    """Any dictionary has a gravity term: that of the pendulum which is nearest to its zeta over the data."""
    angle = data.y[:, 0]
    speed = np.gradient(angle, data.dt)
    x = np.column_stack([angle, speed])
    pendulum = np.column_stack([-np.sin(angle), np.cos(angle), speed, np.sign(speed), np.ones_like(angle)])
    return {
        "Gain": float(model.eta(x).mean()),
        "Gravity term": float(np.linalg.lstsq(pendulum, model.zeta(x)[:, 0])[0][0]),
        "Free run (rad)": kgfl.validate(model, test).rmse["th"],
    }


def double_pendulum(folder: Path) -> Iterator[Rig]:
    names = {"pos_meas1": "q1", "pos_meas2": "q2", "vel_meas1": "q1'", "vel_meas2": "q2'"}
    for torque, kind in [("tau_con", "commanded"), ("tau_meas", "reported")]:
        data, test = (
            kgfl.read(path, inputs=[f"{torque}1", f"{torque}2"], states=list(names), time="time")
            for path in (folder / f"double_pendulum/trajectory_0{k}.csv" for k in (0, 1))
        )
        title = f"Double pendulum, {kind} torque: RMSE over 0.25 s, in rad and rad/s"
        yield Rig(title, data, partial(free_run, test, names, 125))


def tclab(folder: Path) -> Iterator[Rig]:
    names = {"Temperature 1": "T1", "Temperature 2": "T2"}
    data, test = (
        kgfl.read(folder / "tclab" / name, inputs=["Heater 1", "Heater 2"], outputs=list(names), time="Time")
        for name in ("energy_balance_mimo.txt", "second_order_mimo.txt")
    )
    yield stable_rig("TCLab: free-run RMSE in K", data, test, names)


def tanks(folder: Path) -> Iterator[Rig]:
    path = folder / "cascaded_tanks/dataBenchmark.csv"
    data, test = (kgfl.read(path, inputs=f"u{part}", outputs=f"y{part}", dt=4.0) for part in ("Est", "Val"))
    yield stable_rig("Cascaded tanks", data, test, {"yEst": "Free run (V)"})


def hoop(folder: Path) -> Iterator[Rig]:
    paths = (folder / f"ball_and_hoop/{kind}StepSequence.mat" for kind in ("random", "fixed"))
    data, test = (kgfl.read(path, inputs="u", outputs="y", time="time") for path in paths)
    yield stable_rig("Ball and hoop", data, test, {"y": "Free run"})


def drone(folder: Path) -> Iterator[Rig]:
    paths = (
        folder / f"quarter_drone/{name}_malha_fechada.csv"
        for name in ("sinal4_multiseno", "sinal3_swept_sine")
    )
    data, test = (kgfl.read(path, inputs="Controle_u", outputs="Saida_y", time="Tempo_s") for path in paths)
    yield stable_rig("Quarter drone", data, test, {"Saida_y": "Free run (deg)"})


def furuta(folder: Path) -> Iterator[Rig]:
    names = {"theta": "Arm (rad)", "alpha": "Pendulum (rad)"}
    paths = sorted((folder / "furuta").glob("*.csv"))
    *data, test = (kgfl.read(path, inputs="plant_input", outputs=list(names), time="t") for path in paths)

    def measure(model: kgfl.Linearization) -> Row:
        point = torch.tensor(model.operating_point, dtype=torch.float64)
        A = torch.autograd.functional.jacobian(lambda x: model.derivative(x, x.new_zeros(1)), point)
        pole = float(torch.linalg.eigvals(A).real.max())
        return free_run(test, names, 125, model) | {"States": len(point), "Unstable pole (rad/s)": pole}

    yield Rig("Furuta pendulum: RMSE over 0.25 s", data, measure)


def stable_rig(title: str, data: kgfl.Trajectories, test: kgfl.Trajectories, names: dict[str, str]) -> Rig:
    yardstick = partial(output_error, data, [test], list(names.values()))
    return Rig(title, data, partial(free_run, test, names, None), free_runs=yardstick)


def output_error(
    data: kgfl.Trajectories, tests: list[kgfl.Trajectories], heads: list[str], unit: float = 1
) -> Row:
    errors = unit * np.ravel(peer_output_error.best_errors(data, tests))
    return {"Model": "output error"} | dict(zip(heads, errors.tolist(), strict=True))


def free_run(
    test: kgfl.Trajectories, names: dict[str, str], horizon: int | None, model: kgfl.Linearization
) -> Row:
    return {names[name]: error for name, error in kgfl.validate(model, test, horizon).rmse.items()}


def result(rig: Rig, name: str, report: Report) -> Row:
    try:
        model, seconds = timed(partial(kgfl.fit, rig.data, **MODELS[name]))
        figures = rig.measure(model)
    except kgfl.KGFLError as error:
        print(f"\n{rig.title}: {name} was refused. {error}")
        return {"Model": f"{name}: refused"}
    diagnosis = model.diagnosis
    with (report.folder / "models.txt").open("a", encoding="utf-8") as file:
        equations = "" if name == "MLP" else kgfl.equations(model)
        print(f"{rig.title}: {name}", diagnosis, equations, "", sep="\n", file=file)
    return {"Model": name, **figures} | {
        "Residual (%)": 100 * diagnosis.residual,
        "Delay": f"{diagnosis.delay:.3g}",
        "Warnings": len(diagnosis.warnings),
        "Fit (s)": f"{seconds:.1f}",
    }


def main() -> None:
    report = Report("logs", __doc__)
    if not os.environ.get("KGFL_DATA"):
        print("Skipped: set KGFL_DATA to the folder of measured logs (see docs/measured-logs.md).")
        return
    sources = (
        [emps]
        if report.quick
        else [silverbox, emps, disks, double_pendulum, tclab, tanks, hoop, drone, furuta]
    )
    for source in sources:
        for rig in source(Path(os.environ["KGFL_DATA"])):
            rows = [result(rig, name, report) for name in (["default"] if report.quick else MODELS)]
            rows += [rig.free_runs()] if rig.free_runs and not report.quick else []
            report.table(rig.title, rows + ([rig.reference] if rig.reference else []))


if __name__ == "__main__":
    main()
