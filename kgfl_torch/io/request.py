"""What the user asks of a file, how their names find its columns, and what a format hands back."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from kgfl_torch.data.signals import as_names, positive
from kgfl_torch.data.times import known_unit
from kgfl_torch.data.trajectories import Angles, Names
from kgfl_torch.errors import KGFLError
from kgfl_torch.io.labels import (
    KEYS,
    VALUES,
    clock_for,
    clock_rank,
    first_of,
    fold,
    is_clock_of,
    matches,
    only,
)

INTERVALS = ("dt", "Ts")  # the names of a stored sampling interval


@dataclass
class Choice:
    """The positions, among a file's labels, of the columns to read.

    `clocks` has the time column of each signal that has one. In a table with one row a value, `key` is
    the column of names, and all signals share the column of values. `beside` has the columns that may be the
    signals' own clocks, if tables stand side by side. `stamps` is the clock that the user's dt overrides,
    which may still show the rows of an event.
    """

    signals: dict[str, int]
    clocks: dict[str, int]
    run: int | None
    key: int | None = None
    beside: dict[str, int] = field(default_factory=dict)
    stamps: int | None = None

    @property
    def all(self) -> list[int]:
        chosen = (*self.signals.values(), *self.clocks.values(), *self.beside.values())
        return sorted({k for k in (*chosen, self.run, self.key, self.stamps) if k is not None})


@dataclass
class Table:
    """The chosen columns of one file. Each is a list of runs, (samples,) or (samples, width)."""

    labels: Sequence[str]
    choice: Choice
    columns: dict[int, list[np.ndarray]]
    units: dict[int, str] = field(default_factory=dict)  # as written under the header
    dt: float | None = None  # as stored in the file
    decimal: str | None = None  # the mark of numbers that are still text
    notes: list[str] = field(default_factory=list)  # on what was lost or guessed
    remarks: list[str] = field(default_factory=list)  # on what was done without loss


@dataclass
class Request:
    """The options of `read`, checked. `among` names a file that may hold just some of the signals."""

    inputs: Names | None = None
    states: Names | None = None
    outputs: Names | None = None
    disturbances: Names | None = None
    time: str | None = None
    dt: float | None = None
    run: str | None = None
    angles: Angles | None = None
    time_unit: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    among: str | None = None

    def __post_init__(self) -> None:
        for option in "states", "outputs", "inputs", "disturbances":
            given = getattr(self, option)
            setattr(self, option, () if given is None else as_names(option, given))
        self.roles = {
            "x": (*(self.states or ()),),
            "y": (*(self.outputs or ()),),
            "u": (*(self.inputs or ()),),
            "d": (*(self.disturbances or ()),),
        }
        if not self.inputs or not (self.states or self.outputs):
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
            self.time_unit = known_unit(self.time_unit)
        if self.decimal not in (None, ".", ","):
            raise KGFLError(f"decimal must be '.' or ',', but it is {self.decimal!r}.")
        outputs = [name for name in self.roles["y"] if name not in self.roles["x"]]
        self.signals = [*self.roles["x"], *outputs, *self.roles["u"], *self.roles["d"]]
        self.names = self.signals + [name for name in (self.time, self.run) if name is not None]

    def find(self, name: str, labels: Sequence[str]) -> list[int]:
        """The labels that bear the name. Among files, `attitude.roll` is `roll` in `log_attitude_0.csv`."""
        topic, dot, column = name.partition(".")
        in_this_file = dot and self.among and re.search(rf"(^|[\W_]){re.escape(topic)}(_\d+)?\.", self.among)
        return matches(name, labels) or (matches(column, labels) if in_this_file else [])

    def count(self, labels: Sequence[str]) -> int:
        """How many of the names are among these labels."""
        return sum(bool(self.find(name, labels)) for name in self.names)

    def asks_for(self, label: str) -> bool:
        """Whether the label is one of the names, a matrix that holds one, or an element of one."""
        whole = re.sub(r"\[\d+\]$", "", label)
        names = {*self.names, *(re.sub(r"(?<=.)_?\d+$", "", name) for name in self.names)}
        return any(self.find(name, [label, whole]) for name in names)

    def may_need(self, label: str) -> bool:
        """Whether an array with this label is worth loading."""
        return (
            self.asks_for(label)
            or clock_rank(label) is not None
            or any(is_clock_of(name, label) for name in self.signals)
            or fold(label.rpartition(".")[2]) in map(fold, (*INTERVALS, *KEYS, *VALUES))
        )

    def choose(
        self, labels: Sequence[str], timed: Sequence[int] = (), pair: tuple[int, int] | None = None
    ) -> Choice:
        """The column for each name, and the clock of each signal.

        `timed` are the columns seen to hold times, and `pair` those seen to hold names and their values.
        """
        found = {name: self.find(name, labels) for name in self.signals}
        key = None
        if pair := pair or (None if any(found.values()) else _name_and_value(labels)):
            key, value = pair
            signals = dict.fromkeys(self.signals, value)
        else:
            here = [name for name in found if found[name]] if self.among else []
            signals = {name: only(found[name], name, labels) for name in here or found}
        run = None if self.run is None else only(matches(self.run, labels), self.run, labels)
        if key is None:
            self._check_roles(labels, signals, run)
        free = [i for i in range(len(labels)) if i not in {*signals.values(), run, key}]
        clocks = {name: self._clock(k, labels, free, timed) for name, k in signals.items()}
        usual = [i for i in free if clock_rank(labels[i]) is not None] if self.dt and key is None else []
        stamps = usual[0] if len(usual) == 1 else None
        own = {name: k for name, k in clocks.items() if k is not None}
        return Choice(signals, own, run, key, stamps=stamps)

    def _clock(self, k: int, labels: Sequence[str], free: list[int], timed: Sequence[int]) -> int | None:
        if self.time is not None:
            return only(clock_for(k, matches(self.time, labels), labels), self.time, labels)
        if self.dt is not None:
            return None
        own = [i for i in free if is_clock_of(labels[k], labels[i])]
        usual = [i for i in free if clock_rank(labels[i]) is not None]
        return next(iter(clock_for(k, own or usual or [i for i in timed if i in free][-1:], labels)), None)

    def _check_roles(self, labels: Sequence[str], signals: dict[str, int], run: int | None) -> None:
        claims = [(name, signals[name]) for name in self.signals if name in signals]
        claims += [(self.time, k) for k in matches(self.time, labels)] if self.time else []
        claims += [(self.run, run)] if self.run and run is not None else []
        owners: dict[int, str] = {}
        for name, k in claims:
            if k in owners:
                raise KGFLError(
                    f"The column {labels[k]!r} is asked for twice, as {owners[k]!r} and as {name!r}. "
                    "Give each column one role."
                )
            owners[k] = name


def _name_and_value(labels: Sequence[str]) -> tuple[int, int] | None:
    """The two columns of a table with one row a value, if they are labelled as usual."""
    key, value = first_of(KEYS, labels), first_of(VALUES, labels)
    return None if key is None or value is None else (key, value)
