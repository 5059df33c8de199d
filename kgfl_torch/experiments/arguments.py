"""Plain settings, turned into the library's data, dictionaries and controller options."""

import functools
import glob
import logging
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from torch import nn

from kgfl_torch import plants
from kgfl_torch.analysis.validation import Validation
from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.dictionaries.base import Dictionary
from kgfl_torch.dictionaries.functions import Functions
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.dictionaries.mlp import MLP
from kgfl_torch.errors import KGFLError, check_choice
from kgfl_torch.experiments.schema import DICTIONARIES, TARGET, Settings
from kgfl_torch.experiments.targets import built
from kgfl_torch.options import Options

LOG = logging.getLogger(__name__)
MOST_VALIDATED_ROWS = 50_000
COLUMN_OPTIONS = (
    "inputs",
    "states",
    "outputs",
    "disturbances",
    "time",
    "run",
    "angles",
    "sheet",
    "path",
    "test",
)
GAIN_OPTIONS = {"bandwidth", "poles", "Q", "R"}


@dataclass(frozen=True)
class Experiment:
    """What to fit, what to validate on, and the true plant if there is one. `origin` says so in words."""

    fitted: Trajectories | Sequence[Trajectories]
    held_out: Trajectories
    plant: plants.Plant | None
    title: str
    origin: str
    # The yardsticks, which contenders share: the true law's loop by design, and a linear model's predictions
    # by the way that it read the log.
    model_based: dict[str, plants.Rollout] = field(default_factory=dict)
    linear_runs: dict[str, dict[str, Validation]] = field(default_factory=dict)


def experiment_of(settings: Settings) -> Experiment:
    data = dict(settings["data"])
    if data.pop("name") == "file":
        return from_files(data, settings["search_path"])
    return from_plant(plant_of(settings), data, settings["seed"])


def plant_of(settings: Settings) -> plants.Plant:
    chosen = dict(settings["plant"])
    if TARGET not in chosen:
        name = chosen.pop("name", None)
        check_choice("plant.name", name, [name for name in plants.__all__ if is_plant(getattr(plants, name))])
        chosen[TARGET] = f"{plants.__name__}.{name}"
    return built(chosen, plants.Plant, settings["seed"], settings["search_path"])  # type: ignore[type-abstract]


