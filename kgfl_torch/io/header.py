"""What the first rows of a table say: its header, its units and settings, and the columns to read."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import mode
from typing import Any

import numpy as np

from kgfl_torch.data.times import SECONDS, written_unit
from kgfl_torch.errors import KGFLError
from kgfl_torch.io.cells import MISSING, are_dates, decimal_mark, is_value, number, text
from kgfl_torch.io.labels import UNIT, VALUES, clock_rank, first_of, mentions_time
from kgfl_torch.io.request import Choice, Request

Row = Sequence[Any]
HEAD = 1000  # rows among which the header is looked for
COMMENT = re.compile(r"\s*(#|%|//|```)")
INTERVAL = re.compile(r"(x ?)?increment|sampl(e|ing)[ _]?(interval|period)", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """The data begins at row `start`, and is `width` cells wide. `rows` are its first rows."""

    labels: list[str]
    choice: Choice
    headers: list[list[str]]  # the row of names, and any rows of units under it
    start: int
    width: int
    rows: list[Row]
    dt: float | None  # as an instrument has stored it

    def unit(self, k: int) -> str:
        """As written under the name of column k."""
        return _unit(self.headers[1:], k)


def layout_of(head: Sequence[Row], request: Request, last_label: str | None = None) -> Layout:
    """`last_label` names a last column that the reader has added to the rows."""
    if not any(map(extent, head)):
        raise KGFLError("The file is empty.")
    header, key = find_header(head, request), None
    names = [] if header is None else labels_of(head[header])[: -1 if last_label else None]
    if any(map(is_value, names)) or not any(request.find(name, names) for name in request.signals):
        header, key = _find_pair(head, request) or (header, None)
    names, below = ([], 0) if header is None else (labels_of(head[header]), header + 1)
    data = [i for i in range(below, len(head)) if not is_skipped(head[i]) and any(map(is_value, head[i]))]
    data = _without_settings(head, data)
    width = mode([extent(head[i]) for i in data] or [0])
    between = head[below : data[0]] if data else []
    labels = _with_the_clock_named(names or _positions(width), between)
    if last_label and labels:
        labels[-1] = last_label
    choice = _choose(labels, between, [head[i] for i in data[-20:]], request, key)
    if header is None:  # titles are narrower than the data, and pandas numbers its columns from 0
        numbering = [str(i) for i in range(max(width, 3))]
        data = [i for i in data if len(head[i]) >= width and (i or labels_of(head[i]) != numbering)]
    data = [i for i in data if any(is_value(cell_at(head[i], k)) for k in choice.all)] or data
    if not data:
        raise KGFLError("There are no rows of numbers below the header.")
    if width > len(labels):
        raise KGFLError(
            f"The header has {len(labels)} names but the rows have {width} cells. Name every column. "
            "If commas are the decimal mark, separate the cells with semicolons."
        )
    rows = [head[i] for i in data]
    choice = replace(choice, beside=_clocks_beside(choice, labels, rows))
    units = [labels_of(row) for row in head[below : data[0]] if len(row) >= width]
    return Layout(labels, choice, [names, *units], data[0], width, rows, _stored_interval(head[: data[0]]))


def cell_at(row: Row, k: int) -> Any:
    return row[k] if k < len(row) else None


def extent(row: Row) -> int:
    """The number of cells up to the last one that is filled."""
    return next((i for i in range(len(row), 0, -1) if text(row[i - 1])), 0)


def is_skipped(row: Row) -> bool:
    """Whether the row is empty or a comment."""
    first = text(row[0]) if row else ""
    return bool(COMMENT.match(first)) and not MISSING.fullmatch(first) if first else not extent(row)


def labels_of(row: Row) -> list[str]:
    """A header's names, without the mark of a comment."""
    labels = [text(cell) for cell in row]
    return [labels[0].lstrip("#%/ "), *labels[1:]] if labels else []


def is_wordy(row: Row) -> bool:
    """Whether the row has enough words to be a header."""
    cells = [cell for cell in row if text(cell)][:20]
    return sum(map(is_value, cells)) < 0.75 * len(cells)


def find_header(head: Sequence[Row], request: Request) -> int | None:
    """The row with most of the names asked for, or the widest row of words. None if there is no header."""
    counts = {i: request.count(labels_of(row)) for i, row in enumerate(head) if is_wordy(row)}
    best = max(counts, key=lambda i: (counts[i], sum(bool(text(cell)) for cell in head[i])), default=None)
    if best is None or (not counts[best] and request.count(_positions(max(map(len, head))))):
        return None
    # Of several rows with the names, the one nearest the data lines up with it.
    for i in range(best + 1, len(head)):
        if counts.get(i, 0) == counts[best] > 0:
            best = i
        elif sum(map(is_value, head[i])) > 1:
            break
    return best


def _find_pair(head: Sequence[Row], request: Request) -> tuple[int | None, int] | None:
    """In a table with one row a value: its header, if any, and the column in which the names come again."""
    rows = [i for i, row in enumerate(head) if any(map(is_value, row))]
    cells = Counter((k, text(cell)) for i in rows for k, cell in enumerate(head[i]) if not is_value(cell))
    for (key, name), count in cells.most_common():
        if count > 2 and any(request.find(signal, [name]) for signal in request.signals):
            first = next(i for i in rows if text(cell_at(head[i], key)) == name)
            above = (i for i in range(first, -1, -1) if i not in rows and _names_all(head[i], head[first]))
            return next(above, None), key
    return None


