"""Rows of cells, from text or a sheet: find the header, and collect the columns below it."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from statistics import mode
from typing import Any

import numpy as np

from kgfl_torch.data.times import SECONDS, written_unit
from kgfl_torch.errors import KGFLError
from kgfl_torch.io.cells import MISSING, are_dates, decimal_mark, is_value, number, text
from kgfl_torch.io.labels import UNIT, VALUES, clock_rank, first_of
from kgfl_torch.io.request import Choice, Request, Table

Row = Sequence[Any]
HEAD = 1000  # rows among which the header is looked for
COMMENT = re.compile(r"\s*(#|%|//|```)")
SUMMARY = re.compile(r"(sub|grand )?(total|sum|mean|average)s?:?", re.IGNORECASE)
INTERVAL = re.compile(r"(x ?)?increment|sampl(e|ing)[ _]?(interval|period)", re.IGNORECASE)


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
            first = next(i for i in rows if text(_cell(head[i], key)) == name)
            above = (
                i for i in range(first, -1, -1) if i not in rows and extent(head[i]) >= extent(head[first])
            )
            return next(above, None), key
    return None


def _without_settings(head: Sequence[Row], data: list[int]) -> list[int]:
    """These rows, without those at the top that begin with a word where the later ones have a number."""

    def is_setting(i: int) -> bool:
        return not (is_value(head[i][0]) or MISSING.fullmatch(text(head[i][0])))

    numbered = data and is_value(head[data[len(data) // 2]][0])
    return list(itertools.dropwhile(is_setting, data)) if numbered else data


def _runs_on(clock: np.ndarray | None, row: int) -> bool:
    """Whether this row follows the one before by a usual step. Dates are left to the check for gaps."""
    if clock is None or clock.dtype == object:
        return clock is not None
    steps = np.diff(clock[max(0, row - 10) : row + 1])
    return len(steps) > 1 and bool(0 <= steps[-1] <= 1.5 * steps[:-1].max())


def _stored_interval(preamble: Sequence[Row]) -> float | None:
    """An instrument's interval in seconds, which stands to the right of its name or below it."""
    for row, below in itertools.zip_longest(preamble, preamble[1:], fillvalue=()):
        for k in (
            k for k, cell in enumerate(row) if INTERVAL.fullmatch(UNIT.sub("", text(cell).rstrip(":= ")))
        ):
            for cell in _cell(row, k + 1), _cell(below, k):
                if is_value(cell) and not are_dates([cell]):
                    unit = written_unit(f"{row[k]} {text(_cell(row, k + 2))}") or "s"
                    return number(cell, decimal_mark([cell]) or ".") * SECONDS[unit]
    return None


def _cell(row: Row, k: int) -> Any:
    return row[k] if k < len(row) else None


def _positions(width: int) -> list[str]:
    return [f"column{i + 1}" for i in range(width)]


