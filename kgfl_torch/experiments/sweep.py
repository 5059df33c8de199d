"""Sweeps on Hydra's launchers. Every job has its own numbered folder, and fails by itself."""

import json
import os
import sys
import traceback
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig

from kgfl_torch.errors import KGFLError
from kgfl_torch.experiments import commands, config, ranks
from kgfl_torch.experiments.folder import METRICS, run_folder
from kgfl_torch.experiments.tables import Row, table, write_json

HEADLINE = ("residual", "free_run_error", "linearization_error", "settled", "q_t")
FOLDER_OPTIONS = ("output_dir", "overwrite", "resume")
UNMANAGED = ["hydra.sweep.subdir=.", "hydra.output_subdir=null", "hydra/job_logging=none"]


def sweep(command: str, overrides: Sequence[str], config_dir: Path | None) -> None:
    if command == "export":
        raise KGFLError("kgfl export writes one controller, so it has no sweeps. Leave out -m.")
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    ours = [item for item in parsed if not item.is_hydra_override()]
    swept = [item for item in ours if item.is_sweep_override()]
    for item in swept:
        if item.key_or_group in FOLDER_OPTIONS or not item.is_discrete_sweep():
            raise KGFLError(f"Cannot sweep over {item.input_line}. Sweep over a list such as seed=0,1,2.")
    placing = [str(item.input_line) for item in ours if item.key_or_group in FOLDER_OPTIONS]
    defining = [str(item.input_line) for item in ours if item.key_or_group not in FOLDER_OPTIONS]
    settings = {
        key: value for key, value in config.compose(command, placing).items() if key in FOLDER_OPTIONS
    }
    settings["overrides"] = sorted(line for line in defining if not line.startswith("trainer"))

    # A job's record is written last, so a job without one never ended.
    numbers = ["[0-9]" * digits for digits in range(1, 6)]
    patterns = [f"{number}/{file}" for number in numbers for file in commands.files(command)]
    patterns += ["multirun.yaml", "tables.md", "jobs/*.json", ".submitit/**/*"]
    with run_folder(f"{command} -m", settings, patterns) as folder:
        keys = [item.get_key_element().lstrip("+") for item in swept]
        task = partial(job, command, folder.resolve(), keys)
        place = f"hydra.sweep.dir={config.literal(str(folder.resolve()))}"
        broken = launch(command, task, [*overrides, place, *UNMANAGED, *config.search_path(config_dir)])
        summarise(folder, broken)


def launch(command: str, task: partial, overrides: list[str]) -> str:
    """Run the jobs, and say what went wrong if the launcher itself gave up."""
    try:
        # Hydra's launchers are reached through `hydra.main` alone, which reads sys.argv.
        with (
            config.explained(command),
            patch.object(sys, "argv", ["kgfl", "--multirun", *overrides]),
            patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        ):
            hydra.main(str(config.CONF), command, version_base="1.3")(lambda composed: task(composed))()
    except KGFLError:
        raise
    except Exception as error:  # each launcher has errors of its own for a worker that was killed
        return f"The launcher stopped: {str(error).strip().partition(chr(10))[0]}"
    return ""


def job(command: str, sweep_folder: Path, keys: list[str], composed: DictConfig) -> None:
    about = HydraConfig.get().job
    given = dict(line.lstrip("+").partition("=")[::2] for line in HydraConfig.get().overrides.task)
    record: Row = {"job": about.num, **{key: given[key] for key in keys}}
    folder = sweep_folder / str(about.num)
    try:
        with config.explained(command):
            settings = config.settings_of(command, composed)
        commands.run(command, settings | {"output_dir": str(folder)})
    except Exception as error:
        record["error"] = str(error) if isinstance(error, KGFLError) else repr(error)
        print(f"Job {about.num} failed: {record['error']}", file=sys.stderr)
        if not isinstance(error, KGFLError):
            traceback.print_exc()
    if ranks.is_first():
        (sweep_folder / "jobs").mkdir(exist_ok=True)
        write_json(sweep_folder / "jobs" / f"{about.num}.json", record)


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
        raise KGFLError(f"{broken} To run the missing jobs, add output_dir={folder} resume=true.")
    if failures:
        raise KGFLError(f"{len(failures)} of {len(rows)} jobs failed. {failures[0]}")
