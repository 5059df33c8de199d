"""Files of named arrays: Parquet, NumPy's .npz and HDF5, and the part that other formats share with them."""

import math
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kgfl_torch.data.times import elapsed
from kgfl_torch.errors import KGFLError, require
from kgfl_torch.io.files import check_size
from kgfl_torch.io.labels import first_of
from kgfl_torch.io.request import INTERVALS, Request, Table

MAX_WIDTH = 32  # a wider array is surely not one signal a column


@dataclass(frozen=True)
class Stored:
    """A variable, which is loaded only if it is needed, as a list of runs. Loading takes `size` bytes."""

    load: Callable[[], list[np.ndarray]]
    size: int = 0

    @classmethod
    def of(cls, *runs: np.ndarray) -> "Stored":
        """One that is in memory already."""
        return cls(lambda: list(runs))


def load_parquet(path: Path, request: Request) -> Table:
    """Read only the columns asked for."""
    parquet = require("pyarrow.parquet", extra="formats")
    with path.open("rb") as file:
        source = parquet.ParquetFile(file)
        labels = source.schema_arrow.names
        kinds = [str(kind) for kind in source.schema_arrow.types]
        choice = request.choose(
            labels, [k for k, kind in enumerate(kinds) if kind.startswith(("timestamp", "duration"))]
        )
        check_size(8 * source.metadata.num_rows * len(choice.all), "Unpacked, it")
        content = source.read(columns=[labels[k] for k in choice.all])
    return Table(labels, choice, {k: [content[labels[k]].to_numpy()] for k in choice.all})


def load_npz(archive: zipfile.ZipFile, request: Request) -> Table:
    """Read the arrays, and the fields of structured ones. Pickled objects are never loaded."""

    def load(member: str, field: str | None) -> list[np.ndarray]:
        with archive.open(member) as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
        return [array if field is None else array[field].copy()]

    variables: dict[str, Stored] = {}
    for member in (member for member in archive.namelist() if member.endswith(".npy")):
        name = member.removesuffix(".npy")
        with archive.open(member) as file:
            old = np.lib.format.read_magic(file) == (1, 0)
            shape, _, dtype = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )(file)
        if not dtype.hasobject:
            variables |= _fields(name, shape, dtype, partial(load, member))
        elif request.asks_for(name):
            raise KGFLError(
                f"{name!r} is not a plain array, but pickled objects. Save runs of unequal length end to "
                "end, with an array of run numbers, and name that with run=."
            )
    return table_of(variables, request)


def load_hdf5(path: Path, request: Request) -> Table:
    """Read the datasets, and the fields of compound ones. An attribute may give the interval or a unit."""
    h5py = require("h5py", extra="formats")
    variables: dict[str, Stored] = {}
    units: dict[str, str] = {}

    def load(dataset: Any, field: str | None) -> list[np.ndarray]:
        array = np.asarray(dataset[()] if field is None else dataset[field])
        return [np.char.decode(array.astype(bytes)) if h5py.check_string_dtype(array.dtype) else array]

    def visit(path: str, node: Any) -> None:
        name = path.replace("/", ".")
        # The samples of an external or virtual dataset lie in other files, which nobody asked to read.
        if (
            isinstance(node, h5py.Dataset)
            and node.shape is not None
            and not (node.external or node.is_virtual)
        ):
            variables.update(_fields(name, node.shape, node.dtype, partial(load, node)))
        for key in node.attrs:
            if key in INTERVALS:
                variables[f"{name}.{key}".lstrip(".")] = Stored.of(np.asarray(node.attrs[key]))
            elif key.lower() in ("unit", "units"):
                units[name] = " ".join(np.ravel(node.attrs[key]).astype(str))

    with h5py.File(path, "r") as root:
        visit("", root)
        root.visititems(visit)
        table = table_of(variables, request)
    table.units = {k: units[table.labels[k]] for k in table.choice.all if table.labels[k] in units}
    return table


def _fields(
    name: str, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[str | None], list[np.ndarray]]
) -> dict[str, Stored]:
    """An array as one variable, or as one for each of its fields."""
    size = math.prod(shape) * dtype.itemsize
    if dtype.names is None:
        return {name: Stored(partial(load, None), size)}
    return {f"{name}.{field}": Stored(partial(load, field), size) for field in dtype.names}


def table_of(stored: dict[str, Stored], request: Request) -> Table:
    """Choose among variables. A matrix `x` also offers its columns `x1`, `x2`, ..."""
    needed = [name for name in stored if request.may_need(name)]
    check_size(sum(stored[name].size for name in needed), "Unpacked, it")
    variables = {name: stored[name].load() for name in needed}
    stacks = {runs[0].shape[:2] for runs in variables.values() if runs[0].ndim == 3}
    signals = {name: _upright(runs, stacks) for name, runs in variables.items() if runs[0].size > 1}
    signals = {name: runs for name, runs in signals.items() if all(run.ndim <= 2 for run in runs)}
    for name, runs in list(signals.items()):
        if runs[0].ndim == 2 and runs[0].shape[1] <= MAX_WIDTH and len({run.shape[1:] for run in runs}) == 1:
            for i, label in enumerate(column_names(name, runs[0].shape[1])):
                signals.setdefault(label, [run[:, i] for run in runs])
    labels = [*signals, *(name for name in stored if name not in variables and name not in signals)]
    choice = request.choose(labels)
    for name in (labels[k] for k in choice.all if k != choice.stamps):
        if max(run.shape[1:] for run in signals[name]) > (MAX_WIDTH,):
            raise KGFLError(
                f"{name!r} has shape {signals[name][0].shape}, which is too wide for a column a signal. "
                "Store several runs as (runs, samples, width)."
            )
    table = Table(labels, choice, {k: signals[labels[k]] for k in choice.all})
    scalars = [name for name, runs in variables.items() if len(runs) == runs[0].size == 1]
    if (interval := first_of(INTERVALS, scalars)) is not None:
        table.dt = elapsed(variables[scalars[interval]])[0].item()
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
