"""Example 1, beside a plant that is not involutive and one that is linearizable."""

import numpy as np
from tqdm.auto import tqdm

from kgfl_torch.analysis.geometry import controllability_rank, involutivity_defect
from kgfl_torch.experiments.paper.result import Result, panels
from kgfl_torch.experiments.tables import Row
from kgfl_torch.fit import fit
from kgfl_torch.plants import Example1, NonInvolutive, Plant, VanDerPol

VERDICTS = ("not controllable", "not involutive")


def example1(quick: bool = False, seed: int = 0) -> Result:
    """Set the true fields' geometry beside the diagnosis from data, and fit the output h = x1 x3^2."""
    plant = Example1()
    plants = [plant] if quick else [plant, NonInvolutive(), VanDerPol()]
    verdicts = [_verdict(each, seed) for each in tqdm(plants, desc="example1", leave=False)]

    model = fit(plant.collect(seed=seed, output=True), seed=seed)
    x = plant.starts(200, seed)
    learned, exact = model.eta(x.numpy()).ravel(), plant.eta(x).numpy().ravel()
    law = {
        "relative degree found": model.relative_degree[0],
        "RMS of zeta (true: 0)": float(np.sqrt(np.mean(model.zeta(x.numpy()) ** 2))),
        "relative error of eta": float(np.linalg.norm(learned - exact) / np.linalg.norm(exact)),
    }
    figure, (axes,) = panels(1)
    order = x[:, 2].argsort().numpy()
    axes.plot(x[order, 2], learned[order], ".", label="learned")
    axes.plot(x[order, 2], exact[order], "k--", linewidth=1, label="$4 x_3^4$")
    axes.set(xlabel="$x_3$", ylabel="eta", title="Example 1, with $h = x_1 x_3^2$")
    axes.legend(fontsize="small")
    tables = {"The true fields, and the diagnosis from data": verdicts, "Example 1, with h = x1 x3^2": [law]}
    return Result(tables, figure, {})


def _verdict(plant: Plant, seed: int) -> Row:
    x = plant.starts(200, seed)
    warnings = " ".join(fit(plant.collect(seed=seed), seed=seed).diagnosis.warnings).lower()
    return {
        "plant": type(plant).__name__,
        "states": len(plant.box),
        "rank": int(controllability_rank(plant.f, plant.g, x, scale=plant.scale).max()),
        "involutivity defect": involutivity_defect(plant.f, plant.g, x, scale=plant.scale).max().item(),
        "diagnosis": ", ".join(verdict for verdict in VERDICTS if verdict in warnings) or "neither",
    }
