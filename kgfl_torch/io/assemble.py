"""From files to trajectories: pick each file's format, then join its columns, clock and runs."""

import re
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kgfl_torch.data.signals import gather, positive
from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.errors import KGFLError
from kgfl_torch.io import arrays, matlab, sheets, text, times
from kgfl_torch.io.cells import are_dates, decimal_mark, number
from kgfl_torch.io.files import check_size
from kgfl_torch.io.request import Request, Table

PX4_NAME = re.compile(r".+_(vehicle|sensor|actuator|estimator)_\w+_\d\.csv")  # as ulog2csv names a topic


@dataclass
class Content:
    """The runs of x, y, u and t in one file, as far as they were asked for."""

    runs: dict[str, list[np.ndarray]]
    names: dict[str, list[str]]
    notes: list[str]


def assemble(files: list[Path], request: Request) -> Trajectories:
    """The runs of all files. Errors and notes say which file they are about."""
    runs: dict[str, list[np.ndarray]] = {}
    names: dict[str, list[str]] = {}
    notes: dict[str, list[str]] = {}
    for path in files:
        try:
            content = _content(_load(path, request), request, path)
            if content.names != (names := names or content.names):
                raise KGFLError(f"It has the signals {content.names}, but {files[0].name} has {names}.")
        except KGFLError as error:
            raise KGFLError(f"{path}: {error}") from error.__cause__
        for label, parts in content.runs.items():
            runs.setdefault(label, []).extend(parts)
        for note in content.notes:
            notes.setdefault(re.sub(r"[\d.]+", "", note), []).append(f"{path.name}: {note}")
    try:
        t = runs.pop("t", None)
        log, step = gather(runs, {label: names.get(label) for label in "xuy"}, t)
        data = Trajectories._from_log(log, request.dt or step, request.angles)
    except KGFLError as error:
        raise KGFLError(f"{files[0]}{' and the files after it' * (len(files) > 1)}: {error}") from None
    source = f"{files[0].name}: " if len(files) == 1 else ""
    likewise = [
        first + f" Likewise in {len(rest)} more file(s)." * bool(rest) for first, *rest in notes.values()
    ]
    data.notes = (*likewise, *(source + note for note in data.notes))
    data.repairs = (*likewise, *(source + note for note in data.repairs))
    return data


def _load(path: Path, request: Request) -> Table:
    """The first bytes tell the format more surely than the suffix does."""
    try:
        with path.open("rb") as file:
            start = file.read(6)
        if start.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(path) as archive:
                check_size(sum(member.file_size for member in archive.infolist()), "Unpacked, it")
                workbook = "xl/workbook.xml" in archive.namelist()
                if not workbook and not any(name.endswith(".npy") for name in archive.namelist()):
                    raise KGFLError("This archive is no .xlsx or .npz file. Unpack it, or save it as one.")
            return (sheets.load if workbook else arrays.load_npz)(path, request)
        if start.startswith(b"PAR1"):
            return arrays.load_parquet(path, request)
        if start and path.suffix.lower() == ".mat":
            return matlab.load(path, request)
        return text.load(path, request)
    except KGFLError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise KGFLError(
            f"It cannot be read ({type(error).__name__}: {error}). Check that it is whole, or save it again."
        ) from error


