"""Time and memory of a whole `fit` on a million and on ten million Van der Pol samples, beside PySINDy's.

Needs the `bench` extra. Memory is measured on Linux only.
"""

import ctypes
import gc
import re
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from reporting import Report, timed

import kgfl_torch as kgfl
from kgfl_torch.errors import require
from kgfl_torch.experiments.tables import Row
from kgfl_torch.plants import Pendulum, VanDerPol

pysindy = require("pysindy", extra="bench")

PLANT, DT, STEPS = VanDerPol(), 0.01, 200
NOISY_SAMPLES = 10_000
FILES = 10  # of the smaller folder; the larger has ten times as many


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def extra_memory(call: Callable[[], Any]) -> float | None:
    """How far the resident memory rises during the call, after handing every free page back."""
    gc.collect()
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = megabytes("VmRSS")
        call()
        return megabytes("VmHWM") - before
    return None


def law_error(model: Any) -> float | None:
    """The largest error of zeta and eta at 200 states, so that a fast but wrong fit shows."""
    if not isinstance(model, kgfl.Linearization):
        return None
    x = PLANT.starts(200)
    misses = (model.zeta(x) - PLANT.zeta(x), model.eta(x)[..., 0] - PLANT.eta(x)[..., 0])
    return torch.cat(misses).abs().max().item()


def ours(data: Any) -> kgfl.Linearization:
    return kgfl.fit(data, dictionary=kgfl.Hermite(2))


def sindy(x: Any, u: Any, rates: np.ndarray | None = None) -> Any:
    return pysindy.SINDy(feature_library=pysindy.PolynomialLibrary(3)).fit(x, t=DT, x_dot=rates, u=u)


def write_logs(folder: Path, data: kgfl.Trajectories, files: int) -> None:
    folder.mkdir()
    for k, runs in enumerate(np.array_split(np.arange(len(data.starts)), files)):
        rows = slice(data.starts[runs[0]], data.stops[runs[-1]])
        labels = np.repeat(runs, (data.stops - data.starts)[runs])
        np.savez(folder / f"{k:03}.npz", x=data.x[rows], u=data.u[rows], run=labels)


def contenders(data: kgfl.Trajectories, folder: Path, peers: bool) -> dict[str, Callable[[], Any]]:
    x, u = (np.split(values, data.starts[1:]) for values in (data.x, data.u))
    calls = {
        "fit": partial(ours, data),
        "fit, from a list of runs": lambda: ours(kgfl.Trajectories(x=x, u=u, dt=DT)),
        "fit, from a folder": lambda: ours(
            kgfl.stream(folder, states=["x1", "x2"], inputs="u", run="run", dt=DT)
        ),
    }
    if peers:
        k = np.setdiff1d(np.arange(len(data)), data.stops - 1)
        prepared = (data.x[k] + data.x[k + 1]) / 2, data.u[k], (data.x[k + 1] - data.x[k]) / DT
        calls["PySINDy, from a list of runs"] = partial(sindy, x, u)
        calls["PySINDy, one array, rates prepared"] = partial(sindy, *prepared)
    return calls


def measure(runs: int, files: int, peers: bool, rounds: int) -> dict[str, Row]:
    """The best time of interleaved rounds, which follow one call that warms up and measures the memory."""
    data = PLANT.collect(runs, STEPS, dt=DT)
    with tempfile.TemporaryDirectory() as name:
        write_logs(Path(name) / "logs", data, files)
        calls = contenders(data, Path(name) / "logs", peers)
        memory = {name: extra_memory(call) for name, call in calls.items()}
        results = [{name: timed(call) for name, call in calls.items()} for _ in range(rounds)]
    return {
        name: {
            "Samples": f"{len(data):,}",
            "Call": name,
            "Time (s)": min(result[name][1] for result in results),
            "Extra memory (MB)": memory[name],
            "Law error": law_error(results[0][name][0]),
        }
        for name in calls
    }


def ratio(name: str, above: Row, below: Row) -> Row:
    keys = {"Time": "Time (s)", "Memory": "Extra memory (MB)"}
    return {"Ratio": name} | {k: above[key] / below[key] if below[key] else None for k, key in keys.items()}


def noisy_log(samples: int) -> Row:
    """The default fit of a pendulum's noisy angle. A longer log repeats the run, with fresh noise."""
    once = Pendulum().collect(1, min(samples, NOISY_SAMPLES) - 1, hold=10, states=False)
    y, u = (
        np.resize(signal, (samples // len(once), len(once), 1)) for signal in (once.y, np.nan_to_num(once.u))
    )
    data = kgfl.Trajectories(y=y + 0.003 * np.random.default_rng(0).normal(size=y.shape), u=u, dt=DT)
    return {"Samples": f"{len(data):,}", "Time (s)": timed(partial(kgfl.fit, data))[1]}


def main() -> None:
    report = Report("fit", __doc__)
    runs, files, rounds = (2, 1, 1) if report.quick else (5000, FILES, 3)
    ours(PLANT.collect(10))  # first calls import and allocate what later ones reuse
    small, large = measure(runs, files, True, rounds), measure(10 * runs, 10 * files, False, rounds)
    report.table("Van der Pol, Hermite order 2", [*small.values(), *large.values()])
    peers = [name for name in small if name not in large]
    ratios = [ratio(f"{name} / fit", small[name], small["fit"]) for name in peers]
    ratios += [ratio(f"{name}: ten times the samples", large[name], small[name]) for name in large]
    report.table("Ratios", ratios)
    if not report.quick:
        noisy_log(NOISY_SAMPLES // 10)  # compiles the filter
        report.table("A noisy log, by default", [noisy_log(NOISY_SAMPLES * 10**k) for k in range(3)])


if __name__ == "__main__":
    main()
