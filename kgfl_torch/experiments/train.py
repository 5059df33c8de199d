"""`kgfl train`: fit, validate and record."""

import logging
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from kgfl_torch.analysis.equations import equations
from kgfl_torch.control.design import Chains
from kgfl_torch.control.options import checked_bandwidth, feedback_gain, input_limits
from kgfl_torch.data.windows import Windows
from kgfl_torch.errors import KGFLError, check_choice
from kgfl_torch.experiments import ranks
from kgfl_torch.experiments.arguments import Experiment, controller_options, experiment_of, fit_options
from kgfl_torch.experiments.folder import METRICS, MODEL
from kgfl_torch.experiments.outcome import Outcome, assess
from kgfl_torch.experiments.schema import DICTIONARIES, TARGET, Settings
from kgfl_torch.experiments.tables import cell, table, write_json
from kgfl_torch.experiments.usage import for_the_shell
from kgfl_torch.fit import LINEAR_SOLVERS, fit
from kgfl_torch.model.problem import Problem
from kgfl_torch.solvers.base import Solution

LOG = logging.getLogger(__name__)


def train(settings: Settings, folder: Path) -> None:
    fit_options(settings)  # a mistake in these should not wait for a large file
    outcome = fit_and_record(settings, experiment_of(settings), folder)
    if outcome is None:
        return
    print(f"{outcome.verdict}.", *(f"Warning: {concern}" for concern in outcome.concerns), sep="\n")
    print(f"\n{(folder / 'equations.txt').read_text(encoding='utf-8')}")
    print(f"Held-out residual: {100 * outcome.model.diagnosis.residual:.3g} %")
    print(*map(for_the_shell, outcome.model.diagnosis.notes), sep="\n")
    print(f"\nSimulated on {outcome.experiment.origin}:\n{table(outcome.prediction_rows())}")
    if outcome.design:
        print("\nController:", *map(for_the_shell, outcome.design), sep="\n")
    if outcome.loop:
        measures = (f"{name} {cell(value)}" for name, value in outcome.loop.measures.items())
        print(f"\nClosed loop on the true plant: {', '.join(measures)}")


def fit_and_record(settings: Settings, experiment: Experiment, folder: Path) -> Outcome | None:
    """Fill a run's folder. `metrics.json` comes last, and marks the run as finished."""
    solver, began = solver_of(settings, folder), time.perf_counter()
    LOG.info("Fitting")
    model = fit(experiment.fitted, solver=solver, **fit_options(settings))
    if not ranks.is_first():
        return None
    LOG.info("Validating")
    outcome = assess(model, experiment, settings, time.perf_counter() - began)
    LOG.info("Writing the report")
    model.save(folder / MODEL)

    from kgfl_torch.experiments import board, figures, report

    written, drawn = equations(model).text, figures.draw(outcome)
    (folder / "equations.txt").write_text(written + "\n", encoding="utf-8")
    (folder / "report.html").write_text(report.page(outcome, written, drawn, settings), encoding="utf-8")
    board.record(folder, outcome, drawn, settings, curves=isinstance(solver, str))
    write_json(folder / METRICS, outcome.metrics())
    return outcome


def solver_of(settings: Settings, folder: Path) -> Any:
    """Lightning is imported only if it will run."""
    name, trainer = settings["solver"].get("name"), settings["trainer"]
    check_choice("solver", name, ["auto", *LINEAR_SOLVERS, "lightning"])
    # Whether a module of the user's own has weights may show only once it is bound to the states.
    learnable = any(settings[role].get("hidden") or TARGET in settings[role] for role in DICTIONARIES)
    hardware = [trainer.get("accelerator", "cpu"), trainer.get("devices", 1), trainer.get("num_nodes", 1)]
    spread = hardware != ["cpu", 1, 1]
    if ranks.launched() > 1 and hardware[1:] == [1, 1]:
        raise KGFLError(
            f"This command was started as {ranks.launched()} ranks, but its trainer has one. "
            "Set trainer.devices and trainer.num_nodes to match."
        )
    if name in LINEAR_SOLVERS and spread:
        raise KGFLError(f"solver={name} runs in one CPU process. Use solver=lightning, or trainer=cpu.")
    if name in LINEAR_SOLVERS or (name == "auto" and not learnable and not spread):
        return name

    from kgfl_torch.experiments.training import training_of

    training = training_of(settings, folder)

    def solve(problem: Problem, sample: Windows, data: Iterable[Windows]) -> Solution:
        if name == "auto" and not spread and not problem.learnable:
            return LINEAR_SOLVERS["single_step"](problem, sample, data)
        # Wrong poles or limits should not cost a training.
        degrees = problem.transform.degrees
        options = controller_options(settings["controller"])
        design = [options.get(key) for key in ("poles", "Q", "R")]
        if checked_bandwidth(options.get("bandwidth"), design) is None:
            feedback_gain(Chains(degrees, options.get("integral") is True, None), *design)
        input_limits(options.get("limits"), len(degrees))
        try:
            return training(problem, sample, data)
        except SystemExit as stop:  # how Lightning answers Ctrl-C and SIGTERM, the latter with status 0
            raise KeyboardInterrupt from stop

    return solve
