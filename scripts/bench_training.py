"""The MLP on the warped pendulum: against Hermite, against end-to-end Adam, and in both forms of z."""

import copy
import time
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import peer_adam
from closed_loops import score_all
from lightning import Callback
from reporting import Report, timed

import kgfl_torch as kgfl
from kgfl_torch import plants
from kgfl_torch.experiments.tables import Row

PLANT = plants.WarpedPendulum()
TARGET = 1e-2  # linearization error
ADAM = [
    peer_adam.Setting(*each) for each in product([0.01, 0.03, 0.1], [0.03, 0.1, 0.3, 1.0, 3.0], [256, 1024])
]


class Epochs(Callback):
    """Keeps the best state so far after each epoch, and when that was."""

    def __init__(self) -> None:
        self.snapshots: list[peer_adam.Snapshot] = []
        self.start = time.process_time()

    def on_validation_end(self, trainer: Any, module: Any) -> None:
        self.snapshots.append((time.process_time() - self.start, copy.deepcopy(module.best)))


class Bench:
    def __init__(self, report: Report) -> None:
        self.report, self.steps = report, 20 if report.quick else 1000
        self.mlp = kgfl.MLP([4] if report.quick else [32, 32])
        self.trainer = {"max_epochs": 1} if report.quick else {}
        self.runs = 40 if report.quick else 400
        self.trained: list[tuple[Epochs, float, Row]] = []  # for each seed

    def scores(self, models: list, plant: plants.Plant = PLANT) -> list[Row]:
        return score_all(plant, models, plant.starts(), self.steps)

    def data(self, seed: int) -> kgfl.Trajectories:
        return PLANT.collect(self.runs, seed=seed)

    def against_hermite(self, seed: int, orders: range) -> Row:
        data = self.data(seed)
        fixed = [kgfl.fit(data, dictionary=kgfl.Hermite(order)) for order in orders]
        epochs = Epochs()
        training = kgfl.Training(trainer=self.trainer | {"callbacks": [epochs]})
        model, seconds = timed(partial(kgfl.fit, data, dictionary=self.mlp, solver=training, seed=seed))
        learned, *others = self.scores([model, *fixed])
        self.trained.append((epochs, seconds, learned))
        error, order = min((score["error"], order) for score, order in zip(others, orders, strict=True))
        return {
            "Seed": seed,
            "MLP error": learned["error"],
            "MLP settled (%)": 100 * learned["settled"],
            "MLP fit (s)": seconds,
            "Best Hermite order": order,
            "Its error": error,
            "Hermite / MLP": error / learned["error"],
        }

    def first_success(
        self, windows: kgfl.KGFLDataModule, snapshots: list[peer_adam.Snapshot]
    ) -> tuple[float | None, float]:
        """When the target was first met with every start settled, if ever, and the least error until then."""
        least = np.inf
        for seconds, transform in snapshots:
            (score,) = self.scores([peer_adam.model_of(windows, transform)])
            least = min(least, score["error"])
            if score["error"] <= TARGET and score["settled"] == 1:
                return seconds, least
        return None, least

    def windows(self, seed: int) -> tuple[kgfl.KGFLDataModule, float]:
        data = self.data(seed)
        return timed(lambda: kgfl.KGFLDataModule(data, dictionary=self.mlp, seed=seed))

    def tuned_adam(self, settings: list[peer_adam.Setting], seconds: float) -> peer_adam.Setting:
        """For each constraint weight, the least held-out residual trains again for four times as long.

        The best closed loop among those wins: a weak constraint can buy a small residual with a useless z.
        """
        windows = self.windows(0)[0]

        def trained(setting: peer_adam.Setting, seconds: float) -> Any:
            return peer_adam.model_of(windows, peer_adam.train(windows, setting, seconds)[-1][1])

        models = {setting: trained(setting, seconds) for setting in settings}
        residuals = {setting: model.diagnosis.residual for setting, model in models.items() if model}
        worst_first = sorted(residuals, key=residuals.__getitem__, reverse=True)
        finalists = list({setting.constraint: setting for setting in worst_first}.values())
        scores = self.scores([trained(setting, 4 * seconds) for setting in finalists])
        errors = {setting: score["error"] for setting, score in zip(finalists, scores, strict=True)}
        rows = [
            each._asdict() | {"residual": residuals.get(each), "error": errors.get(each)} for each in settings
        ]
        self.report.keep("adam_tuning", rows)
        return min(errors, key=errors.__getitem__)

    def against_adam(self, seed: int, setting: peer_adam.Setting, budget: float) -> Row:
        epochs, (windows, planning) = self.trained[seed][0], self.windows(seed)
        ours, _ = self.first_success(windows, epochs.snapshots)
        theirs, error = self.first_success(windows, peer_adam.train(windows, setting, budget, snapshots=4))
        bound, theirs = ("> ", planning + budget) if theirs is None else ("", planning + theirs)
        return {
            "Seed": seed,
            "Default training (s)": ours or "never",
            "Adam (s)": f"{bound}{theirs:.3g}",
            "Adam's least error": error,
            "Adam / default": f"{bound}{theirs / ours:.3g}" if ours else None,
        }

    def forms(self, plant: plants.Plant, name: str, dictionary: Any, seeds: range) -> Row:
        row: Row = {"Plant": type(plant).__name__, "Dictionary": name, "Seeds": len(seeds)}
        for form in ("rows", "lie"):
            if (name, form) == ("MLP", "rows"):
                _, times, scores = zip(*self.trained[: len(seeds)], strict=True)
            else:
                fit = partial(kgfl.fit, dictionary=dictionary, form=form)
                fits = (timed(partial(fit, plant.collect(seed=seed), seed=seed)) for seed in seeds)
                models, times = zip(*fits, strict=True)
                scores = self.scores(list(models), plant)
            row[f"Error, {form}"] = float(np.median([score["error"] for score in scores]))
            row[f"Fit (s), {form}"] = float(np.median(times))
        return row


def main() -> None:
    report = Report("training", __doc__)
    bench, quick = Bench(report), report.quick
    # The first training pays for imports.
    kgfl.fit(PLANT.collect(40), dictionary=kgfl.MLP([2]), solver=kgfl.Training(trainer={"max_epochs": 1}))

    seeds, orders = (range(1), range(2, 3)) if quick else (range(5), range(3, 16, 2))
    report.table("MLP against Hermite", [bench.against_hermite(seed, orders) for seed in seeds])

    setting = bench.tuned_adam(ADAM[:1], 0.02) if quick else bench.tuned_adam(ADAM, 4)
    rows = [bench.against_adam(seed, setting, 0.05 if quick else 40) for seed in seeds[:3]]
    report.table(f"Time to a linearization error of {TARGET:g}. Adam: {setting}", rows)

    cases = [
        (plants.VanDerPol(), "default", None, seeds),
        (plants.TwoLinkArm(), "default", None, seeds[:3]),
        (plants.UnequalChains(), "default", None, seeds[:3]),
        (PLANT, "default", None, seeds[:3]),
        (PLANT, "MLP", bench.mlp, seeds[:2]),
    ]
    report.table(
        "The two forms of z, medians", [bench.forms(*case) for case in cases[: 1 if quick else None]]
    )


if __name__ == "__main__":
    main()
