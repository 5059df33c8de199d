"""Finished runs in TensorBoard: their measures, figures and hyperparameters, and the comparison of them."""

import html
import math
from pathlib import Path

import numpy as np
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from kgfl_torch.experiments import schema
from kgfl_torch.experiments.comparison import Comparison
from kgfl_torch.experiments.outcome import Outcome
from kgfl_torch.experiments.schema import FOLDER_OPTIONS, Settings

# TensorBoard sorts its cards by name, and opens the first groups.
FIRST = "1_comparison"
CURVE = "val/residual"
SHORTEST_LINE = 10  # steps


def record(
    folder: Path, outcome: Outcome, figures: dict[str, np.ndarray], settings: Settings, label: str
) -> None:
    metrics, diagnosis = outcome.metrics(), outcome.model.diagnosis
    rows = {f"row_{k + 1}": value for k, value in enumerate(diagnosis.row_residuals)}
    residuals = {"residual": diagnosis.residual, **rows}
    errors = {name: value for name, value in metrics.items() if name.endswith(("run_error", "horizon_error"))}
    scalars = {f"held_out/{name}": value for name, value in (residuals | errors).items()}
    scalars |= {f"closed_loop/{name}": value for name, value in outcome.measures.items()}
    scalars["fit/seconds"] = outcome.seconds
    # A linear solver has no epochs. Its one value is a level line, for a network's curve to cross.
    levels = {} if curve(folder) else {f"val/{name}": value for name, value in residuals.items()}
    with SummaryWriter(str(folder)) as writer:
        # `add_hparams` would put these in a run of their own. Without the first, which lists this run's
        # columns, TensorBoard shows those of every run.
        for summary in hparams(columns(settings) | {"dictionary": label}, scalars)[1:]:
            writer._get_file_writer().add_summary(summary)
        for name, value in scalars.items():
            writer.add_scalar(name, value, 0)
        for name, value in levels.items():
            for step in range(SHORTEST_LINE):
                writer.add_scalar(name, value, step)
        for name, figure in figures.items():
            writer.add_image(f"figures/{name}", figure, 0, dataformats="HWC")


def columns(settings: Settings) -> Settings:
    """The options that differ from their defaults, so that the table fits on a screen."""
    defaults = {key: entry.default for key, entry in schema.every_option("train").items()}
    defaults |= {
        f"data.{k}": v.default for k, v in schema.options(schema.DATA[settings["data"]["name"]]).items()
    }
    hidden = (*FOLDER_OPTIONS, "search_path", *(["plant."] if settings["data"]["name"] == "file" else []))
    return {"seed": settings["seed"], "form": settings["form"] or "rows"} | {
        key: value if isinstance(value, bool | int | float) else str(value)
        for key, value in schema.flat(settings).items()
        if value not in (None, defaults.get(key)) and not key.startswith(hidden)
    }


def curve(folder: Path) -> dict[int, float]:
    """The held-out residual by epoch. After a resume, the later value of an epoch counts."""
    events = EventAccumulator(str(folder), size_guidance={"scalars": 0, "images": 1}).Reload()
    return (
        {point.step: point.value for point in events.Scalars(CURVE)}
        if CURVE in events.Tags()["scalars"]
        else {}
    )


def record_comparison(
    folder: Path, comparison: Comparison, folders: dict[str, Path], figures: dict[str, np.ndarray]
) -> None:
    """The shared figures go to the comparison's own folder, and each contender's curve to one chart."""
    curves = {name: curve(folders[name]) for name in comparison.outcomes}
    steps = range(max(max(points, default=0) for points in curves.values()) + 1)
    for name, outcome in comparison.outcomes.items():
        # Each line runs on at its model's residual. TensorBoard would cut a short one off as an outlier.
        final = dict.fromkeys(steps, outcome.model.diagnosis.residual)
        points = final | curves[name] if outcome.learned else final
        with SummaryWriter(str(folders[name])) as writer:
            for step, residual in points.items():
                writer.add_scalar(f"{FIRST}/2_log10_residual", math.log10(max(residual, 1e-16)), step)
                if step not in curves[name] and not outcome.learned:
                    writer.add_scalar(CURVE, residual, step)
    with SummaryWriter(str(folder)) as writer:
        for place, (name, figure) in zip((1, 3, 4, 5), figures.items(), strict=False):
            writer.add_image(f"{FIRST}/{place}_{name}", figure, 0, dataformats="HWC")
        writer.add_text(FIRST, html.escape(repr(comparison), quote=False), 0)
