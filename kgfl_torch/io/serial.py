"""Captures of a serial port: the monitor's stamp before each line, and `name:value` pairs."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from kgfl_torch.io.labels import MONITOR_TIME

# As the Arduino IDE, PlatformIO, terminal programs and Python's logging write it.
STAMP = re.compile(
    r"\[?((?:\d{4}-\d\d-\d\d[ T])?\d\d:\d\d:\d\d[.:,]\d+)(?:\]| ?-?>|(?= [- ]*(?:INFO|DEBUG)\b)) ?"
)
COLOUR = re.compile(r"\x1b\[[\d;]*m")
PAIR = re.compile(
    r"(?P<lead>(?:^|(?<=[,;|\t])) ?(?:[^\W\d]\w{0,30} ){1,3})?"  # the first words of a longer name
    r"(?<![\w.])(?P<name>[^\W\d][\w.]{0,80}(?: ?[(\[][^()\[\]]{0,20}[)\]])?) ?[:=][ \t]*"
    r"(?P<value>[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|ovf)(?![\d.:])"
    r"(?: ?(?P<unit>[mun\u00b5]?s|sec)\b(?! ?[:=/]))?",
    re.IGNORECASE,
)


def is_stamped(lines: Sequence[str]) -> bool:
    """Whether a monitor has put its stamp before most lines."""
    return 2 * sum(bool(STAMP.match(line)) for line in lines) > sum(bool(line.strip()) for line in lines)


def split_stamp(line: str) -> tuple[str, str]:
    """The monitor's stamp, or "", and what the device sent."""
    line = COLOUR.sub("", line)
    stamp = STAMP.match(line)
    return (stamp[1], line[stamp.end() :]) if stamp else ("", line)


def with_stamp_last(line: str, separator: str | None) -> str:
    """The stamp as a last cell, so that the columns have the same numbers with it and without."""
    stamp, sent = split_stamp(line)
    sent = sent.rstrip().removesuffix(separator or "")
    return f"{sent}{separator or ' '}{stamp.replace(' ', 'T').replace(',', '.') or '-'}\n" if sent else "\n"


def has_pairs(lines: Sequence[str]) -> bool:
    """Whether every number in most of the last lines comes with its name."""
    sent = [line for _, line in map(split_stamp, lines[-40:]) if re.search(r"\d", line)]
    return 2 * sum(bool(_pairs(line)) for line in sent) > len(sent)


def records(lines: Iterable[str]) -> Iterator[tuple[int, dict[str, Any] | None]]:
    """The pairs, with None for a garbled line. A record may span lines: it ends where a name comes again."""
    record: dict[str, Any] = {}
    number = 0
    for number, (stamp, sent) in enumerate(map(split_stamp, lines), start=1):
        pairs = _pairs(sent)
        if record and (pairs is None or not record.keys().isdisjoint(pairs)):
            yield number, record
            record = {}
        if pairs is None:
            yield number, None
        elif pairs:
            record = ({MONITOR_TIME: stamp} if stamp else {}) | record | pairs
    if record:
        yield number, record


def _pairs(line: str) -> dict[str, float] | None:
    """None if a number is left without a name, or two lines have run together. A message has no pairs."""
    found = list(PAIR.finditer(line))
    pairs = {_label(pair): float(pair["value"].lower().replace("ovf", "nan")) for pair in found}
    stray = re.search(r"(?<![\w^])\d", PAIR.sub(" ", line))
    return None if len(pairs) < len(found) or (stray and re.search("[:=]", line)) else pairs


def _label(pair: re.Match[str]) -> str:
    """Several words make a path, `Arm.angle`, which its last word finds too. A unit of time goes with it."""
    path = ".".join([*(pair["lead"] or "").split(), pair["name"]])
    return f"{path} ({pair['unit']})" if pair["unit"] else path
