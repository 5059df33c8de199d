"""The package's one error and one warning, and the checks that many modules share."""

import importlib
from collections.abc import Collection
from types import ModuleType


class KGFLError(ValueError):
    """Something that the user can mend. The message names the cause and the remedy."""


class KGFLWarning(UserWarning):
    """A result that came with a doubt. The message names the cause and the remedy."""


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not among the choices, and list them."""
    if not isinstance(value, str) or value not in choices:
        raise KGFLError(f"Unknown {option} {value!r}. Choose one of: {', '.join(choices)}.")


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise KGFLError(
            f"This needs {module}, which comes with the '{extra}' extra. "
            f'Run pip install ".[{extra}]" in a clone of kgfl_torch.'
        ) from error
