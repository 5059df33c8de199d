"""What the user asks of a file, how their names find its columns, and what a format hands back."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from kgfl_torch.data.signals import as_names, positive
from kgfl_torch.data.trajectories import Angles, Names
from kgfl_torch.errors import KGFLError, check_choice
from kgfl_torch.io.times import SECONDS

CLOCKS = ("time", "timestamp", "X_Value", "tout", "t")
UNIT = re.compile(r"\s*(\((?!\d+\))[^()]*\)|\[(?!\d+\])[^\[\]]*\])\s*$")  # "(rad)" or "[V]", but not "[0]"


@dataclass
class Choice:
    """The positions, among a file's labels, of the columns to read."""

    signals: dict[str, int]
    time: int | None
    run: int | None

    @property
    def all(self) -> list[int]:
        return sorted({k for k in (*self.signals.values(), self.time, self.run) if k is not None})


@dataclass
class Table:
    """The chosen columns of one file. Each is a list of runs, (samples,) or (samples, width)."""

    labels: Sequence[str]
    choice: Choice
    columns: dict[int, list[np.ndarray]]
    time_unit: str = ""  # as written under the header of the time column
    dt: float | None = None  # as stored in the file
    notes: list[str] = field(default_factory=list)


@dataclass
class Request:
    """The options of `read`, checked."""

    inputs: Names | None = None
    states: Names | None = None
    outputs: Names | None = None
    time: str | None = None
    dt: float | None = None
    run: str | None = None
    angles: Angles | None = None
    time_unit: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        options = {"x": "states", "y": "outputs", "u": "inputs"}
        given = {label: getattr(self, option) for label, option in options.items()}
        self.signals = {k: () if given[k] is None else as_names(options[k], given[k]) for k in options}
        if not self.signals["u"] or not (self.signals["x"] or self.signals["y"]):
            raise KGFLError("Name the columns to read: inputs=[...], and states=[...] or outputs=[...].")
        for option in "time", "run", "encoding", "sheet":
            if not isinstance(getattr(self, option), str | None):
                raise KGFLError(f"{option} must be one name, but it is {getattr(self, option)!r}.")
        if self.dt is not None:
            self.dt = positive("dt", self.dt)
            if self.time is not None or self.time_unit is not None:
                raise KGFLError(
                    "Give either the column time, with its time_unit, or dt in seconds; got both."
                )
        if self.time_unit is not None:
            self.time_unit = re.sub("[\u00b5\u03bc]", "u", str(self.time_unit))
            check_choice("time_unit", self.time_unit, SECONDS)
        if self.decimal not in (None, ".", ","):
            raise KGFLError(f"decimal must be '.' or ',', but it is {self.decimal!r}.")
        self.names = [name for names in self.signals.values() for name in names]
        self.names += [name for name in (self.time, self.run) if name is not None]

    def count(self, labels: Sequence[str]) -> int:
        """How many of the names are among these labels."""
        return sum(bool(matches(name, labels)) for name in self.names)

    def choose(self, labels: Sequence[str]) -> Choice:
        """The column for each name. Without time and dt, the file's usual clock, if it has one."""
        found = {name: _only_match(name, labels) for name in self.names}
        owners: dict[int, str] = {}
        for name in [
            name for name in self.names if name not in set(self.signals["y"]) & set(self.signals["x"])
        ]:
            if found[name] in owners:
                raise KGFLError(
                    f"The column {labels[found[name]]!r} is asked for twice, as {owners[found[name]]!r} and "
                    f"as {name!r}. Give each column one role."
                )
            owners[found[name]] = name
        time = found.get(self.time or "")
        if self.time is None and self.dt is None:
            clocks = [i for name in CLOCKS for i in matches(name, labels) if i not in found.values()]
            # A capital T is a temperature or a torque more often than a clock.
            time = next((i for i in clocks if not re.search(r"(^|\.)T\b", labels[i])), None)
        signals = {name: found[name] for names in self.signals.values() for name in names}
        return Choice(signals, time, found.get(self.run or ""))


def matches(name: str, labels: Sequence[str]) -> list[int]:
    """The labels that fit best: as written, as a struct's field, but for case and spaces, or for a unit."""
    key = _fold(name)
    for fits in (
        lambda label: label == name,
        lambda label: label.endswith("." + name),
        lambda label: _fold(label) == key,
        lambda label: _fold(UNIT.sub("", label)) == key,
        lambda label: _fold(label).endswith("." + key),
    ):
        if found := [i for i, label in enumerate(labels) if fits(label)]:
            # The field of a struct array comes before that of each element.
            return [i for i in found if not re.search(r"\(\d+\)\.", labels[i])] or found
    return []


def _fold(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold()).lstrip("#%")


def _only_match(name: str, labels: Sequence[str]) -> int:
    found = matches(name, labels)
    if len(found) > 1:
        raise KGFLError(
            f"{name!r} fits {len(found)} columns: {', '.join(repr(labels[i]) for i in found)}. "
            "Write the name in full, or rename the columns that share it."
        )
    if not found:
        named = [label for label in labels if label]
        close = difflib.get_close_matches(name, named, n=1)
        listed = ", ".join(map(repr, named[:60])) + (
            f" and {len(named) - 60} more" if len(named) > 60 else ""
        )
        raise KGFLError(
            f"There is no column {name!r}{f' (is it {close[0]!r}?)' if close else ''}. "
            f"The columns are: {listed or 'none'}."
            + ("" if name.isascii() else " If these look garbled, set encoding=.")
        )
    return found[0]
