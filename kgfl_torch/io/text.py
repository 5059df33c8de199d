"""Text logs in any usual encoding, and tables with any usual separator."""

import codecs
import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median_high, median_low

import numpy as np

from kgfl_torch.errors import KGFLError
from kgfl_torch.io import labview, serial
from kgfl_torch.io.cells import is_value
from kgfl_torch.io.grid import SUMMARY, Grid
from kgfl_torch.io.header import HEAD, INTERVAL, extent, is_skipped, is_wordy
from kgfl_torch.io.labels import UNIT
from kgfl_torch.io.records import json_array, json_lines, table_of_lines
from kgfl_torch.io.request import Request, Table

SEPARATORS = ("\t", ";", ",", "|", None)  # None is any run of spaces
MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = (
    "cp1252 cp1250 cp1251 cp1253 cp1254 cp1255 cp1256 cp1257 cp932 gbk cp949 cp950 cp850 cp866 mac_roman"
)
BLOCK = 20_000  # lines parsed at once
NOTE_LINES = 50  # a quote that stays open for longer is a stray one
OPEN_QUOTE = re.compile(r'(^|[\t;,| ])"(?:[^"]|"")*+$')
QUOTE_END = re.compile(r'(?:[^"]|"")*+"(?=[\t;,| \n]|$)')


def load(path: Path, request: Request) -> Table:
    """A table, JSON records, or `name:value` pairs."""
    with path.open(encoding=_encoding(path, request), errors="backslashreplace") as file:
        top = [line.lstrip("\ufeff") for line in itertools.islice(file, HEAD)]
        lines = itertools.chain(top, file)
        sent = [serial.split_stamp(line)[1] for line in top]
        if re.match(r"\s*\[\s*\{", "".join(top[:3])):
            return table_of_lines(json_array("".join(lines)), request)
        if 2 * sum(line.lstrip().startswith("{") for line in sent) > sum(bool(line.strip()) for line in sent):
            return table_of_lines(json_lines(lines), request)
        if serial.has_pairs(top):
            return table_of_lines(serial.records(lines), request)
        separator, capture = _separator(sent), serial.is_stamped(top)
        stamp_last = (serial.with_stamp_last(line, separator) for line in lines)
        return _table(stamp_last if capture else lines, separator, request, capture)


def _table(lines: Iterator[str], separator: str | None, request: Request, capture: bool) -> Table:
    """Parse blocks of plain numbers at speed, and any other block cell by cell."""
    lines = _with_quotes_closed(lines)
    top = list(itertools.islice(lines, HEAD))
    head = [_split(line, separator) for line in top]
    _split_headers(top, head, request)
    grid = Grid(head, request, capture)
    layout = grid.layout
    if separator is None and len(layout.labels) != layout.width:
        raise KGFLError(
            f"The header has {len(layout.labels)} words but the rows have {layout.width} cells. "
            "Remove the spaces inside names, or put those names in quotes."
        )
    lines = itertools.chain(top[layout.start :], lines)
    segmented = top[0].startswith(labview.MARK)
    if segmented:
        lines = labview.without_segment_headers(top[: layout.start], lines, separator)
    first = layout.start + 1
    while block := list(itertools.islice(lines, BLOCK)):
        numbers = _plain_numbers(block, separator, grid)
        if numbers is None:
            grid.add_cells(enumerate((_split(line.lstrip("\ufeff"), separator) for line in block), first))
        else:
            grid.add_numbers(numbers)
        first += len(block)
    table = grid.table()
    if segmented:
        table.dt = labview.delta_x(head[: layout.start], table)
    return table


def _with_quotes_closed(lines: Iterator[str]) -> Iterator[str]:
    """Join the lines of a quoted cell that holds line breaks. Blanks keep the line numbers."""
    while block := list(itertools.islice(lines, BLOCK)):
        for i, line in enumerate(block if '"' in "".join(block) else ()):
            if line.count('"') % 2 and OPEN_QUOTE.search(line):
                block += itertools.islice(lines, max(0, i + NOTE_LINES - len(block)))
                rest = QUOTE_END.match("".join(block[i + 1 : i + NOTE_LINES]))
                if rest:
                    stop = i + 2 + rest[0].count("\n")
                    block[i] = " ".join(part.rstrip("\n") for part in block[i:stop]) + "\n"
                    block[i + 1 : stop] = ["\n"] * (stop - i - 1)
        yield from block


