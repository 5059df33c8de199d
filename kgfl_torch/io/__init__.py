"""Logs in files: text tables, serial captures, workbooks, named arrays, and the topics of robots."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import overload

from kgfl_torch.data.keywords import checks_keywords
from kgfl_torch.data.trajectories import Angles, Names, Trajectories
from kgfl_torch.errors import KGFLWarning
from kgfl_torch.io.assemble import Units, assemble
from kgfl_torch.io.files import Paths, check_size, find_files
from kgfl_torch.io.request import Request

__all__ = ["read", "stream"]


@checks_keywords
def read(
    path: Paths,
    *,
    inputs: Names | None = None,
    states: Names | None = None,
    outputs: Names | None = None,
    disturbances: Names | None = None,
    time: str | None = None,
    dt: float | None = None,
    run: str | None = None,
    angles: Angles | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Trajectories:
    """Read a file, a list of files, a glob or a folder. Each file begins a new run.

    Files with different signals are joined on their time, and signals on different clocks are aligned.

    Args:
        inputs, states, outputs: the columns, which name the signals. Give inputs, and states or outputs.
        disturbances: columns that act on the plant and are measured, but cannot be set.
        time, dt: the column of time stamps, or the sampling interval in seconds. With neither, each signal's
            own clock is used: a column such as `time`, `time_ms` or `timestamp`, or a stored interval.
        run: a column whose value changes from run to run.
        angles: as for `Trajectories`.
        time_unit: s, ms, us, ns, min, h or d, when the file does not say.
        decimal: "." or ",", when the numbers do not show it.
        encoding: of a text file, when its names come out wrong.
        sheet: of a workbook, when several sheets have the columns.
    """
    request = Request(
        inputs, states, outputs, disturbances, time, dt, run, angles, time_unit, decimal, encoding, sheet
    )
    return _read(find_files(path), request, {})


@checks_keywords
def stream(
    path: Paths,
    *,
    inputs: Names | None = None,
    states: Names | None = None,
    outputs: Names | None = None,
    disturbances: Names | None = None,
    time: str | None = None,
    dt: float | None = None,
    run: str | None = None,
    angles: Angles | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Sequence[Trajectories]:
    """Like `read`, with one item a file. A file is read each time that it is asked for, and not kept."""
    request = Request(
        inputs, states, outputs, disturbances, time, dt, run, angles, time_unit, decimal, encoding, sheet
    )
    files = find_files(path)
    check_size(max(file.stat().st_size for file in files), "The largest file")
    return _Stream(files, request, {})


class _Stream(Sequence[Trajectories]):
    def __init__(self, files: list[Path], request: Request, units: Units) -> None:
        self._files, self._request, self._units = files, request, units

    def __len__(self) -> int:
        return len(self._files)

    @overload
    def __getitem__(self, index: int) -> Trajectories: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Trajectories]: ...
    def __getitem__(self, index: int | slice) -> Trajectories | Sequence[Trajectories]:
        if isinstance(index, slice):
            return _Stream(self._files[index], self._request, self._units)
        return _read([self._files[index]], self._request, self._units)

    def __repr__(self) -> str:
        return f"<stream of {len(self)} file(s)>"


def _read(files: list[Path], request: Request, units: Units) -> Trajectories:
    check_size(
        sum(file.stat().st_size for file in files), files[0].name if len(files) == 1 else "The set of files"
    )
    data = assemble(files, request, units)
    for note in data.notes:
        warnings.warn(note, KGFLWarning, stacklevel=4)
    return data
