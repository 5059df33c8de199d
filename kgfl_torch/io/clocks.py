"""Which column is each signal's clock, and what it reads in seconds."""

import re

import numpy as np

from kgfl_torch.data import times
from kgfl_torch.data.clock import GAP
from kgfl_torch.data.signals import positive
from kgfl_torch.data.stamps import EVENT_ROWS
from kgfl_torch.errors import KGFLError
from kgfl_torch.io.cells import MISSING, numbers, text
from kgfl_torch.io.labels import is_clock_of, listed, unit_in
from kgfl_torch.io.request import Request, Table

# As ulog2csv names the file of a topic.
PX4_NAME = re.compile(r".+_(vehicle|sensor|actuator|estimator)_\w+_\d\.csv.*")
TOPIC_NAME = re.compile(r".+_\w+_\d\.csv.*")
TIMERS = (2.0**16, 2.0**32)  # where a microcontroller's count of time starts again


def clock_columns(table: Table, request: Request) -> dict[str, int]:
    """The clock of each signal that has one.

    Several columns of time may stamp the same rows, as a device's and a host's do. They belong to tables
    that stand side by side if each is filled just as far as its signals are.
    """
    choice = table.choice
    columns = {k: np.concatenate(table.columns[k]) for k in choice.all} if choice.beside else {}
    clocks = [columns[k] for k in sorted(set(choice.beside.values()))]
    if not clocks or any(column.dtype.kind != "f" for column in clocks):
        return choice.clocks
    ends = {
        k: np.flatnonzero(~np.isnan(columns[k])).max(initial=0) for k in columns if columns[k].dtype != object
    }
    ragged = len({ends[k] for k in choice.beside.values()}) > 1 and all(
        ends[k] == ends[choice.signals[name]] for name, k in choice.beside.items()
    )
    if not ragged and _keep_pace(clocks):
        return choice.clocks or choice.beside
    pairs = ", ".join(f"{name!r} beside {table.labels[k]!r}" for name, k in choice.beside.items())
    if ragged and request.dt:
        raise KGFLError(f"The signals have their own clocks: {pairs}. Leave out dt=.")
    if ragged or not (choice.clocks or request.dt):
        return choice.beside
    table.notes.append(
        f"The rows were taken to share one clock, but their clocks disagree: {pairs}. If each signal has its "
        f"own, name that after it, as in 'time_{request.signals[-1]}', and leave out time= and dt=."
    )
    return choice.clocks


def _keep_pace(clocks: list[np.ndarray]) -> bool:
    """Whether these advance alike from row to row, be it in seconds, milliseconds or less."""
    steps = [np.diff(t[np.isfinite(t)]) for t in clocks]
    thousands = np.log10([step[step >= 0].mean() for step in steps]) / 3
    thousands -= thousands[0]
    return bool((np.abs(thousands - thousands.round()) < 0.01).all())


def rows_after_events(table: Table, dt: float) -> list[np.ndarray] | None:
    """The last row of each stamp, by run, if the stamps that dt overrides repeat and are otherwise dt apart.

    Those of a coarse clock repeat too, but then advance by more than dt.
    """
    if table.choice.stamps is None:
        return None
    runs = table.columns[table.choice.stamps]
    shapes = [run.shape for run in runs]
    if any(run.dtype.kind not in "fiu" for run in runs) or any(
        [run.shape[:1] for run in table.columns[k]] != shapes for k in table.choice.all
    ):
        return None
    advances = [np.diff(run.astype(float), append=np.nan) for run in runs]
    steps = np.concatenate(advances)
    ticks, repeats = steps[steps > 0], np.count_nonzero(steps == 0)
    if not EVENT_ROWS <= repeats < (EVENT_ROWS - 1) * len(ticks):
        return None
    tick = ticks[ticks <= GAP * np.median(ticks)].mean()
    # Had each row its own sample, the stamps would advance by more, to make up for those that repeat.
    slack = repeats / len(ticks) / 4
    if all(abs(tick * unit / dt - 1) > slack for unit in times.SECONDS.values()):
        return None
    table.remarks.append(f"Kept the last row where {table.labels[table.choice.stamps]!r} repeats its stamp.")
    return [np.flatnonzero(advance != 0) for advance in advances]


def clock_of(
    table: Table, k: int | None, request: Request, file: str, lengths: list[int]
) -> list[np.ndarray]:
    """The time of each run."""
    runs = [] if k is None else table.columns[k]
    blank = all(run.dtype.kind == "f" and np.isnan(run).all() for run in runs)
    if k is None or (blank and table.dt is not None):
        if table.dt is None:
            raise KGFLError(
                "Give the column of time stamps with time=, or the sampling interval in seconds with dt=. "
                + listed(table.labels)
            )
        return [positive("The stored interval", table.dt) * np.arange(length) for length in lengths]
    label = table.labels[k]
    if any(run.ndim > 1 for run in runs):
        raise KGFLError(f"The time {label!r} has shape {runs[0].shape}, but must be one column.")
    stamps = np.concatenate(runs)
    if times.are_times(stamps):
        if stamps.dtype.kind in "OU":
            stamps = np.array(
                [None if MISSING.fullmatch(text(cell)) else cell for cell in stamps], dtype=object
            )
        stamps = times.parse_times(stamps, label)
    else:
        stamps = times.without_rollovers(numbers(stamps, label, request.decimal).astype(float), TIMERS)
        stamps = stamps * _tick(stamps, table, k, request, file)
    runs = np.split(stamps, np.cumsum([len(run) for run in runs])[:-1])
    return runs * len(lengths) if len(runs) == 1 else runs


def _tick(stamps: np.ndarray, table: Table, k: int, request: Request, file: str) -> float:
    """The seconds in one unit of these stamps."""
    label = table.labels[k]
    # Beside time_u, the h in time_h is a signal's name, and no unit.
    named = {i for name, i in table.choice.clocks.items() if is_clock_of(name, table.labels[i])}
    written = f"[{unit_in(label)}]" if k in named and len(named) > 1 else label
    unit = request.time_unit or times.written_unit(f"{written} [{table.units.get(k, '')}]")
    if unit is None and table.dt is not None and np.mean(np.diff(stamps, prepend=stamps[0] - 1) == 1) > 0.9:
        return positive("The stored interval", table.dt)  # the column counts the samples
    if unit is None:
        one_topic = len(table.choice.signals) < len(request.signals) and TOPIC_NAME.fullmatch(file)
        px4 = "timestamp_sample" in table.labels or PX4_NAME.fullmatch(file) or one_topic
        unit, note = times.guess_unit(stamps, label, bool(px4) and label.startswith("timestamp"))
        table.notes += [note] if note else []
    return times.SECONDS[unit]