def from_plant(plant: plants.Plant, data: Settings, seed: int) -> Experiment:
    LOG.info("Simulating the plant")
    fitted = plant.collect(**data, seed=seed)
    fewer: Settings = data | {"runs": max(5, len(fitted.starts) // 5)}
    held_out = at_most(plant.collect(**fewer, seed=seed + 1))
    return Experiment(fitted, held_out, plant, type(plant).__name__, "new runs of the plant")


def is_plant(kind: object) -> bool:
    return isinstance(kind, type) and plants.Plant in kind.__mro__[1:]


def from_files(data: Settings, search_path: Sequence[str]) -> Experiment:
    from kgfl_torch.io import read, stream

    data |= {key: as_text(data[key]) for key in COLUMN_OPTIONS}
    path, test, share, streamed = (data.pop(key) for key in ("path", "test", "split", "stream"))
    if not path:
        raise KGFLError("data=file needs data.path, such as data.path=log.csv.")
    if share >= 1:
        raise KGFLError(f"data.split is the share held out, at least 0 and below 1, but it is {share}.")
    LOG.info("Reading the log")
    log: Any = (stream if streamed else read)(located(path, search_path), **data)
    if test:
        held_out, origin = read(located(test, search_path), **data), "the test log"
    elif not share:
        held_out, origin = log[-1] if streamed else log, "the fitted log itself, with nothing held out"
    elif not streamed:
        (log, held_out), origin = log.split(share), f"{100 * share:g} % of the log, held out from the fit"
    elif len(log) > 1:
        log, held_out, origin = log[:-1], log[-1], "the last file, held out from the fit"
    else:
        raise KGFLError("data.stream holds out the last file, but there is only one. Leave data.stream out.")
    title = ", ".join(Path(item).name or item for item in (path if isinstance(path, list) else [path]))
    return Experiment(log, at_most(held_out), None, title, origin)


def located(path: Any, search_path: Sequence[str]) -> Any:
    """A relative path or glob, in the first of the folders that has it."""
    if isinstance(path, list):
        return [located(item, search_path) for item in path]
    for folder in map(Path, search_path):
        if (folder / path).exists() or glob.glob(path, root_dir=folder, recursive=True):  # noqa: PTH207
            return path if folder == Path.cwd() else str(folder / path)
    return path


def at_most(data: Trajectories) -> Trajectories:
    """A free run goes one sample at a time, so only a part of a very long log is simulated."""
    return data.split(MOST_VALIDATED_ROWS / len(data))[1] if len(data) > 1.1 * MOST_VALIDATED_ROWS else data


def as_text(value: Any) -> Any:
    """A column or a file called 1 in a preset reaches us as a number."""
    if isinstance(value, list):
        return [str(item) for item in value]
    return value if value is None or isinstance(value, dict) else str(value)


def fit_options(settings: Settings) -> Settings:
    """The keyword arguments of `fit`, checked. What is null is left to `fit`."""
    given = settings | {role: dictionary_of(role, settings) for role in DICTIONARIES}
    options = {
        entry.name: given[entry.name] for entry in fields(Options) if given.get(entry.name) is not None
    }
    Options.checked(options)
    return options


def dictionary_of(role: str, settings: Settings) -> nn.Module | None:
    """The user's own, or else the sum of the parts that are set."""
    chosen = settings[role]
    if TARGET in chosen:
        return built(chosen, nn.Module, settings["seed"], settings["search_path"])
    order, functions, hidden = (chosen.get(key) for key in ("order", "functions", "hidden"))
    if chosen.get("total_degree") and order is None:
        raise KGFLError(f"{role}.total_degree needs {role}.order. Give that too.")
    if chosen.get("activation", "tanh") != "tanh" and hidden is None:
        raise KGFLError(f"{role}.activation needs an MLP. Give {role}.hidden too, such as [32,32].")
    parts: list[Dictionary] = []
    if order is not None:
        parts.append(Hermite(order, chosen.get("total_degree", False)))
    if functions is not None:
        parts.append(Functions([functions] if isinstance(functions, str) else functions))
    if hidden is not None:
        parts.append(MLP(hidden, chosen.get("activation", "tanh")))
    return functools.reduce(operator.add, parts) if parts else None


def label_of(settings: Settings) -> str:
    """The dictionary and the form of z in a few words, such as "Hermite order 3"."""
    chosen, parts = settings["dictionary"], []
    if TARGET in chosen:
        parts.append(f"Your {chosen[TARGET].rpartition('.')[2]}")
    else:
        if chosen["order"] is not None:
            parts.append(f"Hermite {'total degree' if chosen['total_degree'] else 'order'} {chosen['order']}")
        if chosen["hidden"] is not None:
            parts.append(f"MLP {' x '.join(map(str, chosen['hidden']))}")
        if chosen["functions"] is not None:
            parts.append("your functions" if parts else "Your functions")
    if settings["with_default"]:
        parts.append("default terms")
    return (" + ".join(parts) or "Default dictionary") + (
        " with autograd D(x)" if settings["form"] == "lie" else ""
    )


def controller_options(chosen: Settings) -> Settings:
    """The keyword arguments of `model.controller`, with an automatic bandwidth if nothing sets the gain."""
    options = {key: value for key, value in chosen.items() if value is not None}
    if isinstance(options.get("poles"), list | str):
        options["poles"] = as_complex(options["poles"])
    return options if GAIN_OPTIONS & set(options) else {"bandwidth": "auto"} | options


def as_complex(poles: Any) -> Any:
    if isinstance(poles, list):
        return [as_complex(pole) for pole in poles]
    try:
        return complex(poles.replace(" ", "").replace("i", "j")) if isinstance(poles, str) else poles
    except ValueError:
        raise KGFLError(f"Cannot read the pole {poles!r}. Write poles as [-1+1j,-1-1j] or [-2,-3].") from None
