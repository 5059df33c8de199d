"""A finished run in TensorBoard: its measures, figures and hyperparameters."""

from pathlib import Path

import numpy as np
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from kgfl_torch.experiments.outcome import Outcome
from kgfl_torch.experiments.schema import Settings, flat


def record(
    folder: Path, outcome: Outcome, figures: dict[str, np.ndarray], settings: Settings, curves: bool
) -> None:
    """`curves` adds the one point that a linear solver has in place of Lightning's curves."""
    metrics, diagnosis = outcome.metrics(), outcome.model.diagnosis
    rows = {f"row_{k + 1}": value for k, value in enumerate(diagnosis.row_residuals)}
    residuals = {"residual": diagnosis.residual, **rows}
    scalars = {f"held_out/{name}": value for name, value in residuals.items()}
    scalars |= {
        f"held_out/{name}": value
        for name, value in metrics.items()
        if name.endswith(("run_error", "horizon_error"))
    }
    scalars |= {
        f"closed_loop/{name}": value
        for name, value in (outcome.loop.measures if outcome.loop else {}).items()
    }
    scalars["fit/seconds"] = outcome.seconds
    options = {
        key: value if isinstance(value, bool | int | float) else str(value)
        for key, value in flat(settings).items()
        if value is not None and key not in ("output_dir", "overwrite", "resume")
    }
    with SummaryWriter(str(folder)) as writer:
        # `add_hparams` would put these in a run of their own. Without the first, which lists this run's
        # columns, TensorBoard shows those of every run.
        for summary in hparams(options, scalars)[1:]:
            writer._get_file_writer().add_summary(summary)
        for name, value in (scalars | {f"val/{k}": v for k, v in residuals.items() if curves}).items():
            writer.add_scalar(name, value, 0)
        for name, figure in figures.items():
            writer.add_image(f"figures/{name}", figure, 0, dataformats="HWC")
