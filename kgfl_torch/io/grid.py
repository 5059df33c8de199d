"""Rows of cells, from text or a sheet: find the header, and collect the columns below it."""

import re
from collections.abc import Iterable, Sequence
from statistics import mode
from typing import Any

import numpy as np

from kgfl_torch.errors import KGFLError
from kgfl_torch.io.cells import MISSING, are_dates, decimal_mark, is_value, number, text
from kgfl_torch.io.request import Request, Table

Row = Sequence[Any]
HEAD = 1000  # rows among which the header is looked for
COMMENT = re.compile(r"\s*(#|%|//|```)")
SUMMARY = re.compile(r"(sub|grand )?(total|sum|mean|average)s?:?", re.IGNORECASE)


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


def _cell(row: Row, k: int) -> Any:
    return row[k] if k < len(row) else None


def _positions(width: int) -> list[str]:
    return [f"column{i + 1}" for i in range(width)]


class Grid:
    """Collects the chosen columns of a table. Its data begins at row `start` of `head`."""

    def __init__(self, head: Sequence[Row], request: Request) -> None:
        if not any(map(extent, head)):
            raise KGFLError("The file is empty.")
        header = find_header(head, request)
        below = range(0 if header is None else header + 1, len(head))
        data = [i for i in below if not is_skipped(head[i]) and any(map(is_value, head[i]))]
        self.width = mode([extent(head[i]) for i in data] or [0])
        self.labels = _positions(self.width) if header is None else labels_of(head[header])
        self.choice = request.choose(self.labels)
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
        self.mark = request.decimal or decimal_mark(cell for i in data[:100] for cell in head[i])
        self.words = self._columns_of_words([head[i] for i in data])
        self.parts: dict[int, list[np.ndarray]] = {k: [] for k in self.choice.all}
        self.rows = 0
        self.breaks: list[int] = []
        self.ignored: list[int] = []

    def _columns_of_words(self, rows: list[Row]) -> list[int]:
        """Dates and the names of runs stay text."""
        time, run = self.choice.time, self.choice.run
        words = [time] if time is not None and are_dates(_cell(row, time) for row in rows[:20]) else []
        if run is not None and not all(text(_cell(row, run)).isdigit() for row in rows):
            words.append(run)
        return words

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
                self.breaks.append(self.rows + len(kept))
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
        cuts = sorted(set(self.breaks) - {0, self.rows})
        columns = {k: np.split(np.concatenate(parts), cuts) for k, parts in self.parts.items()}
        table = Table(self.labels, self.choice, columns)
        if self.choice.time is not None:
            table.time_unit = " ".join(text(_cell(row, self.choice.time)) for row in self.units)
        if self.ignored:
            table.notes.append(
                f"Ignored {len(self.ignored)} line(s) with too few or too many cells, or with totals, "
                f"and split the runs there, first at line {self.ignored[0]}."
            )
        return table

    def _is_header(self, row: Row) -> bool:
        """A header that comes again, as in files that were joined, begins a new run."""
        k = next(iter(self.parts))
        cell = text(_cell(row, k)).lstrip("#%/ ")
        return any(
            cell and cell == _cell(top, k) and labels_of(row) == top for top in [self.labels, *self.units]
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
