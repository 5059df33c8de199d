"""Q_T against dictionary order, data size and sampling interval, from y = x1 alone.

Each is run three ways on the same logs: the paper's forward differences with every term kept, the trapezoid
rule with every term kept, and the default, which is the trapezoid rule with terms chosen on held-out data.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from tqdm.auto import tqdm

from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.errors import KGFLError
from kgfl_torch.experiments.paper.batch_scoring import polynomial_law, q_t
from kgfl_torch.experiments.paper.result import Result, panels
from kgfl_torch.experiments.tables import Row
from kgfl_torch.fit import fit
from kgfl_torch.plants import VanDerPol

GIVEN = {"relative_degree": 2, "operating_point": [0, 0], "hold": "held", "delay": 0, "window": 1}
METHODS: dict[str, dict[str, Any]] = {
    "forward": {**GIVEN, "scheme": "forward", "sparse": False},
    "trapezoid": {**GIVEN, "sparse": False},
    "sparse": GIVEN,
}
REPEATS, QUICK_REPEATS = 40, 2

Case = tuple[int, list[Trajectories]]  # a Hermite order, and a log for each repeat


def dictionary_order(quick: bool = False, seed: int = 0) -> Result:
    """Hermite orders 1 to 6, on one run of N = 300."""
    (logs,) = _logs([300], quick, seed)
    return _study("order", {order: (order, logs) for order in ([1, 2] if quick else range(1, 7))})


def data_size(quick: bool = False, seed: int = 0) -> Result:
    """Hermite order 2, on the first N steps of one run."""
    sizes = [100, 300] if quick else [100, 200, 300, 500, 800, 1600]
    return _study("N", {n: (2, logs) for n, logs in zip(sizes, _logs(sizes, quick, seed), strict=True)})


def sampling_interval(quick: bool = False, seed: int = 0) -> Result:
    """Hermite order 2, on ten runs of 1 s: with a new input only every 0.1 s, most long runs escape."""
    seeds = range(REPEATS * seed, REPEATS * seed + (QUICK_REPEATS if quick else REPEATS))
    cases: dict[float, Case] = {
        dt: (2, [VanDerPol().collect(10, round(1 / dt), dt=dt, seed=each, states=False) for each in seeds])
        for dt in ([0.1, 0.01] if quick else [0.1, 0.01, 0.001])
    }
    return _study("interval (s)", cases)


def _logs(sizes: Sequence[int], quick: bool, seed: int) -> list[list[Trajectories]]:
    """For each size, the beginnings of the same runs. They are the first that last without escaping."""
    data = VanDerPol().collect(5 * REPEATS, max(sizes), seed=seed, states=False)
    starts = data.starts[data.stops - data.starts > max(sizes)][: QUICK_REPEATS if quick else REPEATS]
    y = np.asarray(data.y)
    return [
        [Trajectories(y=y[k : k + n + 1], u=data.u[k : k + n], dt=data.dt) for k in starts] for n in sizes
    ]


def _study(variable: str, cases: dict[float, Case]) -> Result:
    jobs = [(log, order, method) for method in METHODS for order, logs in cases.values() for log in logs]
    laws = [_law(*job) for job in tqdm(jobs, desc=variable, leave=False)]
    shape = (len(METHODS), len(cases), -1)
    losses = dict(zip(METHODS, q_t(laws).reshape(shape), strict=True))
    gains = np.reshape([law[1, 0, 0] for law in laws], shape)
    refused = np.isnan(gains).sum(-1)
    diverged = np.isinf(list(losses.values())).sum(-1) - refused
    rows: list[Row] = [{variable: value} for value in cases]
    for case, row in enumerate(rows):
        for method, loss in losses.items():
            row[method] = float(np.median(loss[case]))
        row["diverged"] = ", ".join(map(str, diverged[:, case]))
        row["refused"] = ", ".join(map(str, refused[:, case]))
        row["forward eta(0)"] = float(np.nanmedian(gains[0, case]))
    title = f"Median Q_T of {gains.shape[-1]} repeats, with failures as infinite. The true eta(0) is 1."
    details = {method: loss.tolist() for method, loss in losses.items()}
    return Result({title: rows}, _box_plots(variable, list(cases), losses), details)


def _law(log: Trajectories, order: int, method: str) -> torch.Tensor:
    """The fitted law. A fit that is refused gives NaN, and so counts as failed like a loop that diverges."""
    try:
        model = fit(log, dictionary=Hermite(order=order), **METHODS[method])
    except KGFLError:
        return torch.full((2, 2, 2), torch.nan, dtype=torch.float64)
    return polynomial_law(model, order)


def _box_plots(variable: str, values: list[float], losses: dict[str, np.ndarray]) -> Figure:
    figure, row = panels(len(losses))
    ceiling = 1e5
    limits = (min(ceiling, *(loss.min() for loss in losses.values())) / 3, 3 * ceiling)
    for axes, (method, loss) in zip(row, losses.items(), strict=True):
        axes.boxplot(loss.clip(max=ceiling).T, tick_labels=values, flierprops={"markersize": 3})
        axes.axhline(ceiling, color="grey", linestyle=":", label="failed")
        axes.set(yscale="log", ylim=limits, xlabel=variable, ylabel="$Q_T$", title=method)
    row[0].legend(loc="lower left", fontsize="small")
    return figure
