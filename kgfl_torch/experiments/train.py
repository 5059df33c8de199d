"""`kgfl train`: fit, validate and record."""

import logging
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from kgfl_torch.control.design import Chains
from kgfl_torch.control.options import checked_bandwidth, feedback_gain, input_limits
from kgfl_torch.data.windows import Windows
from kgfl_torch.errors import KGFLError, check_choice
from kgfl_torch.experiments import board, figures, next_steps, ranks, report
from kgfl_torch.experiments.arguments import (
    Experiment,
    controller_options,
    experiment_of,
    fit_options,
    label_of,
)
from kgfl_torch.experiments.folder import METRICS, MODEL, REPORT
from kgfl_torch.experiments.outcome import Outcome, assess
from kgfl_torch.experiments.schema import DICTIONARIES, TARGET, Settings
from kgfl_torch.experiments.tables import cell, percent, table, write_json, write_text
from kgfl_torch.experiments.usage import for_the_shell
from kgfl_torch.fit import LINEAR_SOLVERS, fit
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.problem import Problem
from kgfl_torch.solvers.base import Solution

LOG = logging.getLogger(__name__)


def train(settings: Settings, folder: Path) -> None:
    fit_options(settings)  # a mistake in these should not wait for a large file
    outcome = fit_and_record(settings, experiment_of(settings), folder)
    if outcome is None:
        return
    print(f"\n{outcome.verdict}.", *(f"Warning: {concern}" for concern in outcome.concerns), sep="\n")
    print(f"\n{outcome.equations}\n")
    print(f"Held-out residual: {percent(outcome.model.diagnosis.residual)}", *outcome.notes, sep="\n")
    print(f"\nSimulated on {outcome.experiment.origin}:\n{table(outcome.prediction_rows())}")
    if outcome.design:
        print("\nController:", *outcome.design, sep="\n")
    if outcome.loop:
        measures = (f"{name} {cell(value)}" for name, value in outcome.measures.items())
        print(f"\nClosed loop on the true plant: {', '.join(measures)}")
    print_steps(next_steps.in_the_shell(outcome, folder))


def print_steps(steps: Iterable[report.Step]) -> None:
    print("", *(f"{purpose}\n  {command}".rstrip() for purpose, command in steps), sep="\n")


def fit_and_record(
    settings: Settings, experiment: Experiment, folder: Path, compared: bool = False
) -> Outcome | None:
    """Fill a run's folder. `metrics.json` comes last, and marks the run as finished."""
    options, label = fit_options(settings), label_of(settings)
    solver, began = solver_of(settings, folder), time.perf_counter()
    LOG.info("Fitting: %s", label)
    model = fit(experiment.fitted, solver=solver, **options)
    if not ranks.is_first():
        return None
    LOG.info("Validating: %s", label)
    outcome = assessed(model, experiment, settings, time.perf_counter() - began)
    LOG.info("Writing the report")
    model.save(folder / MODEL)
    drawn, steps = figures.draw(outcome), next_steps.in_the_shell(outcome, folder, compared)
    write_text(folder / "equations.txt", outcome.equations + "\n")
    write_text(folder / REPORT, report.model_page(outcome, drawn, steps, settings))
    board.record(folder, outcome, drawn, settings, label)
    write_json(folder / METRICS, outcome.metrics())
    return outcome


def assessed(model: Linearization, experiment: Experiment, settings: Settings, seconds: float) -> Outcome:
    design, horizon, point = (settings[key] for key in ("controller", "horizon", "operating_point"))
    return replace(assess(model, experiment, design, horizon, seconds, point), worded=for_the_shell)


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
        if sample.u.shape[1] == len(degrees):  # further columns may be inputs or disturbances
            input_limits(options.get("limits"), len(degrees))
        try:
            return training(problem, sample, data)
        except SystemExit as stop:  # how Lightning answers Ctrl-C and SIGTERM, the latter with status 0
            raise KeyboardInterrupt from stop

    return solve
