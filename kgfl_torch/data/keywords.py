"""A mistyped keyword gets the package's own error."""

import difflib
import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from kgfl_torch.errors import KGFLError

P = ParamSpec("P")
R = TypeVar("R")


class UnknownKeyword(KGFLError, TypeError):
    """Also the TypeError that Python itself would raise."""


def checks_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Refuse an unknown keyword and list the valid ones. The signature stays as it is typed."""
    valid = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> R:
        for unknown in (name for name in keywords if name not in valid):
            guess = "".join(f" (is it {name!r}?)" for name in difflib.get_close_matches(unknown, valid, n=1))
            raise UnknownKeyword(f"Unknown keyword {unknown!r}{guess}. Choose from: {', '.join(valid)}.")
        return function(*args, **keywords)

    return checked
