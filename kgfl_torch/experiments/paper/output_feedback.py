"""Input-output linearization of Van der Pol, with y = x1^2 / 2."""

from collections.abc import Callable
from functools import partial

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm.auto import tqdm

from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.errors import KGFLError
from kgfl_torch.experiments.paper.result import Result, panels
from kgfl_torch.experiments.tables import Row
from kgfl_torch.fit import fit
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.plants import Rollout, VanDerPol, simulate
from kgfl_torch.plants.poles import Poles

POLES: dict[str, Poles] = {"-1, -2": [-1, -2], "-1 ± i": [-1 + 1j, -1 - 1j]}


class SquaredOutput(VanDerPol):
    """Van der Pol with h = x1^2 / 2. Its eta = x1 (1 - x2^2) vanishes at the target."""

    def h(self, x: Tensor) -> Tensor:
        return x[..., :1].square() / 2

    def z(self, x: Tensor) -> Tensor:
        return torch.cat([self.h(x), x.prod(-1, keepdim=True)], -1)

    def zeta(self, x: Tensor) -> Tensor:
        return x[..., 1:].square() + x[..., :1] * super().zeta(x)

    def eta(self, x: Tensor) -> Tensor:
        return x[..., :1, None] * super().eta(x)


class OneSided(SquaredOutput):
    """Short runs that keep to x1 > 0, where (y, y') does tell the state."""

    box = ((0.2, 1.2), (-0.8, 0.8))
    runs = 1000
    steps = 10


def output_feedback(quick: bool = False, seed: int = 0) -> Result:
    """Fit Hermite order 3 of the state, and of (y, y') as the paper does. The latter gets the exact y'."""
    plant = SquaredOutput()
    logs = {
        "x and y": plant.collect(seed=seed, output=True),
        "y alone": plant.collect(seed=seed, states=False),
        "y alone, x1 > 0": OneSided().collect(seed=seed, states=False),
    }
    fits: list[Row] = []
    laws: dict[str, Callable[[Poles], Callable[[Tensor], Tensor]]] = {"model-based": plant.controller}
    for name, log in logs.items():
        try:
            model = fit(
                log, dictionary=Hermite(order=3), relative_degree=2, operating_point=[0, 0], seed=seed
            )
        except KGFLError as refusal:
            fits.append({"data": name, "held-out residual": None, "refusal": str(refusal).split(", so")[0]})
        else:
            fits.append({"data": name, "held-out residual": model.diagnosis.residual, "refusal": None})
            laws[name] = partial(_on_the_state, model)

    # Van der Pol is odd in x and u, so the start at x1 < 0 can be mirrored for the law that knows one side.
    starts = plant.starts() * plant.starts()[:, :1].sign()
    cases = [(law, poles) for poles in list(POLES)[: 1 if quick else None] for law in laws]
    rollouts = {
        (law, poles): simulate(plant, laws[law](POLES[poles]), starts if "x1 > 0" in law else plant.starts())
        for law, poles in tqdm(cases, desc="output_feedback", leave=False)
    }
    rows = [{"law": law, "poles": poles, **_worst(plant, rollouts[law, poles])} for law, poles in cases]
    figure = _figure(plant, {law: rollouts[law, "-1, -2"] for law in laws})
    return Result({"Fits": fits, "Closed loop, the worst of the three starts": rows}, figure, {})


def _on_the_state(model: Linearization, poles: Poles) -> Callable[[Tensor], Tensor]:
    controller = model.controller(poles)
    return (lambda x: controller(SquaredOutput().z(x))) if model.signals.output_only else controller


def _figure(plant: SquaredOutput, rollouts: dict[str, Rollout]) -> Figure:
    figure, (states, outputs) = panels(2)
    for law, rollout in reversed(rollouts.items()):
        outputs.semilogy(rollout.t, plant.h(rollout.x[0]), "k--" if law == "model-based" else "-", label=law)
        if law == "x and y":
            states.plot(rollout.t, rollout.x[0], label=["$x_1$", "$x_2$"])
    states.set(xlabel="t (s)", ylabel="x", title="Learned from x and y, poles -1, -2")
    outputs.set(xlabel="t (s)", ylabel="y", title="The output under each law")
    for axes in (states, outputs):
        axes.legend(fontsize="small")
    return figure


def _worst(plant: SquaredOutput, rollout: Rollout) -> Row:
    y = plant.h(rollout.x)[..., 0]
    measures = {
        "y in the last second / y(0)": y[:, -100:] / y[:, :1],
        "largest state": rollout.x.abs(),
        "largest input": rollout.u.abs(),
    }
    worst = {name: value.nan_to_num(torch.inf, torch.inf).max().item() for name, value in measures.items()}
    return {"diverged": int(rollout.diverged.sum()), **worst}
