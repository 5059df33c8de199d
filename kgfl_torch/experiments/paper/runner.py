"""Running the experiments, and keeping what they give."""

import logging
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from kgfl_torch.errors import KGFLError, KGFLWarning, check_choice
from kgfl_torch.experiments.paper.example1 import example1
from kgfl_torch.experiments.paper.output_feedback import output_feedback
from kgfl_torch.experiments.paper.result import Result
from kgfl_torch.experiments.paper.six_state import six_state
from kgfl_torch.experiments.paper.studies import data_size, dictionary_order, sampling_interval
from kgfl_torch.experiments.paper.van_der_pol import van_der_pol
from kgfl_torch.experiments.tables import write_json

EXPERIMENTS: dict[str, Callable[[bool, int], Result]] = {
    "van_der_pol": van_der_pol,
    "six_state": six_state,
    "output_feedback": output_feedback,
    "dictionary_order": dictionary_order,
    "data_size": data_size,
    "sampling_interval": sampling_interval,
    "example1": example1,
}


def run(
    output_dir: Path, experiments: Sequence[str] | None = None, quick: bool = False, seed: int = 0
) -> dict[str, Any]:
    """Run the named experiments, or all seven, and print their tables. `quick` cuts each one down.

    The folder gets metrics.json, tables.md and a PNG for each experiment, written as each one ends.
    Returns what metrics.json holds: for each experiment its `tables`, its `details` and its `seconds`.
    """
    names = [experiments] if isinstance(experiments, str) else list(experiments or EXPERIMENTS)
    for name in names:
        check_choice("experiment", name, EXPERIMENTS)
    folder = Path(output_dir)
    for file in ["metrics.json", "tables.md", *(f"{name}.png" for name in names)]:
        if (folder / file).exists():
            raise KGFLError(f"{folder / file} holds an earlier result. Choose another output_dir.")
    folder.mkdir(parents=True, exist_ok=True)

    metrics: dict[str, Any] = {}
    sections = []
    for name in dict.fromkeys(names):
        logging.getLogger(__name__).info("Running %s", name)
        began = time.perf_counter()
        with warnings.catch_warnings():
            # Many of these fits are poor on purpose, and the tables say how poor.
            warnings.simplefilter("ignore", KGFLWarning)
            result = EXPERIMENTS[name](quick, seed)
        seconds = round(time.perf_counter() - began, 1)
        metrics[name] = {"tables": result.tables, "details": result.details, "seconds": seconds}
        sections.append(f"## {name} ({seconds:g} s)\n\n{result.markdown()}\n")
        print(sections[-1], flush=True)
        result.figure.savefig(folder / f"{name}.png", dpi=90)
        (folder / "tables.md").write_text("\n".join(sections), encoding="utf-8")
        write_json(folder / "metrics.json", metrics)
    return metrics
