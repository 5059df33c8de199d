"""`kgfl.report` and `kgfl.compare`: the commands' pages, from Python."""

import time
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

from torch import nn

from kgfl_torch.data.dataset import not_trajectories
from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.data.windows import Windows
from kgfl_torch.errors import KGFLError, KGFLWarning, checked_keywords
from kgfl_torch.experiments import figures, next_steps, overlays
from kgfl_torch.experiments.arguments import Experiment, at_most
from kgfl_torch.experiments.comparison import Comparison
from kgfl_torch.experiments.outcome import assess
from kgfl_torch.experiments.report import MARK, comparison_page, model_page
from kgfl_torch.experiments.tables import write_text
from kgfl_torch.fit import fit, solver_for
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.problem import Problem
from kgfl_torch.options import Options, is_learnable
from kgfl_torch.plants import Plant
from kgfl_torch.solvers.base import Solution

SPLIT = 0.2


@checked_keywords
def report(
    model: Linearization,
    held_out: Trajectories,
    path: str | PathLike[str],
    *,
    controller: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the page of `kgfl train` for a model, and return its path.

    Args:
        held_out: a log that the fit has not seen. The linear model beside yours is fitted to it.
        controller: the arguments of `model.controller` for the rehearsed step. By default `bandwidth="auto"`.
        overwrite: replace a file that is not an earlier report.
    """
    if not isinstance(model, Linearization):
        raise KGFLError(f"report takes a model from fit or load first, not a {type(model).__name__}.")
    target, log = writable(path, overwrite), at_most(checked_log(held_out))
    outcome = assess(
        model, Experiment(log, log, None, signals_of(log), "the held-out log"), options_of(controller)
    )
    write_page(target, model_page(outcome, figures.draw(outcome), next_steps.in_python(outcome), {}))
    return target


def compare(
    data: Trajectories,
    dictionaries: Mapping[str, nn.Module | Mapping[str, Any] | None],
    path: str | PathLike[str] | None = None,
    *,
    held_out: Trajectories | None = None,
    plant: Plant | None = None,
    controller: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Comparison:
    """Fit each dictionary to the same data, and rank the models on data that none of them has seen.

    Args:
        dictionaries: by name. Each is a dictionary, None for the default terms, or arguments of `fit`, such
            as `{"dictionary": MLP(), "form": "lie"}`.
        path: where to write the comparison's page, if anywhere.
        held_out: by default, a fifth of `data`, which is then left out of the fits.
        plant: the true plant, if there is one. The models are then ranked by their closed loops on it.
        controller, overwrite: as for `report`.
        options: arguments of `fit` for all the dictionaries.
    """
    if not isinstance(dictionaries, Mapping) or not dictionaries:
        raise KGFLError('Give the dictionaries by name, such as {"fixed": Hermite(3), "learned": MLP()}.')
    if not isinstance(plant, Plant | None):
        raise KGFLError(f"plant must be an instance of a subclass of Plant, not {plant!r}.")
    contenders: dict[str, dict[str, Any]] = {
        str(name): options | dict(entry if isinstance(entry, Mapping) else {"dictionary": entry})
        for name, entry in dictionaries.items()
    }
    for arguments in contenders.values():  # a mistake in the last should not wait for the others' fits
        Options.checked({key: value for key, value in arguments.items() if key != "solver"})
        if is_learnable(arguments.get("dictionary")) and arguments.get("solver", "auto") == "auto":
            arguments["solver"] = as_posed
    target, design = None if path is None else writable(path, overwrite), options_of(controller)
    origin = (
        "the held-out log" if held_out is not None else f"{100 * SPLIT:g} % of the log, held out from the fit"
    )
    data, held_out = checked_log(data).split(SPLIT) if held_out is None else (data, checked_log(held_out))
    title = type(plant).__name__ if plant else signals_of(held_out)
    experiment, outcomes, failures = Experiment(data, at_most(held_out), plant, title, origin), {}, {}
    for name, arguments in contenders.items():
        try:
            began = time.perf_counter()
            with warnings.catch_warnings(action="ignore", category=KGFLWarning):  # the result lists them
                model = fit(data, **arguments)
            seconds, point = time.perf_counter() - began, arguments.get("operating_point")
            outcomes[name] = assess(model, experiment, design, seconds=seconds, operating_point=point)
        except KGFLError as error:
            failures[name] = str(error)
    comparison = Comparison.of(outcomes, failures)
    if target:
        steps = next_steps.in_python(outcomes[comparison.best], f"result.models[{comparison.best!r}]")
        write_page(target, comparison_page(comparison, overlays.draw(comparison), steps, {}, {}))
    return comparison


def as_posed(problem: Problem, sample: Windows, data: Iterable[Windows]) -> Solution:
    """The solver "auto", except that rigid bodies cannot stand in for the network that is to be compared."""
    return solver_for(problem, "auto")(problem, sample, data)


def checked_log(data: object) -> Trajectories:
    if not isinstance(data, Trajectories):
        raise not_trajectories(data)
    return data


def options_of(controller: object) -> dict[str, Any]:
    if not isinstance(controller, Mapping | None):
        raise KGFLError('controller takes the arguments of model.controller, such as {"bandwidth": 8.0}.')
    return dict(controller or {})


def signals_of(log: Trajectories) -> str:
    return f"{', '.join(log.output_names or log.state_names)} under {', '.join(log.input_names)}"


def writable(path: object, overwrite: bool) -> Path:
    if not isinstance(path, str | PathLike):
        raise KGFLError(f'Expected the path of a page, such as "report.html", not a {type(path).__name__}.')
    target = Path(path).expanduser()
    if target.is_dir():
        raise KGFLError(f"{target} is a folder. Name a file, such as {target / 'report.html'}.")
    if target.exists() and not overwrite:
        with target.open("rb") as file:
            if MARK.encode() not in file.read(100):
                raise KGFLError(
                    f"{target} is not an earlier report. Choose another name, or set overwrite=True."
                )
    return target


def write_page(target: Path, page: str) -> None:
    with suppress(OSError):  # the writing says why
        target.parent.mkdir(parents=True, exist_ok=True)
    write_text(target, page)
