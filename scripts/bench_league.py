"""The league table: this project against PySINDy, pykoop and a linear model, on the same data and starts.

Also draws when a fixed dictionary is enough and when a learned one pays. Needs the `bench` extra.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import peer_likelihood
import peer_lqr
import peer_sindy
import torch
from closed_loops import regulation, score_all, simulate_all
from league_figure import draw
from reporting import Report, timed

import kgfl_torch as kgfl
from kgfl_torch import plants
from kgfl_torch.experiments.tables import Row

PLANTS = {
    "Van der Pol": plants.VanDerPol(),
    "Pendulum": plants.Pendulum(),
    "Warped pendulum": plants.WarpedPendulum(),
    "Two-link arm": plants.TwoLinkArm(),
    "Unequal chains": plants.UnequalChains(),
    "Six states": plants.SixState(),
}
OURS = ("Default", "Hermite", "MLP")
HERMITE_DEGREES = {2: 7, 4: 5, 6: 3}  # by the number of states: 36, 126 and 84 terms


@dataclass
class Trial:
    """One plant, and one data set for each seed."""

    plant: plants.Plant
    datasets: list[kgfl.Trajectories]
    starts: torch.Tensor
    steps: int
    noise: float = 0.0

    def linearizing(self, methods: Sequence[str], peers: bool) -> list[Row]:
        """This project's fits, and with `peers` PySINDy's and the exact law."""
        seeds = list(enumerate(self.datasets))
        entries = [(m, "", *timed(partial(fit, m, data, seed))) for m in methods for seed, data in seeds]
        if peers:
            exact = plants.simulate(self.plant, self.plant.controller(), self.starts, self.steps)
            weak = [window for window in (5, 10, 15, 30, 60, 100) if window <= self.plant.steps]
            windows = {"PySINDy": [1], "PySINDy, weak": weak}
            for method, lengths in windows.items():
                setting = peer_sindy.best_setting(self.plant, self.datasets, lengths, exact)
                fits = (timed(partial(peer_sindy.fit, self.plant, data, setting)) for data in self.datasets)
                entries += [(method, str(setting), *each) for each in fits]
            if isinstance(self.plant, plants.VanDerPol) and self.noise:
                fits = (timed(partial(peer_likelihood.fit, data)) for data in self.datasets)
                entries += [("True terms", "", *each) for each in fits]
            entries.append(("Exact law", "", self.plant, None))
        scores = score_all(self.plant, [entry[2] for entry in entries], self.starts, self.steps)
        return [
            {"method": method, "setting": setting, "seconds": seconds, **score}
            for (method, setting, _, seconds), score in zip(entries, scores, strict=True)
        ]

    def lqr(self, method: str, models: dict[str, Callable]) -> list[Row]:
        """The rows of the best setting. All are tried on the first seed, and the best 25 on every seed."""
        fits = {
            name: [timed(partial(learn, data)) for data in self.datasets] for name, learn in models.items()
        }

        def ranked(settings: list[tuple], seeds: int) -> list[tuple[tuple, list[Row]]]:
            entries = [(setting, *each) for setting in settings for each in fits[setting[0]][:seeds]]
            laws = [model.controller(len(self.plant.box), *setting[1:]) for setting, model, _ in entries]
            rollouts = simulate_all(self.plant, laws, self.starts, self.steps, hold=True)
            rows = [
                {"method": method, "setting": setting, "seconds": seconds, **regulation(self.plant, rollout)}
                for (setting, _, seconds), rollout in zip(entries, rollouts, strict=True)
            ]
            return sorted(grouped(rows, "setting").items(), key=lambda item: rank(item[1]))

        screened = ranked(list(product(models, peer_lqr.INPUT_WEIGHTS, peer_lqr.HORIZONS)), seeds=1)
        (setting,), rows = ranked([setting for (setting,), _ in screened[:25]], len(self.datasets))[0]
        return [row | {"setting": "{}, R = {:g}, {} steps".format(*setting)} for row in rows]


def rank(rows: list[Row]) -> tuple[float, float]:
    """Most starts settled, and then the least cost plus effort."""
    return -settled_share(rows), median(rows, "cost") + median(rows, "effort")


def fit(method: str, data: kgfl.Trajectories, seed: int) -> kgfl.Linearization | None:
    hermite = kgfl.Hermite(HERMITE_DEGREES[data.x.shape[1]], total_degree=True)
    dictionary = {"Default": None, "Hermite": hermite, "MLP": kgfl.MLP(), "Both": kgfl.MLP()}[method]
    try:
        return kgfl.fit(data, dictionary=dictionary, with_default=method == "Both", seed=seed)
    except kgfl.KGFLError as error:
        print(f"{method} refused seed {seed} of {data}, which counts as a failure: {error}")
        return None


def grouped(rows: list[Row], *keys: str) -> dict[tuple, list[Row]]:
    groups: dict[tuple, list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def median(rows: list[Row], key: str) -> Any:
    return None if rows[0].get(key) is None else float(np.median([row[key] for row in rows]))


def settled_share(rows: list[Row]) -> float:
    return round(float(np.mean([row["settled"] for row in rows])), 9)


def league(name: str, noise: float, seeds: range, methods: Sequence[str], steps: int) -> list[Row]:
    plant = PLANTS[name]
    hold, starts = (10, plant.starts()) if isinstance(plant, plants.VanDerPol) else (5, plant.starts(10))
    trial = Trial(
        plant, [plant.collect(hold=hold, noise=noise, seed=seed) for seed in seeds], starts, steps, noise
    )
    rows = trial.linearizing(methods, peers=True)
    rows[-1:-1] = trial.lqr("pykoop + LQR", peer_lqr.KOOPMAN) + trial.lqr("Linear + LQR", peer_lqr.LINEAR)
    return [{"plant": name, "noise": noise} | row for row in rows]


def league_table(rows: list[Row]) -> list[Row]:
    columns = {"Cost": "cost", "Effort": "effort", "Lin. error": "error", "Fit (s)": "seconds"}
    return [
        {"Noise": f"{noise:g}", "Method": method, "Settled (%)": f"{100 * settled_share(group):.0f}"}
        | {head: median(group, key) for head, key in columns.items()}
        | {"Best setting": group[0]["setting"]}
        for (noise, method), group in grouped(rows, "noise", "method").items()
    ]


def pivot(rows: list[Row], down: str, across: Sequence[str], key: str) -> list[Row]:
    """Medians of `key`, for the methods that have it."""
    usable = [row for row in rows if key in row and row["method"] != "Exact law"]
    return [
        {name.capitalize(): str(value) for name, value in zip(across, values, strict=True)}
        | {column: median(cell, key) for (column,), cell in grouped(group, down).items()}
        for values, group in grouped(usable, *across).items()
    ]


def sweep(name: str, noise: float, runs: int, seeds: range, methods: Sequence[str], steps: int) -> list[Row]:
    datasets = [PLANTS[name].collect(runs, 10, hold=5, noise=noise, seed=seed) for seed in seeds]
    rows = Trial(PLANTS[name], datasets, PLANTS[name].starts(5), steps).linearizing(methods, peers=False)
    return [{"plant": name, "noise": noise, "samples": 10 * runs} | row for row in rows]


def together(noise: float, runs: int, length: int, seeds: range, steps: int) -> list[Row]:
    """The default's terms and an MLP, alone and side by side, on the warped pendulum."""
    plant = PLANTS["Warped pendulum"]
    datasets = [plant.collect(runs, length, hold=5, noise=noise, seed=seed) for seed in seeds]
    rows = Trial(plant, datasets, plant.starts(10), steps).linearizing(
        ["Default", "MLP", "Both"], peers=False
    )
    return [{"noise": noise, "runs": f"{runs} of {length} steps"} | row for row in rows]


