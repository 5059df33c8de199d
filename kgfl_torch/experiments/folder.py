"""A run's folder. Results are replaced only when asked, and a failed run leaves only what took time."""

import shutil
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import yaml

from kgfl_torch.errors import KGFLError
from kgfl_torch.experiments import ranks
from kgfl_torch.experiments.config_file import CONFIG, MARK, saved_settings
from kgfl_torch.experiments.overrides import pasteable
from kgfl_torch.experiments.schema import FOLDER_OPTIONS, Settings, flat
from kgfl_torch.experiments.tables import write_text

METRICS, CHECKPOINT, MODEL = "metrics.json", "checkpoint.ckpt", "model.safetensors"
REPORT, EVENTS = "report.html", "events.out.tfevents.*"
TRAINED = [CONFIG, METRICS, f"{CHECKPOINT}*", MODEL, REPORT, "equations.txt", EVENTS]
WORTH_KEEPING = (METRICS, CHECKPOINT, "_log.err")  # the last is why a Submitit job died
MAY_CHANGE_ON_RESUME = (*FOLDER_OPTIONS, "search_path", "horizon", "trainer.", "controller.")


@contextmanager
def run_folder(command: str, settings: Settings, patterns: Sequence[str]) -> Iterator[Path]:
    """Claim `output_dir` for the files that match `patterns`. No other file is ever touched."""
    if settings.get("resume") and (not settings["output_dir"] or settings["overwrite"]):
        raise KGFLError("resume=true needs the output_dir of the run to go on with, and no overwrite=true.")
    folder = Path(settings["output_dir"] or "").expanduser()
    if not ranks.is_first():
        yield folder
        return
    new_folders, aside = [], None
    try:
        if not settings["output_dir"]:
            new_folders = missing(Path("runs"))
            folder = fresh_folder(command)
            new_folders.insert(0, folder)
        else:
            new_folders = missing(folder)
            folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        remove_empty(new_folders)
        raise KGFLError(
            f"Cannot make the folder {error.filename}: {error.strerror}. Set another output_dir."
        ) from error

    def ours() -> set[Path]:
        return {path for pattern in (CONFIG, *patterns) for path in folder.glob(pattern) if path.is_file()}

    if earlier := ours():
        check_reuse(folder, command, settings, earlier)
    if earlier and settings["overwrite"]:
        aside = Path(tempfile.mkdtemp(prefix=".replaced-", dir=folder))
        move(earlier, folder, aside)
    kept, config = ours(), folder / CONFIG
    text = MARK.format(command) + yaml.safe_dump(
        settings | {"output_dir": str(folder)}, sort_keys=False, allow_unicode=True
    )
    if config not in kept:
        with config.open("x", encoding="utf-8") as file:  # of two runs that race, one fails here
            file.write(text)
    finished = (folder / METRICS).exists()
    try:
        yield folder
        if kept and not finished:
            write_text(config, text)  # a resumed run may have another controller
    except BaseException as error:
        written = ours() - kept
        refused = isinstance(error, KGFLError)
        # A training outlives a refused controller, unless it would take the place of an earlier run.
        useless = {path for path in written if path.name == CHECKPOINT and refused and aside}
        if not kept and not any(path.name.endswith(WORTH_KEEPING) for path in written - useless):
            for path in written:
                path.unlink()
            remove_empty(subfolders(written, folder))
            if aside:
                move(earlier, folder, aside, back=True)
            remove_empty(new_folders)
        elif isinstance(error, KeyboardInterrupt) and "resume" in settings:
            error.args = (
                f"To go on, repeat the command with {pasteable('output_dir', folder)} resume=true.",
            )
        elif refused and folder / CHECKPOINT in written:
            error.args = (f"{error} The training is kept in {folder}, for resume=true.",)
        raise
    finally:
        if aside:
            shutil.rmtree(aside)
            remove_empty(subfolders(earlier, folder))


def check_reuse(folder: Path, command: str, settings: Settings, earlier: set[Path]) -> None:
    saved = saved_settings(folder, command)
    if saved is None:
        raise KGFLError(
            f"{min(earlier)} exists, and is not from kgfl {command}. Choose another output_dir, or move it."
        )
    if settings.get("resume"):
        before, now = flat(saved), flat(settings)
        for key in before | now:
            if before.get(key) != now.get(key) and not key.startswith(MAY_CHANGE_ON_RESUME):
                raise KGFLError(
                    f"The run in {folder} has {key}={before.get(key)}, not {now.get(key)}. "
                    "Resume it with the options that it began with."
                )
    elif not settings["overwrite"]:
        unfinished = "resume" in settings and not (folder / METRICS).exists()
        raise KGFLError(
            f"{folder} holds an earlier run. Choose another output_dir, or add overwrite=true to replace it"
            f"{' or resume=true to finish it' if unfinished else ''}."
        )


def fresh_folder(command: str) -> Path:
    stem = f"{command.replace(' -m', '-sweep')}-{time.strftime('%Y%m%d-%H%M%S')}"
    Path("runs").mkdir(exist_ok=True)
    for attempt in count(1):
        folder = Path("runs", stem if attempt == 1 else f"{stem}-{attempt}")
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


def missing(folder: Path) -> list[Path]:
    """The folder and those of its parents that do not exist yet, innermost first."""
    return [path for path in (folder, *folder.parents) if not path.exists()]


def subfolders(files: set[Path], folder: Path) -> list[Path]:
    parents = {folder / parent for file in files for parent in file.relative_to(folder).parents[:-1]}
    return sorted(parents, reverse=True)


def remove_empty(folders: Sequence[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def move(files: set[Path], folder: Path, aside: Path, back: bool = False) -> None:
    for file in files:
        source, target = (file, aside / file.relative_to(folder))[:: -1 if back else 1]
        target.parent.mkdir(parents=True, exist_ok=True)
        source.rename(target)
