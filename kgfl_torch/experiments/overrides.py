"""Options as they are typed. Hydra's grammar reads the values, except names and paths, which stay text."""

import re
import shlex
from dataclasses import dataclass
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob
from hydra.errors import HydraException

from kgfl_torch.errors import KGFLError

QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
SWEEP_FUNCTIONS = ("choice(", "range(", "glob(", "interval(", "sort(", "shuffle(", "tag(")


@dataclass(frozen=True)
class Override:
    key: str
    typed: str
    added: bool = False  # written with a +

    @classmethod
    def read(cls, argument: str) -> "Override":
        key, equals, typed = argument.partition("=")
        if not equals or not re.fullmatch(r"\+{0,2}\w[\w./@-]*", key):
            raise KGFLError(
                f"Expected option=value, but got {argument!r}. Write a list as option=[a,b], with no spaces."
            )
        if typed.startswith(("[", "{")) and not re.search(r"[]}]", typed):
            raise KGFLError(f"Cannot read {argument!r}. Write option=value, and a list as option=[a,b].")
        return cls(key.lstrip("+"), typed, key.startswith("+"))

    def __str__(self) -> str:
        return f"{'+' * self.added}{self.key}={self.typed}"

    def value(self, text: bool) -> Any:
        if len(self.alternatives()) > 1:
            raise KGFLError(
                f"{self} has several values. Add -m to sweep, write a list as [a,b], or put a name that "
                "holds a comma in a second pair of quotes."
            )
        return value_of(self.typed, text)

    def alternatives(self, choices: list[str] | None = None) -> list[str]:
        """The values of a sweep, each as if typed alone. `choices` are those of a group, for glob(...)."""
        if self.typed.startswith(SWEEP_FUNCTIONS) and (sweep := parsed(self.typed)):
            if not sweep.is_discrete_sweep():
                raise KGFLError(f"Cannot sweep over {self}. Sweep over a list such as seed=0,1,2.")
            if isinstance(sweep.value(), Glob):
                return list(sweep.value().filter(choices or []))
            return list(sweep.sweep_string_iterator())
        parts = items(self.typed)
        return parts if all(parts) else [self.typed]


def value_of(typed: str, text: bool) -> Any:
    grammatical = not text or typed == "null" or typed.startswith("{") or re.fullmatch(QUOTED, typed)
    if grammatical and (override := parsed(typed)) and not override.is_sweep_override():
        return override.value()
    if typed.startswith("[") and typed.endswith("]"):
        return [value_of(item, text) for item in items(typed[1:-1]) if item]
    return re.sub(r"\\([][(){}:=, ])", r"\1", typed)  # Hydra's escapes, for those who know them


def parsed(typed: str) -> Any:
    try:
        return OverridesParser.create().parse_overrides([f"key={typed}"])[0]
    except HydraException:
        return None


def items(typed: str) -> list[str]:
    """The parts between those commas that are outside all brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(rf"(?<![^[,(\s])(?:{QUOTED})|\\,|.", typed, re.DOTALL):
        depth += (token in ("(", "[", "{")) - (depth > 0 and token in (")", "]", "}"))
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def pasteable(key: str, name: object) -> str:
    """The option as one word of a shell, from which this name or path comes back as it is."""
    text = str(name)
    plain = len(Override(key, text).alternatives()) == 1 and value_of(text, text=True) == text
    return shlex.quote(f"{key}={text if plain else literal(text)}")


def literal(text: str) -> str:
    """In the quotes that Hydra's grammar takes for any text."""
    return "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text) + "'"
