"""Which files a path stands for, and how large they may be."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from kgfl_torch.errors import KGFLError

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
TABLES = (".csv", ".tsv", ".txt", ".dat", ".lvm", ".jsonl", ".ndjson", ".xlsx", ".parquet")
SUFFIXES = (*TABLES, ".npz", ".mat", ".h5", ".hdf5", ".ulg", ".bag", ".db3", ".mcap")
PACKED = re.compile(r"\.(gz|bz2|xz)$")
MAX_BYTES = 4 << 30


def find_files(path: Paths) -> list[Path]:
    """The files of a path, a glob or a folder, or of a list of them. run2 comes before run10."""
    entries = list(path) if isinstance(path, Iterable) and not isinstance(path, str | bytes) else [path]
    if not entries or not all(isinstance(entry, str | os.PathLike) and entry != "" for entry in entries):
        raise KGFLError(f"Give a file, a glob, a folder or a list of them, not {path!r:.80}.")
    try:
        # Path.expanduser raises for a name such as ~run1.csv.
        paths = (Path(os.path.expanduser(entry)) for entry in entries)  # noqa: PTH111
        return [file for path in paths for file in _expand(path)]
    except OSError as error:
        raise KGFLError(f"Cannot look for {path!r:.200}: {error.strerror}.") from error


def check_size(size: int, what: str) -> None:
    """Refuse data beyond the limit, before anything is allocated for it."""
    if size > MAX_BYTES:
        raise KGFLError(
            f"{what} takes {size / 2**30:.1f} GiB, and the limit is {MAX_BYTES / 2**30:g} GiB. "
            "Keep the log in smaller files, and fit stream(folder, ...), which reads one at a time."
        )


def _expand(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    if path.is_dir():
        found = [file for file in path.iterdir() if PACKED.sub("", file.name.lower()).endswith(SUFFIXES)]
        problem = f"The folder {path} holds no log. The suffixes looked for are {', '.join(SUFFIXES)}."
    else:
        # A folder that exists is meant as written, even with brackets in its name.
        root = next((parent for parent in path.parents if parent.is_dir()), Path())
        pattern = str(path.relative_to(root))
        found = [root / name for name in glob.glob(pattern, root_dir=root, recursive=True)]  # noqa: PTH207
        problem = f"There is no file {path}. Check the name; relative paths start from {Path.cwd()}."
    # Hidden files, and the lock files of open workbooks, are no logs.
    files = [file for file in found if file.is_file() and not file.name.startswith((".", "~$"))]
    if not files:
        raise KGFLError(problem)
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file)))
