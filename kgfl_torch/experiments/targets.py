"""A plant or a dictionary of the user's own, built from a config's `_target_` and its arguments."""

import inspect
import sys
from collections.abc import Sequence
from importlib import invalidate_caches
from pkgutil import resolve_name
from typing import Any, TypeVar, get_type_hints

import torch
from torch import nn

from kgfl_torch.errors import KGFLError
from kgfl_torch.experiments.schema import TARGET, Settings

Kind = TypeVar("Kind")


def built(config: Settings, kind: type[Kind], seed: int, search_path: Sequence[str]) -> Kind:
    """The same seed gives the same first weights, so that a run repeats from its config."""
    sys.path += [folder for folder in search_path if folder not in sys.path]  # it stays, for spawned ranks
    invalidate_caches()
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        return instance(config, kind)


def instance(config: Settings, kind: type[Kind]) -> Kind:
    name, make = config[TARGET], maker(config[TARGET], kind)
    keywords = {key: argument(value) for key, value in config.items() if key not in (TARGET, "_convert_")}
    try:
        return make(*keywords.pop("_args_", ()), **keywords)
    except KGFLError:
        raise
    except Exception as error:  # the user's own code may raise anything
        raise KGFLError(f"Cannot build {name}: {error!r}. Check its arguments in the config.") from error


def argument(value: Any) -> Any:
    """An argument may be a module in turn, as in torch.nn.Sequential."""
    if isinstance(value, dict):
        return instance(value, nn.Module) if TARGET in value else {k: argument(v) for k, v in value.items()}
    return [argument(item) for item in value] if isinstance(value, list) else value


def maker(name: str, kind: type) -> Any:
    """Only what is known to give the right kind is called, so a mistaken name does no harm."""
    try:
        found = resolve_name(name)
        gives = get_type_hints(found).get("return") if inspect.isfunction(found) else found
    except Exception as error:  # importing runs the user's own code
        raise KGFLError(
            f"Cannot import {name}: {error!r}. Write module.Class, with module.py in the "
            "working folder, in --config-dir, beside the config file, or installed."
        ) from error
    if not (isinstance(gives, type) and issubclass(gives, kind)):
        base = "torch.nn.Module" if kind is nn.Module else f"kgfl_torch.plants.{kind.__name__}"
        raise KGFLError(
            f"{name} is not a subclass of {base}. Name one, or a function that is annotated to return one."
        )
    return found
