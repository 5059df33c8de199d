"""Excel workbooks."""

import datetime
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kgfl_torch.errors import KGFLError, check_choice, require
from kgfl_torch.io.grid import Grid
from kgfl_torch.io.header import HEAD, Row, find_header, labels_of
from kgfl_torch.io.request import Request, Table


def load(path: Path, request: Request) -> Table:
    """Read the sheet that has the columns."""
    openpyxl = require("openpyxl", extra="formats")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and charts, which are not read
        sheets = {
            sheet.title: sheet for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True)
        }
        if request.sheet is not None:
            check_choice("sheet", request.sheet, sheets)
        sheet = sheets[request.sheet or _sheet_with_columns(sheets, request)]
        head = _head(sheet)
        width = max(map(len, head), default=0)
        grid = Grid([_pad(row, width) for row in head], request)
        rows = itertools.islice(enumerate(_rows(sheet), start=1), grid.layout.start, None)
        grid.add_cells((line, _pad(row, width)[:width]) for line, row in rows if row)
    return grid.table()


def _rows(sheet: Any) -> Iterator[Row]:
    """Each row up to its last value. A cell that is only formatted may lie far beyond."""
    sheet.reset_dimensions()  # some programs store a wrong size
    return (row and _trimmed(row, sheet.parent.epoch) for row in sheet.iter_rows(values_only=True))


def _trimmed(row: Row, epoch: datetime.datetime) -> Row:
    filled = len(row) - row.count(None)
    ends = itertools.islice((k + 1 for k, cell in enumerate(row) if cell is not None), filled)
    return [_elapsed(cell, epoch) for cell in row[: max(ends, default=0)]]


def _elapsed(cell: Any, epoch: datetime.datetime) -> Any:
    """A time such as 25:00:00 comes as a date in the calendar's first weeks. It is a duration."""
    if isinstance(cell, datetime.datetime) and cell - epoch < datetime.timedelta(days=60):
        # The calendar of 1900 has a leap day too many, so its first weeks count from a day later.
        return cell - epoch - datetime.timedelta(days=epoch.year < 1904)
    return cell


def _head(sheet: Any) -> list[Row]:
    return list(itertools.islice(_rows(sheet), HEAD))


def _pad(row: Row, width: int) -> Row:
    return (*row, *[None] * (width - len(row))) if row else row


def _sheet_with_columns(sheets: dict[str, Any], request: Request) -> str:
    scores = {}
    for title, sheet in sheets.items():
        head = _head(sheet)
        header = find_header(head, request)
        scores[title] = (0 if header is None else request.count(labels_of(head[header])), len(head))
    complete = [title for title, (count, _) in scores.items() if count == len(request.names)]
    if len(complete) > 1:
        raise KGFLError(
            f"The sheets {', '.join(map(repr, complete))} all have these columns. Choose with sheet=."
        )
    return max(scores, key=lambda title: scores[title])
