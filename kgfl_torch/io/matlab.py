"""MATLAB files, v7.3 included. Structs, struct arrays and cells become names such as `log.Y(2).Data`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kgfl_torch.errors import KGFLError, require
from kgfl_torch.io.arrays import table_of
from kgfl_torch.io.files import check_size
from kgfl_torch.io.request import Request, Table


def load(path: Path, request: Request) -> Table:
    """Read the numeric arrays, however deep they lie."""
    from scipy.io import matlab

    with path.open("rb") as file:
        if matlab.matfile_version(file)[0] == 2:
            with require("h5py", extra="formats").File(file, "r") as root:
                sizes: list[int] = []
                root.visititems(lambda _, node: sizes.append(getattr(node, "nbytes", 0)))
                check_size(sum(sizes), "Unpacked, it")
                content = _from_hdf5(root)
        else:
            check_size(
                sum(8 * np.prod(shape, dtype=float) for _, shape, _ in matlab.whosmat(file)), "Unpacked, it"
            )
            content = matlab.loadmat(file, simplify_cells=True)
    variables = dict(item for name, value in content.items() if name[0] != "_" for item in _walk(name, value))
    if not variables:
        raise KGFLError("It holds no numeric array. Save tables and timeseries objects as plain arrays.")
    return table_of(variables, request)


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
    elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "fiub":
        yield name, [np.asarray(value)]


def _title(item: Any) -> str:
    fields = item.items() if isinstance(item, dict) else ()
    return next(
        (text for key, text in fields if key.lower() in ("name", "label") and isinstance(text, str)), ""
    )