def main() -> None:
    report = Report("league", __doc__)
    cases = [*product(PLANTS, [0.0, 0.01]), ("Van der Pol", 0.05)]
    grid = list(product(["Pendulum", "Warped pendulum"], [0.0, 0.001, 0.01], [20, 100, 500]))
    seeds, methods, entrants, steps = range(5), OURS, (*OURS, "Both"), 1000
    if report.quick:
        cases, grid, seeds, steps = cases[1:2], grid[1:2], range(1), 100
        methods = entrants = OURS[:2]

    rows = report.gather("league", [partial(league, *case, seeds, entrants, steps) for case in cases])
    by_plant = grouped(rows, "plant")
    for (name,), group in by_plant.items():
        report.table(name, league_table(group))
    report.table("Van der Pol: median Q_T", pivot(by_plant["Van der Pol",], "method", ["noise"], "q_t"))
    report.table("Median linearization error", pivot(rows, "method", ["plant", "noise"], "error"))

    if not report.quick:
        rows = together(0.01, 40, 100, seeds, steps)
        report.table("Warped pendulum: median error", pivot(rows, "method", ["noise", "runs"], "error"))

    rows = report.gather("figure", [partial(sweep, *point, seeds[:3], methods, steps) for point in grid])
    draw(rows).savefig(report.folder / "league.png", dpi=110)
    across = ["plant", "noise", "samples"]
    report.table("The figure's median linearization errors", pivot(rows, "method", across, "error"))


if __name__ == "__main__":
    main()
