"""`kgfl compare`: fixed and learned dictionaries on the same data."""

import json
import math
from pathlib import Path

from kgfl_torch.errors import KGFLError
from kgfl_torch.experiments import ranks
from kgfl_torch.experiments.arguments import Experiment, experiment_of, fit_options
from kgfl_torch.experiments.folder import METRICS, TRAINED, run_folder
from kgfl_torch.experiments.outcome import reading_of
from kgfl_torch.experiments.schema import Settings
from kgfl_torch.experiments.tables import Row, table, write_json
from kgfl_torch.experiments.train import fit_and_record
from kgfl_torch.fit import fit

ORDERS = range(2, 8)
MOST_TERMS = 250
COLUMNS = (
    "residual",
    "free_run_error",
    "horizon_error",
    "linearization_error",
    "settled",
    "q_t",
    "fit_seconds",
)


def compare(settings: Settings, folder: Path) -> None:
    if settings["solver"].get("name") not in ("auto", "lightning"):
        raise KGFLError("kgfl compare trains an MLP, which needs solver=auto or solver=lightning.")
    terms, fixed = settings["dictionary"], {"hidden": None, "activation": "tanh"}
    unordered = {"order": None, "total_degree": False}
    network = terms | unordered | {"hidden": terms["hidden"] or [32, 32]}
    fit_options(settings | {"dictionary": network})
    experiment = experiment_of(settings)
    hermite = best_hermite(settings, terms | fixed, experiment)
    total = ", total degree" if hermite["total_degree"] else ""
    contenders = {
        "hermite": (f"Hermite, order {hermite['order']}{total}", hermite),
        "auto": ("Fixed, chosen from the data", fixed | unordered | {"functions": None}),
        "mlp": (f"MLP {' x '.join(map(str, network['hidden']))}", network),
    }
    rows: list[Row] = []
    results = {}
    for name, (label, dictionary) in contenders.items():
        own = settings | {"dictionary": dictionary, "output_dir": str(folder / name)}
        with run_folder("train", own, TRAINED) as place:
            if not (settings["resume"] and (place / METRICS).exists()):
                print(f"Fitting {name}: {label}", flush=True)
                fit_and_record(own, experiment, place)
        if ranks.is_first():
            results[name] = metrics = json.loads((place / METRICS).read_bytes())
            measures = {key: metrics[key] for key in COLUMNS if key in metrics}
            rows.append({"dictionary": label, **measures, "warnings": len(metrics["warnings"])})
    if rows:
        linear = {key: value for key in COLUMNS if (value := results["auto"].get(f"linear_{key}"))}
        rows.append({"dictionary": "Linear", **linear})
        print(f"\n{table(rows)}\n\nErrors are relative. The free run is on {experiment.origin}.")
        print("Each dictionary's model and report are in its own folder.")
        (folder / "tables.md").write_text(table(rows) + "\n", encoding="utf-8")
        write_json(folder / METRICS, results)


def best_hermite(settings: Settings, terms: Settings, experiment: Experiment) -> Settings:
    """The order that was given, or else the one with the least residual on the fit's own held-out fold."""
    if terms["order"] is not None:
        return terms
    best, least, n = terms, math.inf, len(experiment.held_out.state_names)
    reading: Settings = {}
    for order in ORDERS:
        if reading and math.comb(n + order, n) > MOST_TERMS:
            break
        trial = terms | {
            "order": order,
            "total_degree": terms["total_degree"] or (order + 1) ** n > MOST_TERMS,
        }
        model = fit(experiment.fitted, **reading | fit_options(settings | {"dictionary": trial}))
        if not reading or model.diagnosis.residual < 0.95 * least:
            best, least = trial, model.diagnosis.residual
        reading, n = reading or reading_of(model), len(model.state_names)
    return best
