"""From a file's columns to topics, which are signals that share a clock, and from topics to one table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kgfl_torch.data import times
from kgfl_torch.data.clock import GAP
from kgfl_torch.errors import KGFLError
from kgfl_torch.io.cells import numbers, text
from kgfl_torch.io.clocks import clock_columns, clock_of, rows_after_events
from kgfl_torch.io.labels import only
from kgfl_torch.io.request import Request, Table


@dataclass
class Topic:
    """The runs of each signal, and of their clock: in seconds, or as dates. None if the user gave dt."""

    signals: dict[str, list[np.ndarray]]
    t: list[np.ndarray] | None

    def taken(self, rows: Sequence[Sequence[np.ndarray]]) -> "Topic":
        """With each run replaced by these selections of its rows."""

        def take(runs: list[np.ndarray]) -> list[np.ndarray]:
            return [run[part] for run, parts in zip(runs, rows, strict=True) for part in parts]

        return Topic({name: take(runs) for name, runs in self.signals.items()}, self.t and take(self.t))

    def check_rows(self, lengths: Sequence[int], of: str) -> None:
        for name, runs in self.signals.items():
            if [len(run) for run in runs] != list(lengths):
                raise KGFLError(
                    f"{of} needs one value for each row of {name!r}, but has {sum(lengths)} for "
                    f"{sum(map(len, runs))}."
                )


def topics_of(table: Table, request: Request, file: str) -> list[Topic]:
    """The signals of one file, grouped by their clocks."""
    if request.dt and (rows := rows_after_events(table, request.dt)):
        table.columns = {
            k: [run[kept] for run, kept in zip(runs, rows, strict=True)] for k, runs in table.columns.items()
        }
    choice, clocks = table.choice, clock_columns(table, request)
    topics = []
    for k in dict.fromkeys(clocks.get(name) for name in choice.signals):
        signals = {name: table.columns[i] for name, i in choice.signals.items() if clocks.get(name) == k}
        lengths = [len(run) for run in next(iter(signals.values()))]
        if not any(lengths):
            raise KGFLError("It has no rows.")
        topics.append(Topic(signals, None if request.dt else clock_of(table, k, request, file, lengths)))
    if choice.run is not None or choice.key is not None:
        topics = [part for topic in topics for part in _sorted_out(topic, table, request)]
    mark = request.decimal or table.decimal
    for topic in topics:
        topic.signals = {
            name: [numbers(run, name, mark) for run in runs] for name, runs in topic.signals.items()
        }
    return topics


def joined(topics: Sequence[Topic]) -> Topic:
    """One table with a row for every stamp of any topic, and NaN where a signal has no entry."""
    if len(topics) == 1 or topics[0].t is None:
        t = topics[0].t and times.elapsed(topics[0].t)
        return Topic({name: runs for topic in topics for name, runs in topic.signals.items()}, t)
    dated = {t.dtype.kind == "M": next(iter(topic.signals)) for topic in topics for t in topic.t or ()}
    if len(dated) > 1:
        raise KGFLError(
            f"{dated[True]!r} is stamped with dates and {dated[False]!r} is not, so their clocks have no "
            "common origin. Write both as dates, or both as times from one start."
        )
    seconds = iter(times.elapsed([t for topic in topics for t in topic.t or ()]))
    topics = [_in_order(Topic(topic.signals, [next(seconds) for _ in topic.t or ()])) for topic in topics]
    if len({len(topic.t or ()) for topic in topics}) > 1:
        topics = [_in_one_run(topic) for topic in topics]
    signals: dict[str, list[np.ndarray]] = {name: [] for topic in topics for name in topic.signals}
    stamps = []
    for i, clocks in enumerate(zip(*(topic.t or () for topic in topics), strict=True)):
        # The imaginary part counts the rows that share a stamp, so that those pair up in their order.
        keys = [t + 1j * (np.arange(len(t)) - np.searchsorted(t, t)) for t in clocks]
        rows = np.unique(np.concatenate(keys))
        stamps.append(rows.real)
        for topic, own in zip(topics, keys, strict=True):
            for name, runs in topic.signals.items():
                signals[name].append(np.full((len(rows), *runs[i].shape[1:]), np.nan))
                signals[name][-1][np.searchsorted(rows, own)] = runs[i]
    return Topic(signals, stamps)


def _in_order(topic: Topic) -> Topic:
    """Without unstamped rows, split where time restarts, and sorted where messages overtook each other."""
    topic.check_rows([len(t) for t in topic.t or ()], "The clock")
    selections = []
    for t in topic.t or ():
        rows = np.flatnonzero(np.isfinite(t))
        steps = np.diff(t[rows])
        usual = np.median(np.abs(steps)) if len(steps) else 0
        parts = np.split(rows, np.flatnonzero(steps < -GAP * usual) + 1)
        selections.append([part[np.argsort(t[part], kind="stable")] for part in parts])
    return topic.taken(selections)


def _in_one_run(topic: Topic) -> Topic:
    """The runs end to end, as where a logger begins a new file at some size."""
    t = np.concatenate(topic.t or ())
    if (np.diff(t) < 0).any():
        raise KGFLError(
            f"{', '.join(map(repr, topic.signals))} come in {len(topic.t or ())} parts that overlap in time, "
            "and the other signals in another number. Read one recording at a time, and each signal from "
            "one file."
        )
    return Topic({name: [np.concatenate(runs)] for name, runs in topic.signals.items()}, [t])


def _sorted_out(topic: Topic, table: Table, request: Request) -> list[Topic]:
    """Split by the run column, and then by the column of names, where the table has them."""
    key, run = table.choice.key, table.choice.run
    keys = Topic({"names": table.columns[key]} if key is not None else {}, None)
    if run is not None:
        for part in topic, keys:
            part.check_rows([len(marks) for marks in table.columns[run]], "The run column")
        rows = [_rows_of_runs(marks) for marks in table.columns[run]]
        topic, keys = topic.taken(rows), keys.taken(rows)
    if key is None:
        return [topic]
    written = [np.array([text(cell) for cell in names]) for names in keys.signals["names"]]
    topic.check_rows([len(names) for names in written], "The column of names")
    labels = list(dict.fromkeys(np.concatenate(written).tolist()))
    found = {name: request.find(name, labels) for name in topic.signals}
    parts = []
    for name in [name for name in found if found[name] and request.among] or found:
        label = labels[only(found[name], name, labels)]
        parts.append(
            Topic({name: topic.signals[name]}, topic.t).taken([[names == label] for names in written])
        )
    return parts


def _rows_of_runs(marks: np.ndarray) -> list[np.ndarray]:
    """A new run begins where the mark changes. An empty mark continues the run above it."""
    import pandas as pd

    if marks.ndim > 1:
        raise KGFLError(f"The run column has shape {marks.shape}, but needs one value for each row.")
    codes = pd.factorize(pd.Series(marks).mask(lambda cells: cells == "").ffill())[0]
    if (codes < 0).all():
        raise KGFLError("The run column is empty. Fill it, or leave out run=.")
    interleaved = np.count_nonzero(np.diff(codes)) > len(codes) / 2
    order = np.argsort(codes, kind="stable") if interleaved else np.arange(len(codes))
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
