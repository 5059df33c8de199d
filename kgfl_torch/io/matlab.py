"""MATLAB files, v7.3 included. Structs, struct arrays and cells become names such as `log.Y(2).Data`."""

import importlib.util
import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from kgfl_torch.errors import KGFLError, require
from kgfl_torch.io.arrays import Stored, table_of
from kgfl_torch.io.files import check_size
from kgfl_torch.io.labels import NoColumn, clock_rank
from kgfl_torch.io.request import Request, Table

CONTAINERS = ("struct", "cell")  # their names show only once they are loaded
OBJECTS = ("table", "timetable", "datetime", "duration")


def load(path: Path, request: Request) -> Table:
    """Read the numeric arrays, however deep they lie, and the tables and timetables."""
    from scipy.io import matlab

    with path.open("rb") as file:
        version = matlab.matfile_version(file)[0]
        if version == 2:
            with require("h5py", extra="formats").File(file, "r") as root:
                return _table(_hdf5_variables(root), "#subsystem#" in root, path, request)
        # One variable at a time, since SciPy cannot list a file that holds an object.
        parts = matlab.varmats_from_mat(file) if version else [("all", file)]
        variables = dict(item for _, part in parts for item in _variables(part))
        # The data of objects lies in a variable without a name.
        objects = any(name in ("", "None") for name, _ in parts)
        return _table(variables, objects, path, request)


def _table(variables: dict[str, Stored], objects: bool, path: Path, request: Request) -> Table:
    if objects and importlib.util.find_spec("matio"):
        variables |= _objects(path)
    try:
        return table_of(variables, request)
    except NoColumn:
        if objects:
            require("matio", extra="formats")
        if not variables:
            raise KGFLError(
                "It holds no numeric array. Save timeseries objects as timetables or arrays."
            ) from None
        raise


def _variables(file: IO[bytes]) -> Iterator[tuple[str, Stored]]:
    """Those of a file before v7.3. Sparse matrices and objects are passed over."""
    from scipy.io import matlab

    def value(name: str) -> Any:
        return matlab.loadmat(file, variable_names=[name], simplify_cells=True)[name]

    try:
        listing = matlab.whosmat(file)
    except TypeError:
        return
    for name, shape, kind in listing:
        if kind in CONTAINERS:
            yield from _stored(name, value(name))
        elif (kind in ("double", "single", "logical") or "int" in kind) and not name.startswith("_"):
            yield name, Stored(partial(lambda name: [np.asarray(value(name))], name), 8 * math.prod(shape))


def _hdf5_variables(root: Any) -> dict[str, Stored]:
    """Those of a v7.3 file."""
    variables: dict[str, Stored] = {}
    sizes: list[int] = []
    root.visititems(lambda name, node: sizes.append(getattr(node, "nbytes", 0) * ("/" in name)))
    check_size(sum(sizes), "Unpacked, it")
    for name, node in root.items():
        if getattr(node, "dtype", None) not in (None, "O") and _is_numeric(node):
            variables[name] = Stored(partial(lambda node: [_from_hdf5(node)], node), node.nbytes)
        elif not name.startswith("#"):
            variables.update(_stored(name, _from_hdf5(node)))
    return variables


def _is_numeric(dataset: Any) -> bool:
    special = "MATLAB_empty" in dataset.attrs or "MATLAB_object_decode" in dataset.attrs
    return not special and dataset.attrs.get("MATLAB_class") not in (b"char", "char")


def _objects(path: Path) -> dict[str, Stored]:
    """The columns of tables and timetables, and the arrays of dates and durations, also within structs."""
    matio = require("matio", extra="formats")
    variables: dict[str, Stored] = {}
    # An object that cannot be read must not cost the file its plain arrays.
    with warnings.catch_warnings(), suppress(Exception):
        warnings.simplefilter("ignore")  # about time zones and display formats
        names = [name for name, (_, kind) in matio.whosmat(path).items() if kind in OBJECTS + CONTAINERS]
        for name, value in matio.load_from_mat(path, variable_names=names).items() if names else ():
            variables.update(_stored(name, _from_matio(value)))
    return variables


def _from_matio(value: Any) -> Any:
    """Tables and structs as dicts, and struct arrays and cells as lists, as SciPy gives them."""
    if hasattr(value, "columns"):
        columns = {str(name): value[name].to_numpy() for name in value.columns}
        if value.index.dtype.kind not in "mM":
            return columns
        clock = value.index.name if clock_rank(value.index.name or "") is not None else "Time"
        return {clock: value.index.to_numpy(), value.index.name or clock: value.index.to_numpy(), **columns}
    if not isinstance(value, np.ndarray):
        return None
    if value.dtype.names:
        structs = [{name: _from_matio(item[name]) for name in value.dtype.names} for item in value.ravel()]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype == object:
        return [_from_matio(item) for item in value.ravel()]
    return value.item() if value.dtype.kind == "U" and value.size == 1 else value.squeeze()


def _stored(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
    return ((path, Stored.of(*runs)) for path, runs in _walk(name, value) if not name.startswith("_"))


def _from_hdf5(node: Any) -> Any:
    """Structs as dicts, and struct arrays and cells as lists, as SciPy gives them for older files."""
    if hasattr(node, "keys"):
        members = {name: member for name, member in node.items() if not name.startswith("#")}
        fields = {name: _from_hdf5(member) for name, member in members.items()}
        # A struct array is stored field by field, as references that have no class of their own.
        if members and all(
            getattr(m, "dtype", None) == "O" and "MATLAB_class" not in m.attrs for m in members.values()
        ):
            return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
        return None if "MATLAB_sparse" in node.attrs else fields
    if "MATLAB_empty" in node.attrs or "MATLAB_object_decode" in node.attrs:
        return None
    array = np.asarray(node[()])
    if array.dtype == object:
        return [_from_hdf5(node.file[reference]) for reference in array.ravel()]
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return "".join(map(chr, array.ravel()))
    return array.T.squeeze()


def _walk(name: str, value: Any) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Each numeric array under its path. Like items of a list are also offered together, as runs."""
    if hasattr(value, "_fieldnames"):
        value = {field: getattr(value, field) for field in value._fieldnames}
    if isinstance(value, dict):
        for field, item in value.items():
            yield from _walk(f"{name}.{field}", item)
    elif isinstance(value, list) or getattr(value, "dtype", None) == "O":
        items = list(value) if isinstance(value, list) else list(value.ravel())
        elements = [dict(_walk("", item)) for item in items]
        titles = [_title(item) for item in items]
        for path in elements[0] if elements and not any(titles) else ():
            if all(path in element and element[path][0].size > 1 for element in elements):
                yield name + path, [run for element in elements for run in element[path]]
        for number, (element, title) in enumerate(zip(elements, titles, strict=True), start=1):
            yield from ((f"{name}({number}){path}", runs) for path, runs in element.items())
            # A channel of dSPACE or Simulink carries its name beside its samples.
            samples = [runs for runs in element.values() if runs[0].size > 1]
            if title and titles.count(title) == 1 and len(samples) == 1:
                yield f"{name}.{title}", samples[0]
    elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "fiubmM":
        yield name, [np.asarray(value)]


def _title(item: Any) -> str:
    fields = item.items() if isinstance(item, dict) else ()
    return next(
        (text for key, text in fields if key.lower() in ("name", "label") and isinstance(text, str)), ""
    )
