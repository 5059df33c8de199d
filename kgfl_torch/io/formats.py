"""Which reader a file needs. Its first bytes tell that more surely than its suffix does."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Callable
from io import BufferedIOBase
from pathlib import Path

from kgfl_torch.errors import KGFLError
from kgfl_torch.io import arrays, matlab, robots, sheets, text
from kgfl_torch.io.files import check_size
from kgfl_torch.io.request import Request, Table

PACKERS: dict[bytes, Callable[[Path], BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.GzipFile,
    rb"BZh\d1AY": bz2.BZ2File,
    rb"\xfd7zXZ": lzma.LZMAFile,
}


def load(path: Path, request: Request) -> Table:
    """The chosen columns of a file in any format, compressed or not."""
    try:
        unpack = next((unpack for mark, unpack in PACKERS.items() if re.match(mark, _start(path))), None)
        if unpack is None:
            return _load_unpacked(path, request)
        with tempfile.TemporaryDirectory() as folder:
            plain = Path(folder, path.stem)
            with unpack(path) as source, plain.open("wb") as target:
                while block := source.read(1 << 24):
                    check_size(target.tell() + len(block), "Unpacked, its beginning")
                    target.write(block)
            return _load_unpacked(plain, request)
    except KGFLError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise KGFLError(
            f"It cannot be read ({type(error).__name__}: {error}). Check that it is whole, or save it again."
        ) from error


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)


def _load_unpacked(path: Path, request: Request) -> Table:
    readers = {
        b"PK\x03\x04": _load_archive,
        b"PAR1": arrays.load_parquet,
        b"\x89HDF": arrays.load_hdf5,
        b"ULog\x01": robots.load_ulog,
        b"#ROSBAG": robots.load_bag,
        b"SQLite format 3": robots.load_bag,
        b"\x89MCAP": robots.load_mcap,
    }
    start = _start(path)
    other = matlab.load if start and path.suffix.lower() == ".mat" else text.load
    return next((reader for mark, reader in readers.items() if start.startswith(mark)), other)(path, request)


def _load_archive(path: Path, request: Request) -> Table:
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" in archive.namelist():
            check_size(sum(member.file_size for member in archive.infolist()), "Unpacked, it")
            return sheets.load(path, request)
        if any(name.endswith(".npy") for name in archive.namelist()):
            return arrays.load_npz(archive, request)
    raise KGFLError("This archive is no .xlsx or .npz file. Unpack it, or save it as one.")
