"""What an experiment hands back."""

from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

Row = dict[str, Any]


@dataclass(frozen=True)
class Result:
    """Tables by their titles, and one figure. `details` are saved with the tables, and not printed."""

    tables: dict[str, list[Row]]
    figure: Figure
    details: dict[str, Any]

    def markdown(self) -> str:
        return "\n\n".join(f"{title}\n\n{_table(rows)}" for title, rows in self.tables.items())


def panels(count: int) -> tuple[Figure, Any]:
    """A row of axes, made without pyplot, which would keep the figure alive and pick a backend."""
    figure = Figure(figsize=(3.7 * count, 3.3), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def _table(rows: list[Row]) -> str:
    lines = [list(rows[0]), *([_cell(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.1e}" if 0 < abs(value) < 0.01 or abs(value) >= 1000 else f"{value:.3g}"
    return "-" if value is None else str(value)
