"""The pages of a model and of a comparison. Each is one HTML file, which needs no other."""

import base64
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import yaml
from matplotlib.image import imsave

from kgfl_torch.experiments.comparison import Comparison
from kgfl_torch.experiments.outcome import Outcome
from kgfl_torch.experiments.schema import Settings, flat
from kgfl_torch.experiments.tables import cell, percent

MARK = "A report of kgfl_torch"  # within the first bytes of every page
MEASURES = {
    "linearization_error": "Linearization error: the median relative distance of z from its linear loop",
    "settled": "Share of the starts that settle",
    "diverged": "Share of the starts that diverge",
    "cost": "Mean integral of |x|²",
    "q_t": "Q_T: the summed squared distance from the model-based loop",
}

Figures = dict[str, np.ndarray]
Step = tuple[str, str]  # what to do next, and what to type for it


def model_page(outcome: Outcome, figures: Figures, steps: Sequence[Step], settings: Settings) -> str:
    eta = outcome.model.eta(np.array(outcome.model.operating_point))
    rows = [", ".join(f"{value:.5g}" for value in row) for row in eta]
    return rendered(
        "report.html",
        figures,
        steps,
        settings,
        outcome=outcome,
        model=outcome.model,
        metrics=outcome.metrics(),
        equations=outcome.equations.splitlines(),
        measures={MEASURES[name]: cell(value) for name, value in outcome.measures.items()},
        constant_eta=rows[0] if eta.size == 1 else f"[{'; '.join(rows)}]",
    )


def comparison_page(
    comparison: Comparison, figures: Figures, steps: Sequence[Step], settings: Settings, links: dict[str, str]
) -> str:
    experiment = comparison.outcomes[comparison.best].experiment
    content = {"comparison": comparison, "experiment": experiment, "rows": comparison.rows(), "links": links}
    return rendered("comparison.html", figures, steps, settings, **content)


def rendered(name: str, figures: Figures, steps: Sequence[Step], settings: Settings, **content: Any) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).with_name("pages"))
    pages = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    pages.filters["percent"] = percent
    # A page is passed on, and the folders that were searched are nobody else's business.
    given = {
        key: value for key, value in flat(settings).items() if value is not None and key != "search_path"
    }
    config = (
        yaml.safe_dump(given, sort_keys=False, allow_unicode=True, default_flow_style=None) if given else ""
    )
    images = {key: data_url(pixels) for key, pixels in figures.items()}
    return pages.get_template(name).render(mark=MARK, images=images, next=steps, config=config, **content)


def data_url(pixels: np.ndarray) -> str:
    file = io.BytesIO()
    imsave(file, pixels, format="png")
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
