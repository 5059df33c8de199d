"""The package's one error and one warning, and the checks that many modules share."""

import functools
import importlib
import inspect
from collections.abc import Callable, Collection
from types import ModuleType
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class KGFLError(ValueError):
    """Something that the user can mend. The message names the cause and the remedy."""


class KGFLWarning(UserWarning):
    """A result that came with a doubt. The message names the cause and the remedy."""


def percent(share: float, digits: int = 2) -> str:
    """For a message. Plain rounding to two digits would write 100 as 1e+02."""
    return f"{float(f'{100 * share:.{digits}g}'):g} %"


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not among the choices, and list them."""
    if not isinstance(value, str) or value not in choices:
        raise KGFLError(f"Unknown {option} {value!r}. Choose one of: {', '.join(choices)}.")


def checked_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Answer a misspelt keyword with the list of the valid ones."""
    valid = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for name in keywords:
            check_choice("option", name, valid)
        return function(*arguments, **keywords)

    return checked


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise KGFLError(
            f"This needs {module}, which comes with the '{extra}' extra. "
            f'Run pip install ".[{extra}]" in a clone of kgfl_torch.'
        ) from error
