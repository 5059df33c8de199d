"""Rows of cells, from text or a sheet: collect the chosen columns below the header."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from kgfl_torch.errors import KGFLError
from kgfl_torch.io.cells import MISSING, are_dates, decimal_mark, is_value, number, text
from kgfl_torch.io.header import Row, cell_at, extent, is_skipped, labels_of, layout_of
from kgfl_torch.io.labels import MONITOR_TIME
from kgfl_torch.io.request import Request, Table

SUMMARY = re.compile(r"(sub|grand )?(total|sum|mean|average)s?:?", re.IGNORECASE)


def _runs_on(clock: np.ndarray | None, row: int) -> bool:
    """Whether this row follows the one before by a usual step. Dates are left to the check for gaps."""
    if clock is None or clock.dtype == object:
        return clock is not None
    steps = np.diff(clock[max(0, row - 10) : row + 1])
    return len(steps) > 1 and bool(0 <= steps[-1] <= 1.5 * steps[:-1].max())


class Grid:
    """Collects the chosen columns of a table whose first rows are `head`.

    In a `capture` of a serial port, the last cell of each row is the monitor's stamp.
    """

    def __init__(self, head: Sequence[Row], request: Request, capture: bool = False) -> None:
        self.layout = layout_of(head, request, MONITOR_TIME if capture else None)
        self.capture, self.choice = capture, self.layout.choice
        self.mark = request.decimal or decimal_mark(cell for row in self.layout.rows[:100] for cell in row)
        self.words = self._columns_of_words(self.layout.rows)
        self.parts: dict[int, list[np.ndarray]] = {k: [] for k in self.choice.all}
        self.rows = 0
        self.breaks: list[int] = []
        self.headers: list[int] = []
        self.ignored: list[int] = []

    def _columns_of_words(self, rows: Sequence[Row]) -> set[int]:
        """Dates and names stay text. So does a column of values, in which other signals may have words."""
        choice = self.choice
        words = {k for k in choice.clocks.values() if are_dates(cell_at(row, k) for row in rows[:200])}
        if choice.run is not None and not all(text(cell_at(row, choice.run)).isdigit() for row in rows):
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
                parts.append(np.array([text(cell_at(row, k)) for _, row in kept], dtype=object))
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
        units = {k: self.layout.unit(k) for k in runs}
        table = Table(self.layout.labels, self.choice, runs, units, self.layout.dt, self.mark)
        if self.ignored:
            table.notes.append(
                f"Ignored {len(self.ignored)} line(s) with too few, too many or garbled cells, or with "
                f"totals, and split the runs there, first at line {self.ignored[0]}."
            )
        return table

    def _is_header(self, row: Row) -> bool:
        """A header that comes again, as in files that were joined, or on each page of one."""
        k = next(iter(self.parts))
        cell = text(cell_at(row, k)).lstrip("#%/ ")
        return any(
            cell and cell == cell_at(top, k) and labels_of(row)[:-1] == top[:-1]
            for top in self.layout.headers
        )

    def _is_damaged(self, row: Row) -> bool:
        names = len(self.layout.labels)
        if len(row) < self.layout.width or (len(row) > names and extent(row) > names):
            return True
        cells = (text(cell_at(row, k)) for k in self.parts if k not in self.words)
        if self.capture and not all(is_value(cell) or MISSING.fullmatch(cell) for cell in cells):
            return True  # a message of the device, or garbled on the wire
        k = 0 if text(row[0]) else next(i for i, cell in enumerate(row) if text(cell))
        return bool(SUMMARY.fullmatch(text(row[k]))) and row[k] != cell_at(self.layout.rows[0], k)

    def _number(self, line: int, row: Row, k: int) -> float:
        try:
            return number(cell_at(row, k), self.mark)
        except KGFLError as error:
            if k == self.choice.stamps:  # dt= is the way round a broken clock
                return np.nan
            raise KGFLError(f"Line {line}, column {self.layout.labels[k]!r}: {error}") from None
