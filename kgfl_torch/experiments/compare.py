"""`kgfl compare`: fixed and learned dictionaries on the same data."""

import json
import logging
import math
from dataclasses import asdict
from pathlib import Path

from kgfl_torch.errors import KGFLError
from kgfl_torch.experiments import board, next_steps, overlays, ranks, report
from kgfl_torch.experiments.arguments import Experiment, experiment_of, fit_options, label_of
from kgfl_torch.experiments.comparison import Comparison
from kgfl_torch.experiments.folder import METRICS, MODEL, REPORT, TRAINED, run_folder
from kgfl_torch.experiments.outcome import Outcome, reading_of
from kgfl_torch.experiments.schema import DICTIONARIES, TARGET, Settings, Terms
from kgfl_torch.experiments.tables import table, write_json, write_text
from kgfl_torch.experiments.train import assessed, fit_and_record, print_steps
from kgfl_torch.experiments.usage import for_the_shell
from kgfl_torch.fit import LINEAR_SOLVERS, fit
from kgfl_torch.model.file import load

LOG = logging.getLogger(__name__)
ORDERS = range(2, 8)
MOST_TERMS = 250


def compare(settings: Settings, folder: Path) -> None:
    fit_options(settings | ({} if TARGET in settings["dictionary"] else {"dictionary": network_of(settings)}))
    experiment = experiment_of(settings)
    outcomes, failures, folders = {}, {}, {}
    for name, changes in contenders(settings, experiment).items():
        own = settings | changes | {"output_dir": str(folder / name)}
        label = label_of(own)
        folders[label] = folder / name
        try:
            if outcome := run(own, experiment):
                outcomes[label] = outcome
        except KGFLError as error:  # one contender's trouble should not cost the others
            failures[label] = for_the_shell(str(error))
    if not ranks.is_first():
        return
    LOG.info("Drawing the comparison")
    comparison = Comparison.of(outcomes, failures)
    steps = next_steps.in_the_shell(outcomes[comparison.best], folders[comparison.best], compared=True)
    links = {label: f"{folders[label].name}/{REPORT}" for label in comparison.errors}
    drawn = overlays.draw(comparison)
    write_text(folder / REPORT, report.comparison_page(comparison, drawn, steps, settings, links))
    board.record_comparison(folder, comparison, folders, drawn | {"ranking": overlays.card(comparison)})
    write_text(folder / "tables.md", table(comparison.rows()) + "\n")
    write_json(
        folder / METRICS, {folders[label].name: outcome.metrics() for label, outcome in outcomes.items()}
    )
    print(f"\n{comparison}")
    print_steps(steps)


def contenders(settings: Settings, experiment: Experiment) -> dict[str, Settings]:
    """For each contender's folder, the settings that are its own."""
    plain, own = asdict(Terms()), TARGET in settings["dictionary"]
    terms = plain if own else settings["dictionary"] | {"hidden": None, "activation": "tanh"}
    found: dict[str, Settings] = {"own": {}} if own else {}
    fixed: Settings = {"with_default": None}  # which only a learnable dictionary takes
    found["hermite"] = {"dictionary": best_hermite(settings | fixed, terms, experiment)} | fixed
    found["auto"] = {"dictionary": plain} | fixed
    found["mlp"] = {"dictionary": network_of(settings), "form": "rows"}
    if settings["solver"]["name"] in LINEAR_SOLVERS:  # which is for the fixed dictionaries, then
        for name in {"own", "mlp"} & set(found):
            found[name]["solver"] = settings["solver"] | {"name": "auto"}
    if experiment.held_out.state_names:  # with outputs alone, z is the same in both forms
        found["mlp_lie"] = found["mlp"] | {"form": "lie"}
    return found


def network_of(settings: Settings) -> Settings:
    terms = asdict(Terms()) if TARGET in settings["dictionary"] else settings["dictionary"]
    return terms | {"order": None, "total_degree": False, "hidden": terms["hidden"] or [32, 32]}


def run(settings: Settings, experiment: Experiment) -> Outcome | None:
    """A contender that had finished before an interruption is measured again, but not fitted again."""
    with run_folder("train", settings, TRAINED) as folder:
        if not (settings["resume"] and (folder / METRICS).exists()):
            return fit_and_record(settings, experiment, folder, compared=True)
    if not ranks.is_first():
        return None
    modules = [module for role, module in fit_options(settings).items() if role in DICTIONARIES]
    seconds = json.loads((folder / METRICS).read_bytes())["fit_seconds"]
    return assessed(load(folder / MODEL, modules), experiment, settings, seconds)


def best_hermite(settings: Settings, terms: Settings, experiment: Experiment) -> Settings:
    """The order that was given, or else the one with the least residual on the fit's own held-out fold."""
    if terms["order"] is not None:
        return terms
    log, least = experiment.held_out, math.inf
    n = len(log.state_names) or 2 * len(log.output_names)  # a guess, until a fit has found the states
    best: Settings = {}
    reading: Settings = {}
    for order in ORDERS:
        if best and math.comb(n + order, n) > MOST_TERMS:
            break
        trial = terms | {
            "order": order,
            "total_degree": terms["total_degree"] or (order + 1) ** n > MOST_TERMS,
        }
        LOG.info("Trying Hermite polynomials of order %d", order)
        try:
            model = fit(experiment.fitted, **reading | fit_options(settings | {"dictionary": trial}))
        except KGFLError:  # higher orders ask even more. Of the first, the contender's own fit says why.
            return best or trial
        if not best or model.diagnosis.residual < 0.95 * least:
            best, least = trial, model.diagnosis.residual
        reading, n = reading or reading_of(model), len(model.state_names)
    return best
