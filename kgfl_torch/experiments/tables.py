"""Results as text and as JSON."""

import json
import math
from pathlib import Path
from typing import Any

from kgfl_torch import errors

Row = dict[str, Any]


def table(rows: list[Row]) -> str:
    """A Markdown table, which also reads well in a terminal. A row may lack some columns."""
    heads = list(dict.fromkeys(key for row in rows for key in row))
    lines = [heads, *([cell(row.get(key)) for key in heads] for row in rows)]
    lines = [[" ".join(text.splitlines()).replace("|", r"\|") for text in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.1e}" if 0 < abs(value) < 0.01 or abs(value) >= 1000 else f"{value:.3g}"
    return "-" if value is None else str(value)


def percent(share: float) -> str:
    if not math.isfinite(share):
        return "-" if math.isnan(share) else "diverged"
    return errors.percent(share, 3) if share < 9.99 else "over 1000 %"


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(strict(content), indent=1, allow_nan=False))


def write_text(path: Path, text: str) -> None:
    from kgfl_torch.model.file import write_atomically  # here, so that a refusal never waits for torch

    write_atomically(path, text.encode())


def strict(value: Any) -> Any:
    """JSON has no infinity, so a failure is written as the text "inf"."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
