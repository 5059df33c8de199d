"""From files to trajectories. A file holds runs of all the signals, or one topic of a recording."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from kgfl_torch.data.signals import gather
from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.errors import KGFLError
from kgfl_torch.io.arrays import column_names
from kgfl_torch.io.formats import load
from kgfl_torch.io.labels import NoColumn, same_unit, unit_in
from kgfl_torch.io.request import Request
from kgfl_torch.io.topics import Topic, joined, topics_of

Units = dict[str, tuple[str, Path]]  # the unit of each signal, and the first file that gave it


@dataclass
class Content:
    """What one file holds of the signals."""

    path: Path
    labels: Sequence[str]
    topics: list[Topic] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def signals(self) -> tuple[str, ...]:
        return tuple(name for topic in self.topics for name in topic.signals)


def assemble(files: list[Path], request: Request, units: Units) -> Trajectories:
    """The runs of all files. Errors and notes say which file they are about."""
    contents = [_content(path, request, units, alone=len(files) == 1) for path in files]
    everything = f"{files[0]}{' and the files after it' * (len(files) > 1)}"
    whole = [content for content in contents if len(content.signals) == len(set(request.signals))]
    repairs = _file_notes((content.path, note) for content in contents for note in content.notes)
    notes = _file_notes((content.path, note) for content in contents for note in content.remarks)
    if whole:
        repairs += _strangers(contents, whole, request)
        recordings = [(str(content.path), content.topics) for content in whole]
    else:
        with _about(everything):
            recordings = [(everything, _topics_across(contents, request))]
        notes.append(
            f"Joined {sum(bool(c.topics) for c in contents)} files with different signals on their time."
        )
    runs: dict[str, list[np.ndarray]] = {}
    names: dict[str, list[str]] = {}
    for source, topics in recordings:
        with _about(source):
            own_runs, own_names = _by_role(joined(topics), request)
            if own_names != (names := names or own_names):
                raise KGFLError(f"It has the signals {own_names}, but {files[0].name} has {names}.")
        for label, parts in own_runs.items():
            runs.setdefault(label, []).extend(parts)
    with _about(everything):
        t = runs.pop("t", None)
        log = gather(runs, {label: names.get(label) for label in "xuyd"}, t, request.dt, "s")
        data = Trajectories._from_log(log, request.angles)
    source = f"{files[0].name}: " if len(files) == 1 else ""
    data.notes = (*repairs, *notes, *(source + note for note in data.notes))
    data.repairs = (*repairs, *(source + note for note in data.repairs))
    return data


@contextmanager
def _about(source: object) -> Iterator[None]:
    try:
        yield
    except KGFLError as error:
        raise KGFLError(f"{source}: {error}") from error.__cause__


def _content(path: Path, request: Request, units: Units, alone: bool) -> Content:
    request = request if alone else replace(request, among=path.name)
    with _about(path):
        try:
            table = load(path, request)
            topics = topics_of(table, request, path.name)
        except NoColumn as error:
            if alone or error.name not in request.signals:
                raise
            return Content(path, error.labels)
        for name, k in table.choice.signals.items() if table.choice.key is None else ():
            if unit := unit_in(table.labels[k]) or table.units.get(k, "").strip("-"):
                known, first = units.setdefault(name, (unit, path))
                if not same_unit(unit, known):
                    raise KGFLError(
                        f"{name!r} is in {unit} here, but in {known} in {first.name}. "
                        "Convert the files to one unit, or fit them apart."
                    )
    return Content(path, table.labels, topics, table.notes, table.remarks)


def _file_notes(notes: Iterable[tuple[Path, str]]) -> list[str]:
    """One sentence for each kind of note."""
    kinds: dict[str, list[str]] = {}
    for path, note in notes:
        kinds.setdefault(re.sub(r"[\d.]+", "", note), []).append(f"{path.name}: {note}")
    return [first + f" Likewise in {len(rest)} more file(s)." * bool(rest) for first, *rest in kinds.values()]


def _strangers(contents: list[Content], whole: list[Content], request: Request) -> list[str]:
    """Beside whole logs, a file that lacks signals is an error, unless it is of another kind and has none."""
    kinds = {content.path.suffix for content in whole}
    rest = [content for content in contents if set(content.signals) != set(request.signals)]
    for content in rest:
        if content.signals or content.path.suffix in kinds:
            lacking = next(name for name in request.signals if name not in content.signals)
            raise KGFLError(f"{content.path}: {NoColumn(lacking, content.labels)}")
    return (
        [f"Skipped {len(rest)} file(s) with none of the signals, first {rest[0].path.name}."] if rest else []
    )


def _topics_across(contents: list[Content], request: Request) -> list[Topic]:
    """The topics of files with different signals. Files with the same ones hold their runs, in order."""
    for name in request.signals:
        holders = [content for content in contents if name in content.signals]
        if not holders:
            raise NoColumn(
                name, list(dict.fromkeys(label for content in contents for label in content.labels))
            )
        for other in (content for content in holders if list(content.labels) != list(holders[0].labels)):
            raise KGFLError(
                f"{name!r} is in both {holders[0].path.name} and {other.path.name}. Put the end of the "
                f"file's name before it, as in '{other.path.stem}.{name}'."
            )
    topics: dict[tuple[str, ...], Topic] = {}
    for topic in (topic for content in contents for topic in content.topics):
        earlier = topics.setdefault(tuple(topic.signals), topic)
        if earlier is not topic:
            earlier.t = earlier.t and earlier.t + (topic.t or [])
            earlier.signals = {name: runs + topic.signals[name] for name, runs in earlier.signals.items()}
    return list(topics.values())


def _by_role(table: Topic, request: Request) -> tuple[dict[str, list[np.ndarray]], dict[str, list[str]]]:
    """The runs of x, y, u, d and t, as far as they were asked for, and the names of their columns."""
    runs, names = {} if table.t is None else {"t": table.t}, {}
    for label, asked in request.roles.items():
        columns = [table.signals[name] for name in asked]
        if len({tuple(map(len, column)) for column in columns}) > 1:
            sizes = ", ".join(f"{name!r} has {sum(map(len, table.signals[name]))}" for name in asked)
            raise KGFLError(
                f"The signals differ in their samples: {sizes}. Store a clock for each, such as "
                f"time_{asked[-1]}, and leave out time= and dt=."
            )
        if asked:
            runs[label] = [np.column_stack(parts) for parts in zip(*columns, strict=True)]
            names[label] = [
                column
                for name, (first, *_) in zip(asked, columns, strict=True)
                for column in ([name] if first.ndim == 1 else column_names(name, first.shape[1]))
            ]
    return runs, names
