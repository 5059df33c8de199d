"""A run's report: one HTML page that needs no other file."""

import base64
import io
from pathlib import Path

import jinja2
import numpy as np
import yaml
from matplotlib.image import imsave

from kgfl_torch.experiments.outcome import Outcome
from kgfl_torch.experiments.schema import Settings, flat
from kgfl_torch.experiments.tables import cell

MEASURES = {
    "linearization_error": "Linearization error: the median relative distance of z from its linear loop",
    "settled": "Share of the starts that settle",
    "diverged": "Share of the starts that diverge",
    "cost": "Mean integral of |x|²",
    "q_t": "Q_T: the summed squared distance from the model-based loop",
}


def page(outcome: Outcome, equations: str, figures: dict[str, np.ndarray], settings: Settings) -> str:
    source = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    measures = outcome.loop.measures if outcome.loop else {}
    given = {key: value for key, value in flat(settings).items() if value is not None}
    return template.render(
        outcome=outcome,
        model=outcome.model,
        metrics=outcome.metrics(),
        equations=equations.splitlines(),
        measures={MEASURES[name]: cell(value) for name, value in measures.items()},
        images={name: data_url(pixels) for name, pixels in figures.items()},
        config=yaml.safe_dump(given, sort_keys=False, allow_unicode=True, default_flow_style=None),
        percent=lambda share: f"{100 * share:.3g} %" if share < 9.99 else "more than 1000 %",
    )


def data_url(pixels: np.ndarray) -> str:
    file = io.BytesIO()
    imsave(file, pixels, format="png")
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
