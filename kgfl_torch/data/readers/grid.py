"""Rows of cells, from text or a sheet: find the header, and collect the columns below it."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from kgfl_torch.data.readers.cells import MISSING, are_dates, decimal_mark, is_value, number, text
from kgfl_torch.data.readers.request import Request, Table
from kgfl_torch.errors import KGFLError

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


def find_header(head: Sequence[Row], request: Request) -> int | None:
    """The row with most of the names asked for. Failing that the widest row of words, if it is above data."""
    filled = [[cell for cell in row if text(cell)] for row in head]
    wordy = [i for i, cells in enumerate(filled) if sum(map(is_value, cells[:20])) < len(cells[:20]) * 0.75]
    counts = {i: request.count(labels_of(head[i])) for i in wordy}
    best = max(wordy, key=lambda i: (counts[i], len(filled[i])), default=None)
    if best is None or (not counts[best] and request.count(_positions(max(map(len, head))))):
        return None
    # Of several rows with the names, the one nearest the data lines up with it.
    for i in range(best + 1, len(head)):
        if any(map(is_value, filled[i])) and i not in counts:
            break
        if counts.get(i, 0) == counts[best] > 0:
            best = i
    return best


def _positions(width: int) -> list[str]:
    return [f"column{i + 1}" for i in range(width)]


class Grid:
    """Collects the chosen columns of a table. Its data begins at row `start` of `head`."""

    def __init__(self, head: Sequence[Row], request: Request) -> None:
        if not any(map(extent, head)):
            raise KGFLError("The file is empty.")
        header = find_header(head, request)
        below = [i for i in range(0 if header is None else header + 1, len(head)) if not is_skipped(head[i])]
        data = [i for i in below if any(map(is_value, head[i]))]
        self.width = Counter(extent(head[i]) for i in data or below).most_common(1)[0][0] if below else 0
        self.labels = _positions(self.width) if header is None else labels_of(head[header])
        self.choice = request.choose(self.labels)
        if header is None:  # titles are narrower than the data, and pandas numbers the columns from 0
            data = [i for i in data if len(head[i]) >= self.width and extent(head[i]) > 1]
            data = data[labels_of(head[data[0]]) == [str(i) for i in range(max(self.width, 3))] :]
        data = [
            i for i in data if any(is_value(head[i][k]) for k in self.choice.all if k < len(head[i]))
        ] or data
        if not data:
            raise KGFLError("There are no rows of numbers below the header.")
        if self.width > len(self.labels):
            raise KGFLError(
                f"The header has {len(self.labels)} names but the rows have {self.width} cells. Name every "
                "column. If commas are the decimal mark, separate the cells with semicolons."
            )
        self.start, self.first = data[0], head[data[0]]
        self.units = [labels_of(head[i]) for i in below if i < self.start]
        self.mark = request.decimal or decimal_mark(cell for i in data[:100] for cell in head[i])
        time = self.choice.time
        stamps = [head[i][time] for i in data if time is not None and time < len(head[i])]
        dated = time is not None and are_dates(stamps[:20])
        self.words = {self.choice.run, time if dated else None} - {None}
        self.parts: dict[int, list[np.ndarray]] = {k: [] for k in self.choice.all}
        self.rows = 0
        self.breaks: list[int] = []
        self.ignored: list[int] = []

    def add_numbers(self, block: np.ndarray) -> None:
        """Append rows that are already numbers, with a column for each of `choice.all`."""
        for column, parts in zip(block.T, self.parts.values(), strict=True):
            parts.append(column)
        self.rows += len(block)

    def add_cells(self, rows: Iterable[tuple[int, Row]]) -> None:
        """Append rows of cells, each with its line number."""
        kept: list[tuple[int, Row]] = []
        for line, row in rows:
            if is_skipped(row) and not (row and self._is_header(row)):
                continue
            if self._is_header(row):
                self.breaks.append(self.rows + len(kept))
            elif self._is_damaged(row):
                self.breaks.append(self.rows + len(kept))
                self.ignored.append(line)
            else:
                kept.append((line, row))
        self.mark = self.mark or decimal_mark(cell for _, row in kept for cell in row)
        for k, parts in self.parts.items():
            if k in self.words:
                parts.append(
                    np.array([text(row[k]) if k < len(row) else "" for _, row in kept], dtype=object)
                )
            else:
                parts.append(np.array([self._number(line, row, k) for line, row in kept], dtype=float))
        self.rows += len(kept)

    def table(self) -> Table:
        """All that was appended, as runs."""
        columns = {
            k: np.split(np.concatenate(parts), sorted(set(self.breaks))) for k, parts in self.parts.items()
        }
        table = Table(
            self.labels, self.choice, {k: [r for r in runs if len(r)] for k, runs in columns.items()}
        )
        if self.choice.time is not None:
            table.time_unit = " ".join(
                row[self.choice.time] for row in self.units if self.choice.time < len(row)
            )
        if self.ignored:
            table.notes.append(
                f"Ignored {len(self.ignored)} line(s) with too few or too many cells, or with totals, and split "
                f"the runs there, first at line {self.ignored[0]}."
            )
        return table

    def _is_header(self, row: Row) -> bool:
        """A header that comes again, as in files that were joined, begins a new run."""
        k = self.choice.all[-1]
        cell = text(row[k]) if k < len(row) else ""
        return (
            bool(cell)
            and any(k < len(top) and cell == top[k] for top in [self.labels, *self.units])
            and (labels_of(row) in [self.labels, *self.units])
        )

    def _is_damaged(self, row: Row) -> bool:
        if len(row) < self.width or (len(row) > len(self.labels) and extent(row) > len(self.labels)):
            return True
        k = 0 if text(row[0]) else next(i for i, cell in enumerate(row) if text(cell))
        return bool(SUMMARY.fullmatch(text(row[k]))) and list(row[k : k + 1]) != list(self.first[k : k + 1])

    def _number(self, line: int, row: Row, k: int) -> float:
        try:
            return number(row[k] if k < len(row) else None, self.mark)
        except KGFLError as error:
            raise KGFLError(f"Line {line}, column {self.labels[k]!r}: {error}") from None
