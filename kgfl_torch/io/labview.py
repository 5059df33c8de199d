"""LabVIEW's text files, which may repeat their block of settings before each segment."""

from collections.abc import Iterable, Iterator, Sequence

from kgfl_torch.errors import KGFLError
from kgfl_torch.io.cells import number
from kgfl_torch.io.request import Table

MARK = "LabVIEW Measurement"


def without_segment_headers(
    preamble: Sequence[str], lines: Iterable[str], separator: str | None
) -> Iterator[str]:
    """Blanks in place of the settings, and of the header too where the segment continues the one before."""
    settings = dict(_setting(line, separator) for line in preamble)
    earlier, rows, inside = settings, 0, False
    for line in lines:
        if not inside and line.startswith(("Channels", "Notes", "Test_Name")):
            earlier, settings, inside = settings, {}, True
        if not inside:
            rows += bool(line.strip())
            yield line
        elif line.startswith("X_Value"):
            yield "\n" if _runs_on(earlier, settings, rows) else line
            rows, inside = 0, False
        else:
            settings.update([_setting(line, separator)])
            yield "\n"


def delta_x(preamble: Sequence[list[str]], table: Table) -> float | None:
    """The interval, which is written above each channel."""
    row = next((row for row in preamble if row[:1] == ["Delta_X"]), [])
    steps = {_number(row[k]) for k in table.choice.signals.values() if k < len(row) and row[k].strip()}
    if len(steps) > 1 and len(set(table.choice.clocks.values())) < 2:
        raise KGFLError(
            f"The channels have different intervals, Delta_X = {sorted(steps)}. "
            "Save them with one X column a channel."
        )
    return steps.pop() if len(steps) == 1 else None


def _setting(line: str, separator: str | None) -> tuple[str, str]:
    name, value, *_ = *line.strip().split(separator), "", ""
    return name, value


def _runs_on(earlier: dict[str, str], later: dict[str, str], rows: int) -> bool:
    """Whether a segment begins one interval after the last row before it, by its X0 or its time of day."""

    def seconds(value: str) -> float:
        return sum(60**place * _number(part) for place, part in enumerate(reversed(value.split(":"))))

    step = _number(earlier.get("Delta_X", ""))
    advances = (seconds(later.get(name, "")) - seconds(earlier.get(name, "")) for name in ("X0", "Time"))
    return any(abs(advance - rows * step) < step / 2 for advance in advances)


def _number(cell: str) -> float:
    return number(cell, "," if "," in cell else ".")
