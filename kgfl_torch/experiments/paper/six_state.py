"""The six-state system, over draws of its coefficients."""

from typing import Any

from tqdm.auto import tqdm

from kgfl_torch.dictionaries.functions import Functions
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.experiments.paper.result import Result, panels
from kgfl_torch.experiments.tables import Row
from kgfl_torch.fit import fit
from kgfl_torch.plants import Rollout, SixState, default_poles, simulate, trajectory_loss

SINES = ["sin(x1)", "sin(x2)", "sin(x3)"]
FITS: dict[str, dict[str, Any]] = {
    "Hermite and sines": {"dictionary": Hermite(order=3, total_degree=True) + Functions(SINES)},
    "all defaults": {},
}
WEAKENED = {7: 0, 8: 2, 9: 9}  # draw -> the index of the coefficient that is set to 1e-3


def six_state(quick: bool = False, seed: int = 0) -> Result:
    """Fit 500 runs of 20 steps, for ten draws. Three of them have one coefficient set to 1e-3."""
    figure, (axes,) = panels(1)
    steps, drawn = 300 if quick else 1000, []
    rows: list[Row] = []
    for draw in tqdm([8] if quick else range(10), desc="six_state", leave=False):
        coefficients = SixState(seed=10 * seed + draw).coefficients.tolist()
        if draw in WEAKENED:
            coefficients[WEAKENED[draw]] = 1e-3
        plant = SixState(coefficients=coefficients)
        data, starts = plant.collect(seed=10 * seed + draw), plant.starts()
        exact = simulate(plant, plant.controller(), starts, steps)
        learned = {
            name: simulate(
                plant, fit(data, seed=seed, **options).controller(default_poles((6,))), starts, steps
            )
            for name, options in FITS.items()
        }
        if not rows:
            axes.plot(exact.t, learned["Hermite and sines"].x[0], label=[f"$x_{i}$" for i in range(1, 7)])
            axes.plot(exact.t, exact.x[0], "k--", linewidth=0.8)
        size, index = min((abs(a), index) for index, a in enumerate(coefficients, start=1))
        distances = {name: _distance(rollout, exact) for name, rollout in learned.items()}
        rows.append({"draw": draw, "least coefficient": f"a{index}", "its size": size, **distances})
        drawn.append(coefficients)
    axes.set(xlabel="t (s)", ylabel="x", title="Learned, and model-based (dashed)")
    axes.legend(fontsize="small", ncols=2)
    title = "Relative RMS distance from the model-based loop, the worst of 20 starts"
    return Result({title: rows}, figure, {"coefficients": drawn})


def _distance(rollout: Rollout, exact: Rollout) -> float:
    return (trajectory_loss(rollout, exact) / exact.x.square().sum((1, 2))).sqrt().max().item()
