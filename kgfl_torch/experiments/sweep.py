"""Sweeps on Hydra's launchers. Every job has its own numbered folder, and fails by itself."""

import itertools
import json
import logging
import os
import sys
import traceback
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import hydra
from omegaconf import DictConfig

from kgfl_torch.errors import KGFLError
from kgfl_torch.experiments import commands, config, console, ranks, schema
from kgfl_torch.experiments.folder import METRICS, run_folder
from kgfl_torch.experiments.overrides import Override, literal, pasteable
from kgfl_torch.experiments.schema import FOLDER_OPTIONS, Settings
from kgfl_torch.experiments.tables import Row, table, write_json
from kgfl_torch.experiments.usage import for_the_shell

HEADLINE = ("residual", "free_run_error", "linearization_error", "settled", "q_t")
UNMANAGED = [
    "hydra.sweep.subdir=.",
    "hydra.output_subdir=null",
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
]

Job = tuple[dict[str, str], Settings]  # the swept values as they were typed, and all the settings


def sweep(sources: config.Sources, overrides: Sequence[Override]) -> None:
    command = sources.command
    if command == "export":
        raise KGFLError("kgfl export writes one controller, so it has no sweeps. Leave out -m.")
    ours = [item for item in overrides if not item.key.startswith("hydra")]
    jobs = jobs_of(sources, ours)
    swept, first = jobs[0]
    settings = {key: first[key] for key in FOLDER_OPTIONS if key in first}
    settings["overrides"] = sorted(
        str(item) for item in ours if item.key not in FOLDER_OPTIONS and not item.key.startswith("trainer")
    )
    # A preset may choose the launcher too.
    launching = [o for o in overrides if o not in ours or (sources.is_preset(o) and o.key not in swept)]

    # A job's record is written last, so a job without one never ended.
    numbers = ["[0-9]" * digits for digits in range(1, 6)]
    patterns = [f"{number}/{file}" for number in numbers for file in commands.files(command)]
    patterns += ["multirun.yaml", "tables.md", "jobs/*.json", ".submitit/**/*"]
    with run_folder(f"{command} -m", settings, patterns) as folder:
        task = partial(job, command, folder.resolve(), jobs)
        place = [f"+job=range({len(jobs)})", f"hydra.sweep.dir={literal(str(folder.resolve()))}"]
        logging.getLogger(__name__).info("Running %d jobs", len(jobs))
        broken = launch(command, task, [*map(str, launching), *place, *UNMANAGED, *sources.for_hydra])
        summarise(folder, broken)


def jobs_of(sources: config.Sources, overrides: Sequence[Override]) -> list[Job]:
    """Every combination of the values. A mistake in any is refused before the first one runs."""
    values = [
        item.alternatives(schema.choices(item.key.partition("@")[0], *sources.folders)) for item in overrides
    ]
    for item, alternatives in zip(overrides, values, strict=True):
        if not alternatives or (item.key in FOLDER_OPTIONS and len(alternatives) > 1):
            raise KGFLError(f"Cannot sweep over {item}. Sweep over a list such as seed=0,1,2.")
    jobs = []
    for combination in itertools.product(*values):
        chosen = [replace(item, typed=typed) for item, typed in zip(overrides, combination, strict=True)]
        swept = {item.key: item.typed for item in chosen if item not in overrides}
        jobs.append((swept, config.settings_of(sources, chosen)))
    return jobs


def launch(command: str, task: partial, overrides: list[str]) -> str:
    """Run the jobs, and say what went wrong if the launcher itself gave up."""
    try:
        # Hydra's launchers are reached through `hydra.main` alone, which reads sys.argv.
        with (
            config.explained(command),
            patch.object(sys, "argv", ["kgfl", "--multirun", *overrides]),
            patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        ):
            hydra.main(str(schema.CONF), command, version_base="1.3")(lambda composed: task(composed))()
    except KGFLError:
        raise
    except Exception as error:  # each launcher has errors of its own for a worker that was killed
        return f"The launcher stopped: {str(error).strip().partition(chr(10))[0]}"
    return ""


def job(command: str, sweep_folder: Path, jobs: list[Job], composed: DictConfig) -> None:
    console.accept_any_name()  # in a worker too
    number, (swept, settings) = composed.job, jobs[composed.job]
    record: Row = {"job": number, **swept}
    print(f"\nJob {number} of 0 to {len(jobs) - 1}:", *(f"{key}={value}" for key, value in swept.items()))
    try:
        commands.run(command, settings | {"output_dir": str(sweep_folder / str(number))})
    except Exception as error:
        record["error"] = for_the_shell(str(error)) if isinstance(error, KGFLError) else repr(error)
        print(f"Job {number} failed: {record['error']}", file=sys.stderr)
        if not isinstance(error, KGFLError):
            traceback.print_exc()
    if ranks.is_first():
        (sweep_folder / "jobs").mkdir(exist_ok=True)
        write_json(sweep_folder / "jobs" / f"{number}.json", record)


def summarise(folder: Path, broken: str) -> None:
    records = [json.loads(path.read_bytes()) for path in folder.glob("jobs/*.json")]
    rows, failures = [], []
    for record in sorted(records, key=lambda record: record["job"]):
        if error := record.pop("error", None):
            failures.append(f"Job {record['job']}: {error}")
            rows.append(record | {"result": "failed"})
        else:
            metrics = json.loads((folder / str(record["job"]) / METRICS).read_bytes())
            rows.append(
                record | {"result": "done"} | {key: metrics[key] for key in HEADLINE if key in metrics}
            )
    if len(failures) == len(rows):
        raise KGFLError(f"No job finished. {broken or failures[0]}")
    (folder / "tables.md").write_text(table(rows) + "\n", encoding="utf-8")
    print(f"\n{table(rows)}\n\nEach job's results are in its numbered folder under {folder}")
    if broken:
        place = pasteable("output_dir", folder)
        raise KGFLError(f"{broken} To run the missing jobs, add {place} resume=true.")
    if failures:
        raise KGFLError(f"{len(failures)} of {len(rows)} jobs failed. {failures[0]}")