def _encoding(path: Path, request: Request) -> str:
    """Numbers read the same in every code page, so the right one is that in which the names appear."""
    with path.open("rb") as file:
        start = file.read(1 << 16)
    if request.encoding is not None:
        try:
            b"0000".decode(request.encoding, errors="replace")
        except LookupError:
            raise KGFLError(
                f"Unknown encoding {request.encoding!r}. Give one such as cp1252 or utf-16."
            ) from None
        return request.encoding
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    for offset, encoding in enumerate(["utf-16-be", "utf-16-le"]):
        if start[offset:200:2].count(0) > len(start[:200]) / 3 and 0 not in start[1 - offset : 200 : 2]:
            return encoding
    if 0 in start[:200]:
        raise KGFLError(
            "This is a binary file of an unknown kind. Save it as CSV, .xlsx, Parquet, HDF5, .npz or .mat."
        )
    if "\ufffd" not in start.decode("utf-8", errors="replace")[:-1]:
        return "utf-8"
    names = [name.casefold() for name in request.names if not name.isascii()]
    return max(
        CODE_PAGES.split(), key=lambda page: sum(n in start.decode(page, "replace").casefold() for n in names)
    )


def _split(line: str, separator: str | None) -> list[str]:
    if '"' not in line:
        return line.rstrip("\n").split(separator)
    line = line.rstrip("\n") if separator else line.strip().replace("\t", " ")
    return next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))


def _separator(lines: Sequence[str]) -> str | None:
    """The one that cuts the last lines into cells, and leaves the fewest other separators outside values."""
    lines = [line for line in lines if re.search(r"\d", line) and not is_skipped([line])][-20:] or lines

    def leftovers(line: str, separator: str | None) -> float:
        row = _split(line, separator)
        words = "_".join(cell.strip() for cell in row if not is_value(cell)).replace(separator or "_", "_")
        return len(re.findall(r"[\t;,|]|\d +[-\d]", words)) if extent(row) > 1 else np.inf

    return min(SEPARATORS, key=lambda s: median_low([leftovers(line, s) for line in lines] or [0]))


def _split_headers(lines: Sequence[str], head: list[list[str]], request: Request) -> None:
    """Mend rows of names that are not written like the data: "# t, x" or "t [s]  x [m]" above spaces."""
    width = median_high([extent(row) for row in head if any(map(is_value, row))][-20:] or [0])
    for i, (line, row) in enumerate(zip(lines, head, strict=True)):
        if not is_wordy(row) or INTERVAL.match(line):
            continue
        line = line.lstrip("#%/ ") if is_skipped(row) else line
        words: list[str] = []
        for word in re.findall(r"\[[^\]]*\]|\([^)]*\)|\S+", line):
            attach = words and UNIT.fullmatch(word) and not UNIT.fullmatch(words[-1])
            words.append(f"{words.pop()} {word}" if attach else word)
        if extent(row) != width or is_skipped(row):
            ways = [*(_split(line, s) for s in SEPARATORS), words, re.split(r"\s{2,}", line.strip())]
            head[i] = max([*(way for way in ways if extent(way) == width), row], key=request.count)


def _plain_numbers(lines: list[str], separator: str | None, grid: Grid) -> np.ndarray | None:
    """The chosen columns, if every line is as wide as the data and has plain numbers in them."""
    content = "".join(lines)
    if grid.words or re.search(r'["#%]', content) or SUMMARY.search("".join(lines[-10:])):
        return None
    if grid.mark == ",":
        if "." in content or separator == ",":
            return None
        lines = content.replace(",", ".").removesuffix("\n").split("\n")
    widths = {line.count(separator) + 1 if separator else len(line.split()) for line in lines}
    if widths != {len(grid.layout.rows[0])} or min(widths) < grid.layout.width:
        return None
    try:
        return np.loadtxt(lines, delimiter=separator, usecols=grid.choice.all, comments=None, ndmin=2)
    except ValueError:
        return None