class Grid:
    """Collects the chosen columns of a table. Its data begins at row `start` of `head`.

    `last_label` names a last column that the reader has added to the rows.
    """

    def __init__(self, head: Sequence[Row], request: Request, last_label: str | None = None) -> None:
        if not any(map(extent, head)):
            raise KGFLError("The file is empty.")
        header, key = find_header(head, request), None
        names = [] if header is None else labels_of(head[header])[: -1 if last_label else None]
        if any(map(is_value, names)) or not any(request.find(name, names) for name in request.signals):
            header, key = _find_pair(head, request) or (header, None)
        below = range(0 if header is None else header + 1, len(head))
        data = [i for i in below if not is_skipped(head[i]) and any(map(is_value, head[i]))]
        data = _without_settings(head, data)
        self.width = mode([extent(head[i]) for i in data] or [0])
        self.header = [] if header is None else labels_of(head[header])
        self.labels = self.header.copy() or _positions(self.width)
        if last_label and self.labels:
            self.labels[-1] = last_label
        self._name_the_clock(head[below.start : data[0]] if data else [])
        self.choice = self._choose([head[i] for i in data[-20:]], request, key)
        if header is None:  # titles are narrower than the data, and pandas numbers its columns from 0
            numbering = [str(i) for i in range(max(self.width, 3))]
            data = [i for i in data if len(head[i]) >= self.width and (i or labels_of(head[i]) != numbering)]
        data = [i for i in data if any(is_value(_cell(head[i], k)) for k in self.choice.all)] or data
        if not data:
            raise KGFLError("There are no rows of numbers below the header.")
        if self.width > len(self.labels):
            raise KGFLError(
                f"The header has {len(self.labels)} names but the rows have {self.width} cells. Name every "
                "column. If commas are the decimal mark, separate the cells with semicolons."
            )
        self.start, self.first = data[0], head[data[0]]
        self.units = [labels_of(row) for row in head[below.start : self.start] if len(row) >= self.width]
        self.dt = _stored_interval(head[: self.start])
        self.mark = request.decimal or decimal_mark(cell for i in data[:100] for cell in head[i])
        self.words = self._columns_of_words([head[i] for i in data])
        self.parts: dict[int, list[np.ndarray]] = {k: [] for k in self.choice.all}
        self.rows = 0
        self.breaks: list[int] = []
        self.headers: list[int] = []
        self.ignored: list[int] = []

    def _name_the_clock(self, between: Sequence[Row]) -> None:
        """An oscilloscope names its channels in one row, and its clock in a lower one."""
        if all(clock_rank(label) is None for label in self.labels):
            for row in between:
                if self.labels and clock_rank(text(_cell(row, 0))) is not None:
                    self.labels[0] = text(row[0])

    def _choose(self, rows: list[Row], request: Request, key: int | None) -> Choice:
        columns = {k: [_cell(row, k) for row in rows] for k in range(min(len(self.labels), self.width))}
        # A date that stays the same is no clock.
        dated = [k for k, cells in columns.items() if are_dates(cells) and len(set(map(text, cells))) > 1]
        if key is None:
            return request.choose(self.labels, dated)
        value = first_of(VALUES, self.labels)
        if value is None:
            numeric = [k for k, cells in columns.items() if k not in dated and any(map(is_value, cells))]
            others = [k for k in numeric if not request.may_need(self.labels[k])]
            if len(others) != 1:
                raise KGFLError(
                    f"The signals are named in the column {self.labels[key]!r}, one row a value. "
                    "Name the column of stamps with time=, and label that of the values 'value'."
                )
            value = others[0]
        return request.choose(self.labels, dated, (key, value))

    def _columns_of_words(self, rows: list[Row]) -> set[int]:
        """Dates and names stay text. So does a column of values, in which other signals may have words."""
        choice = self.choice
        words = {k for k in choice.clocks.values() if are_dates(_cell(row, k) for row in rows[:200])}
        if choice.run is not None and not all(text(_cell(row, choice.run)).isdigit() for row in rows):
            words.add(choice.run)
        return words if choice.key is None else {*words, choice.key, *choice.signals.values()}

    def add_numbers(self, block: np.ndarray) -> None:
        """Append rows that are already numbers, with a column for each of `choice.all`."""
        for column, parts in zip(block.T, self.parts.values(), strict=True):
            parts.append(column)
        self.rows += len(block)

    def add_cells(self, rows: Iterable[tuple[int, Row]]) -> None:
        """Append rows of cells, each with its line number."""
        kept: list[tuple[int, Row]] = []
        for line, row in rows:
            if self._is_header(row):
                self.headers.append(self.rows + len(kept))
            elif is_skipped(row):
                continue
            elif self._is_damaged(row):
                self.breaks.append(self.rows + len(kept))
                self.ignored.append(line)
            else:
                kept.append((line, row))
        self.mark = self.mark or decimal_mark(cell for _, row in kept for cell in row)
        for k, parts in self.parts.items():
            if k in self.words:
                parts.append(np.array([text(_cell(row, k)) for _, row in kept], dtype=object))
            else:
                parts.append(np.array([self._number(line, row, k) for line, row in kept], dtype=float))
        self.rows += len(kept)

    def table(self) -> Table:
        """All that was appended, as runs."""
        columns = {k: np.concatenate(parts) for k, parts in self.parts.items()}
        clock = next((columns[k] for k in self.choice.clocks.values()), None)
        restarts = [row for row in self.headers if 0 < row < self.rows and not _runs_on(clock, row)]
        cuts = sorted({*self.breaks, *restarts} - {0, self.rows})
        runs = {k: np.split(column, cuts) for k, column in columns.items()}
        units = {
            k: " ".join(text(_cell(row, k)) for row in self.units if not is_value(_cell(row, k))).strip()
            for k in runs
        }
        table = Table(self.labels, self.choice, runs, units, self.dt)
        if self.ignored:
            table.notes.append(
                f"Ignored {len(self.ignored)} line(s) with too few or too many cells, or with totals, "
                f"and split the runs there, first at line {self.ignored[0]}."
            )
        return table

    def _is_header(self, row: Row) -> bool:
        """A header that comes again, as in files that were joined, or on each page of one."""
        k = next(iter(self.parts))
        cell = text(_cell(row, k)).lstrip("#%/ ")
        return any(
            cell and cell == _cell(top, k) and labels_of(row)[:-1] == top[:-1]
            for top in [self.header, *self.units]
        )

    def _is_damaged(self, row: Row) -> bool:
        if len(row) < self.width or (len(row) > len(self.labels) and extent(row) > len(self.labels)):
            return True
        k = 0 if text(row[0]) else next(i for i, cell in enumerate(row) if text(cell))
        return bool(SUMMARY.fullmatch(text(row[k]))) and row[k] != _cell(self.first, k)

    def _number(self, line: int, row: Row, k: int) -> float:
        try:
            return number(_cell(row, k), self.mark)
        except KGFLError as error:
            raise KGFLError(f"Line {line}, column {self.labels[k]!r}: {error}") from None
