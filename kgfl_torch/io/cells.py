"""One cell of a table: a number as people write it, a missing value, or something else."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from kgfl_torch.data.times import TIME
from kgfl_torch.errors import KGFLError

MISSING = re.compile(
    r"|-+|\?|n/?a|nat|ovf|null|none|missing|<na>|#n/?[av]|#\S+[!?]|-?nan\(\w*\)", re.IGNORECASE
)
WORDS = {"true": 1.0, "false": 0.0}
NUMBERS = {
    mark: re.compile(
        rf"[-+]?([1-9]\d{{0,2}}([{other}'\s]\d{{3}})+|\d+|(?=[{mark}]\d))([{mark}]\d*)?([eEdD][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def text(cell: Any) -> str:
    """The cell's content without padding."""
    return "" if cell is None else str(cell).strip()


def numbers(column: np.ndarray, name: str, mark: str | None) -> np.ndarray:
    """A column as numbers, if it is still text."""
    if column.dtype.kind in "fiub":
        return column
    try:
        if column.dtype.kind not in "OU" or column.ndim > 1:
            raise KGFLError(f"It holds {column.dtype}, not real numbers.")
        mark = mark or decimal_mark(column[:1000])
        return np.array([number(cell, mark) for cell in column])
    except KGFLError as error:
        raise KGFLError(f"Column {name!r}: {error}") from None


def is_value(cell: Any) -> bool:
    """Whether the cell holds a number in either convention, or a date."""
    content = text(cell)
    return _is_number(content) or bool(TIME.fullmatch(content))


def are_dates(cells: Iterable[Any]) -> bool:
    """Whether a column that begins with these cells holds dates, times of day or durations."""
    return any(TIME.fullmatch(text(cell)) and not _is_number(text(cell)) for cell in cells)


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """The mark that most cells need. 0,5 and 1.234,5 need the comma, but 1,234 reads either way."""
    votes = 0
    for cell in cells:
        if isinstance(cell, str):
            votes += (_parse(cell.strip(), ",") is not None) - (_parse(cell.strip(), ".") is not None)
    return None if votes == 0 else "," if votes > 0 else "."


def number(cell: Any, mark: str | None) -> float:
    """The cell's number, or NaN if it is missing."""
    if not isinstance(cell, str) or ("_" not in cell and (mark != "," or "." not in cell)):
        try:
            return float(cell)
        except (TypeError, ValueError, OverflowError):
            pass
    content = text(cell)
    if MISSING.fullmatch(content):
        return float("nan")
    value = _parse(content, mark or ".")
    if mark is None and "," in content and _parse(content, ",") is not None:
        raise KGFLError(f"{content!r} may have a decimal comma or a thousands comma. Set decimal=',' or '.'.")
    if value is not None:
        return value
    if _is_number(content):
        raise KGFLError(f"{content!r} is no number with the decimal mark {mark!r}. Mend it, or set decimal=.")
    raise KGFLError(f"{content!r:.60} is not a number. Mend it, or empty the cell to mark it as missing.")


def _is_number(content: str) -> bool:
    return any(_parse(content, mark) is not None for mark in NUMBERS)


def _parse(content: str, mark: str) -> float | None:
    content = unicodedata.normalize("NFKC", content).replace("\u2212", "-")
    if not NUMBERS[mark].fullmatch(content):
        return WORDS.get(content.lower())
    digits = re.sub(rf"[^-+\d{mark}eEdD]", "", content)
    return float(re.sub("[dD]", "e", digits).replace(",", "."))
