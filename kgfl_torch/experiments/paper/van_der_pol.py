"""Full-state linearization of Van der Pol, against the model-based law and the three baselines."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm.auto import tqdm

from kgfl_torch.analysis.geometry import closed_loop_generator
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.experiments.baselines import FraileMarchiTabuada, KordaMezic, PeitzOttoRowley
from kgfl_torch.experiments.paper.comparison import Trial, tune
from kgfl_torch.experiments.paper.result import Result, panels
from kgfl_torch.experiments.tables import Row
from kgfl_torch.fit import fit
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.plants import VanDerPol, score, simulate

PLANT = VanDerPol()
FITS: dict[str, dict[str, Any]] = {
    "Hermite 2": {"dictionary": Hermite(order=2)},
    "Hermite 2, Algorithm 1": {"dictionary": Hermite(order=2), "solver": "iterative"},
    "Hermite 2, forward differences": {"dictionary": Hermite(order=2), "scheme": "forward", "sparse": False},
    "all defaults": {},
}
MPC_GRID = {"order": (1, 3, 5), "horizon": (3, 10), "input_weight": (1.0, 0.3, 0.1, 0.03)}
GRIDS: dict[str, dict[str, Any]] = {
    "KGFL": {"frequency": (1.0, 1.1, 1.2, 1.3, 1.4, 1.5), "damping": (0.7, 0.6, 0.8, 0.9)},
    "Korda and Mezić": MPC_GRID,
    "Peitz, Otto and Rowley": MPC_GRID,
    "Fraile, Marchi and Tabuada": {
        "frequency": (1.1, 1.2, 1.3, 1.4),
        "damping": (0.7, 0.8),
        "rate": (0.3, 0.1, 1.0),
    },
}


def van_der_pol(quick: bool = False, seed: int = 0) -> Result:
    """Fit 50 runs of 200 steps, with the output not given. Then tune every method over 24 settings."""
    data = PLANT.collect(seed=seed)
    fits = dict(list(FITS.items())[: 1 if quick else None])
    models = {name: fit(data, seed=seed, **fits[name]) for name in tqdm(fits, desc="fits", leave=False)}
    model = models["Hermite 2"]

    def kgfl(frequency: float, damping: float) -> Callable[[Tensor], Tensor]:
        return model.controller(poles=np.roots([1, 2 * damping * frequency, frequency**2]))

    builders: list[Callable[..., Any]] = [
        kgfl,
        partial(KordaMezic, data),
        partial(PeitzOttoRowley, data),
        partial(FraileMarchiTabuada, data.dt),
    ]
    trials = {
        name: tune(name, PLANT, build, {key: values[: 1 if quick else None] for key, values in grid.items()})
        for (name, grid), build in zip(GRIDS.items(), builders, strict=True)
    }
    exact, learned = (
        Trial({"poles": "-1 ± i"}, simulate(PLANT, law, PLANT.starts(), hold=True))
        for law in (PLANT.controller(), model.controller(poles=[-1 + 1j, -1 - 1j]))
    )
    cheapest = {name: min(tried, key=lambda trial: trial.cost) for name, tried in trials.items()}
    fastest = {
        name: min(tried, key=lambda trial: (trial.effort > exact.effort, trial.settling_time))
        for name, tried in trials.items()
    }
    tables = {
        "Fits, with poles -1 ± i": [{"fit": name, **_accuracy(model)} for name, model in models.items()],
        "Each method at its least cost": _rows({"model-based": exact, "KGFL, untuned": learned, **cheapest}),
        "Each method at its fastest, within the model-based law's effort": _rows(fastest),
    }
    details = {"tuning": {name: [trial.row() for trial in tried] for name, tried in trials.items()}}
    return Result(tables, _figure(exact, learned, fastest, trials), details)


def _accuracy(model: Linearization) -> Row:
    """The closed-loop scores, and the first theorem's two defects for the learned law on the true plant."""

    def alpha(x: Tensor) -> Tensor:
        return -torch.linalg.solve(model.eta(x), model.zeta(x))

    scores = score(PLANT, model)
    with torch.no_grad():
        generator = closed_loop_generator(PLANT.f, PLANT.g, model.z, alpha, PLANT.starts(200))
    return {
        "Q_T": scores.get("q_t"),
        "linearization error": scores["linearization_error"],
        "settled": scores["settled"],
        "invariance defect": generator.invariance_defect,
        "nilpotency defect": generator.nilpotency_defect,
    }


def _rows(trials: dict[str, Trial]) -> list[Row]:
    return [{"method": name, **trial.row()} for name, trial in trials.items()]


def _figure(
    exact: Trial, learned: Trial, fastest: dict[str, Trial], trials: dict[str, list[Trial]]
) -> Figure:
    figure, (states, norms, tuning) = panels(3)
    t = exact.rollout.t
    states.plot(t, learned.rollout.x[0], label=["learned $x_1$", "learned $x_2$"])
    states.plot(t, exact.rollout.x[0], "k--", linewidth=1, label=["model-based", "_"])
    states.set(xlabel="t (s)", ylabel="x", title="From (1, 0), poles -1 ± i")
    for name, tried in trials.items():
        norms.semilogy(t, fastest[name].rollout.x[0].norm(dim=-1), label=name)
        tuning.plot([trial.effort for trial in tried], [trial.settling_time for trial in tried], ".")
    tuning.axvline(exact.effort, color="k", linestyle="--", linewidth=1)
    norms.set(xlabel="t (s)", ylabel="|x|", title="Fastest within the same effort")
    tuning.set(xlabel="effort", ylabel="settling time (s)", title="Every setting that settled")
    for axes in (states, norms):
        axes.legend(fontsize="small")
    return figure
