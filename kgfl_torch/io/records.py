"""Logs of named fields, record by record: JSON Lines, and the messages of a robot's topics."""

import dataclasses
import functools
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from kgfl_torch.errors import KGFLError
from kgfl_torch.io.arrays import MAX_WIDTH, Stored, table_of
from kgfl_torch.io.labels import MONITOR_TIME
from kgfl_torch.io.request import Request, Table
from kgfl_torch.io.serial import split_stamp


class Records:
    """Collects the fields that may be needed, and the names of all. An absent field is an empty cell."""

    def __init__(self, request: Request) -> None:
        self.needs = functools.cache(request.may_need)
        self.labels: dict[str, None] = {}
        self.rows: list[dict[str, Any]] = []

    def add(self, fields: dict[str, Any]) -> None:
        self.labels.update(dict.fromkeys(fields))
        self.rows.append({label: value for label, value in fields.items() if self.needs(label)})

    def variables(self) -> dict[str, Stored]:
        """Each field. The elements `x[0]`, `x[1]`, ... of a list are also offered together, as `x`."""
        lists: dict[str, list[str]] = {}
        for label in self.labels:
            if element := re.fullmatch(r"(.+)\[\d+\]", label):
                lists.setdefault(element[1], []).append(label)
        return {
            **{name: Stored(functools.partial(self._matrix, labels)) for name, labels in lists.items()},
            **{label: Stored(functools.partial(self._column, label)) for label in self.labels},
        }

    def _column(self, label: str) -> list[np.ndarray]:
        import pandas as pd

        return [pd.Series([row.get(label) for row in self.rows]).to_numpy()]

    def _matrix(self, labels: list[str]) -> list[np.ndarray]:
        return [np.column_stack([self._column(label)[0] for label in labels])]


def fields_of(value: Any, label: str = "") -> Iterator[tuple[str, Any]]:
    """Each number and text in a nested record, under a path such as `pose.position.x` or `effort[1]`."""
    if dataclasses.is_dataclass(value):
        value = {name: item for name, item in vars(value).items() if not name.startswith("__")}
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from fields_of(item, f"{label}.{name}" if label else str(name))
    elif isinstance(value, list | np.ndarray):
        for i, item in enumerate(value if len(value) <= MAX_WIDTH else ()):
            yield from fields_of(item, f"{label}[{i}]")
    else:
        yield label, value


def table_of_lines(lines: Iterable[tuple[int, dict[str, Any] | None]], request: Request) -> Table:
    """The table of numbered records. None is a damaged one, at which the run is split."""
    records, damaged, cuts = Records(request), [], set()
    for line, fields in lines:
        if fields is not None:
            records.add(fields)
        else:
            damaged.append(line)
            cuts.add(len(records.rows))
    if len(records.rows) < 2:
        raise KGFLError("It has fewer than two whole records. Write one record a line.")
    table = table_of(records.variables(), request)
    table.columns = {k: np.split(rows, sorted(cuts - {0, len(rows)})) for k, (rows,) in table.columns.items()}
    if damaged:
        table.notes.append(
            f"Ignored {len(damaged)} damaged line(s), and split the runs there, first at line {damaged[0]}."
        )
    return table


def json_lines(lines: Iterable[str]) -> Iterator[tuple[int, dict[str, Any] | None]]:
    """The fields of each line, or None where it is no JSON object. A monitor's stamp may come first."""
    for number, (stamp, sent) in enumerate(map(split_stamp, lines), start=1):
        if sent.strip():
            try:
                fields = _fields_of_object(json.loads(sent))
            except ValueError:
                fields = None
            yield number, {MONITOR_TIME: stamp} | fields if fields and stamp else fields


def json_array(content: str) -> Iterator[tuple[int, dict[str, Any] | None]]:
    """The same for one list of objects."""
    return enumerate(map(_fields_of_object, json.loads(content)), start=1)


def _fields_of_object(value: Any) -> dict[str, Any] | None:
    return dict(fields_of(value)) if isinstance(value, dict) else None
