"""Files of named arrays: Parquet, NumPy's .npz, and the part that MATLAB files share with it."""

from pathlib import Path

import numpy as np

from kgfl_torch.errors import KGFLError, require
from kgfl_torch.io.files import check_size
from kgfl_torch.io.request import Request, Table, matches

MAX_WIDTH = 32  # a wider array is surely not one signal a column
Variables = dict[str, list[np.ndarray]]


def load_parquet(path: Path, request: Request) -> Table:
    """Read only the columns asked for."""
    parquet = require("pyarrow.parquet", extra="formats")
    with path.open("rb") as file:
        source = parquet.ParquetFile(file)
        labels = source.schema_arrow.names
        choice = request.choose(labels)
        check_size(8 * source.metadata.num_rows * len(choice.all), "Unpacked, it")
        content = source.read(columns=[labels[k] for k in choice.all])
    return Table(labels, choice, {k: [content[labels[k]].to_numpy()] for k in choice.all})


def load_npz(path: Path, request: Request) -> Table:
    """Read the arrays, and the fields of structured ones. Pickled objects are never loaded."""
    variables: Variables = {}
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                array = np.asarray(archive[name])
            except ValueError as error:
                if any(matches(asked, [name]) for asked in request.names):
                    raise KGFLError(
                        f"{name!r} is not a plain array ({error}). Save runs of unequal length end to end, "
                        "with an array of run numbers, and name that with run=."
                    ) from error
                continue
            fields = {f"{name}.{field}": [array[field]] for field in array.dtype.names or ()}
            variables |= fields or {name: [array]}
    return table_of(variables, request)


def table_of(variables: Variables, request: Request) -> Table:
    """Choose among variables, each a list of runs. A matrix `x` also offers its columns `x1`, `x2`, ..."""
    stacks = {runs[0].shape[:2] for runs in variables.values() if runs[0].ndim == 3}
    signals = {name: _upright(runs, stacks) for name, runs in variables.items() if runs[0].size > 1}
    signals = {name: runs for name, runs in signals.items() if all(run.ndim <= 2 for run in runs)}
    for name, runs in list(signals.items()):
        if runs[0].ndim == 2 and runs[0].shape[1] <= MAX_WIDTH and len({run.shape[1:] for run in runs}) == 1:
            for i, label in enumerate(column_names(name, runs[0].shape[1])):
                signals.setdefault(label, [run[:, i] for run in runs])
    labels = list(signals)
    choice = request.choose(labels)
    for name in (labels[k] for k in choice.all):
        if max(run.shape[1:] for run in signals[name]) > (MAX_WIDTH,):
            raise KGFLError(
                f"{name!r} has shape {variables[name][0].shape}, which is too wide for a column a signal. "
                "Store several runs as (runs, samples, width)."
            )
    table = Table(labels, choice, {k: signals[labels[k]] for k in choice.all})
    scalars = [name for name, runs in variables.items() if len(runs) == runs[0].size == 1]
    for i in (matches("dt", scalars) or matches("Ts", scalars))[:1]:
        table.dt = variables[scalars[i]][0].item()
    return table


def column_names(name: str, width: int) -> list[str]:
    """x1, x2, ... for a matrix x."""
    return [f"{name}{'_' * name[-1].isdigit()}{i + 1}" for i in range(width)]


def _upright(runs: list[np.ndarray], stacks: set[tuple[int, ...]]) -> list[np.ndarray]:
    """Runs with time down the rows. Time is the longer axis, but for the (runs, samples) of a 3-D array."""
    first = runs[0]
    stacked = first.ndim == 2 and any(
        len(first) == count and abs(first.shape[1] - n) <= 1 for count, n in stacks
    )
    if len(runs) == 1 and (first.ndim == 3 or stacked):
        runs = list(first)
    elif all(run.ndim == 2 for run in runs) and sum(run.shape[1] - len(run) for run in runs) > 0:
        runs = [run.T for run in runs]
    return [run[:, 0] if run.shape[1:] == (1,) else np.atleast_1d(run) for run in runs]