def _names_all(header: Row, row: Row) -> bool:
    """Whether there is a name over the last cell, and no dash or bracket as in a row of units."""
    return extent(header) >= extent(row) and not re.match(r"[-(\[]|s$", text(header[0]))


def _without_settings(head: Sequence[Row], data: list[int]) -> list[int]:
    """These rows, without those at the top that begin with a word where the later ones have a number."""

    def is_setting(i: int) -> bool:
        return not (is_value(head[i][0]) or MISSING.fullmatch(text(head[i][0])))

    numbered = data and is_value(head[data[len(data) // 2]][0])
    return list(itertools.dropwhile(is_setting, data)) if numbered else data


def _with_the_clock_named(labels: list[str], between: Sequence[Row]) -> list[str]:
    """An oscilloscope names its channels in one row, and its clock in a lower one."""
    lower = [label for row in between if clock_rank(label := text(cell_at(row, 0))) is not None]
    if lower and labels and all(clock_rank(label) is None for label in labels):
        return [lower[-1], *labels[1:]]
    return labels.copy()


def _choose(
    labels: list[str], units: Sequence[Row], rows: list[Row], request: Request, key: int | None
) -> Choice:
    columns = {k: [cell_at(row, k) for row in rows] for k in range(len(labels))}
    # A date that stays the same is no clock.
    timed = [k for k, cells in columns.items() if are_dates(cells) and len(set(map(text, cells))) > 1]
    if not timed and labels and _is_in_time_units(labels[0], _unit(units, 0), columns[0]):
        timed = [0]
    if key is None:
        choice = request.choose(labels, timed)
        # Beside dt, stamps that are no plain numbers are not worth reading cell by cell.
        cells = [] if choice.stamps is None else columns[choice.stamps]
        return choice if all(map(is_value, cells)) and not are_dates(cells) else replace(choice, stamps=None)
    value = first_of(VALUES, labels)
    if value is None:
        numeric = [k for k, cells in columns.items() if k not in timed and any(map(is_value, cells))]
        others = [k for k in numeric if not request.may_need(labels[k])]
        if len(others) != 1:
            raise KGFLError(
                f"The signals are named in the column {labels[key]!r}, one row a value. "
                "Name the column of stamps with time=, and label that of the values 'value'."
            )
        value = others[0]
    return request.choose(labels, timed, (key, value))


def _is_in_time_units(label: str, unit: str, cells: list[Any]) -> bool:
    """Whether a first column is a clock by its unit, or as pandas' unnamed index that counts no rows."""
    stamps = _rising(cells)
    return stamps is not None and bool(written_unit(f"{label} {unit}") or (not label and (stamps % 1).any()))


def _clocks_beside(choice: Choice, labels: list[str], rows: list[Row]) -> dict[str, int]:
    """Where tables seem to stand side by side, the rising column of time that is next left of each signal."""
    taken = {*choice.signals.values(), choice.run}
    named = [k for k, label in enumerate(labels) if k not in taken and mentions_time(label)]
    if choice.key is not None or len(set(choice.clocks.values())) > 1 or len(named) < 2:
        return {}
    clocks = [k for k in named if _rising([cell_at(row, k) for row in rows]) is not None]
    beside = {name: max((i for i in clocks if i < k), default=-1) for name, k in choice.signals.items()}
    return beside if len(set(beside.values())) > 1 and -1 not in beside.values() else {}


def _rising(cells: list[Any]) -> np.ndarray | None:
    """The numbers in these cells, if nearly each exceeds the one before."""
    mark = decimal_mark(cells) or "."
    try:
        values = np.array([number(cell, mark) for cell in cells])
    except KGFLError:
        return None
    values = values[np.isfinite(values)]
    return values if len(values) > 2 and np.mean(np.diff(values) > 0) > 0.9 else None


def _unit(rows: Sequence[Row], k: int) -> str:
    return " ".join(text(cell_at(row, k)) for row in rows if not is_value(cell_at(row, k))).strip()


def _stored_interval(preamble: Sequence[Row]) -> float | None:
    """An instrument's interval in seconds, which stands to the right of its name or below it."""
    for row, below in itertools.zip_longest(preamble, preamble[1:], fillvalue=()):
        for k, name in enumerate(row):
            if not INTERVAL.fullmatch(UNIT.sub("", text(name).rstrip(":= "))):
                continue
            for cell, after in (cell_at(row, k + 1), cell_at(row, k + 2)), (cell_at(below, k), None):
                size, unit = re.split(r"(?<=\d) ?(?=[^\W\d]*$)|$", text(cell), maxsplit=1)
                if is_value(size) and not are_dates([size]):
                    unit = written_unit(f"{name} {unit or text(after)}") or "s"
                    return number(size, decimal_mark([size]) or ".") * SECONDS[unit]
    return None


def _positions(width: int) -> list[str]:
    return [f"column{i + 1}" for i in range(width)]