def _content(table: Table, request: Request, path: Path) -> Content:
    content = Content({}, {}, table.notes)
    for label, asked in request.signals.items():
        if asked:
            columns = [table.columns[table.choice.signals[name]] for name in asked]
            columns = [
                [_numbers(run, name, request) for run in runs]
                for name, runs in zip(asked, columns, strict=True)
            ]
            if len({tuple(map(len, runs)) for runs in columns}) > 1:
                sizes = ", ".join(
                    f"{n!r} has {sum(map(len, runs))}" for n, runs in zip(asked, columns, strict=True)
                )
                raise KGFLError(f"The signals differ in their samples: {sizes}. Resample them to one clock.")
            content.runs[label] = [np.column_stack(parts) for parts in zip(*columns, strict=True)]
            if not any(map(len, content.runs[label])):
                raise KGFLError("It has no rows.")
            content.names[label] = [
                column
                for name, runs in zip(asked, columns, strict=True)
                for column in ([name] if runs[0].ndim == 1 else arrays.column_names(name, runs[0].shape[1]))
            ]
    lengths = [len(run) for run in next(iter(content.runs.values()))]
    if request.dt is None:
        content.runs["t"] = _clock(table, request, path, lengths)
    if table.choice.run is not None:
        _split_by_run(content, table.columns[table.choice.run])
    return content


def _numbers(column: np.ndarray, name: str, request: Request) -> np.ndarray:
    if column.dtype.kind in "fiub":
        return column
    try:
        if column.dtype.kind not in "OU" or column.ndim > 1:
            raise KGFLError(f"It holds {column.dtype}, not real numbers.")
        mark = request.decimal or decimal_mark(column[:1000])
        return np.array([number(cell, mark) for cell in column])
    except KGFLError as error:
        raise KGFLError(f"Column {name!r}: {error}") from None


def _clock(table: Table, request: Request, path: Path, lengths: list[int]) -> list[np.ndarray]:
    """The time of each run in seconds."""
    k = table.choice.time
    runs = [] if k is None else table.columns[k]
    if k is None or (
        table.dt is not None and all(run.dtype.kind == "f" and np.isnan(run).all() for run in runs)
    ):
        if table.dt is None:
            raise KGFLError(
                "Give the column of time stamps with time=, or the sampling interval in seconds with dt=. "
                f"The columns are: {', '.join(repr(label) for label in table.labels[:60] if label)}."
            )
        return [positive("The stored interval", table.dt) * np.arange(length) for length in lengths]
    label = table.labels[k]
    if any(run.ndim > 1 for run in runs):
        raise KGFLError(f"The time {label!r} has shape {runs[0].shape}, but must be one column.")
    stamps = np.concatenate(runs)
    if stamps.dtype.kind in "mM" or (stamps.dtype.kind in "OU" and are_dates(stamps[:20])):
        seconds = times.date_seconds(stamps, label)
    else:
        stamps = _numbers(stamps, label, request).astype(float)
        unit = request.time_unit or times.written_unit(f"{label} {table.time_unit}")
        if unit is None:
            px4 = label.startswith("timestamp") and (
                "timestamp_sample" in table.labels or PX4_NAME.fullmatch(path.name)
            )
            unit, note = times.guess_unit(stamps, label, bool(px4))
            table.notes += [note] if note else []
        seconds = stamps * times.SECONDS[unit]
    runs = np.split(seconds, np.cumsum([len(run) for run in runs])[:-1])
    return runs * len(lengths) if len(runs) == 1 else runs


def _split_by_run(content: Content, marks: list[np.ndarray]) -> None:
    """A new run begins where the mark changes. An empty mark continues the run above it."""
    import pandas as pd

    for label, runs in content.runs.items():
        if [(len(run),) for run in runs] != [mark.shape for mark in marks]:
            raise KGFLError(f"The run column needs one value for each row of {label}.")
    pieces: dict[str, list[np.ndarray]] = {label: [] for label in content.runs}
    for i, mark in enumerate(marks):
        codes = pd.factorize(pd.Series(mark).mask(lambda cells: cells == "").ffill())[0]
        if (codes < 0).all():
            raise KGFLError("The run column is empty. Fill it, or leave out run=.")
        interleaved = np.count_nonzero(np.diff(codes)) > len(codes) / 2
        order = np.argsort(codes, kind="stable") if interleaved else slice(None)
        cuts = np.flatnonzero(np.diff(codes[order])) + 1
        for label, runs in content.runs.items():
            pieces[label] += np.split(runs[i][order], cuts)
    content.runs = pieces
