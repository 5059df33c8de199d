"""What an experiment hands back."""

from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from kgfl_torch.experiments.tables import Row, table


@dataclass(frozen=True)
class Result:
    """Tables by their titles, and one figure. `details` are saved with the tables, and not printed."""

    tables: dict[str, list[Row]]
    figure: Figure
    details: dict[str, Any]

    def markdown(self) -> str:
        return "\n\n".join(f"{title}\n\n{table(rows)}" for title, rows in self.tables.items())


def panels(count: int) -> tuple[Figure, Any]:
    """A row of axes, made without pyplot, which would keep the figure alive and pick a backend."""
    figure = Figure(figsize=(3.7 * count, 3.3), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]
