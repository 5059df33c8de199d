"""Arrays, tensors, lists of runs and pandas objects, brought to one flat layout."""

import datetime
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kgfl_torch.data import clock, times
from kgfl_torch.data.breaks import RawLog
from kgfl_torch.data.runs import Runs, chunks
from kgfl_torch.errors import KGFLError

SHAPES = "(samples,), (samples, width), (runs, samples, width) or a list of runs"
NAME_OPTIONS = {"x": "state_names", "u": "input_names", "y": "output_names", "d": "disturbance_names"}


@dataclass
class Signal:
    """All runs end to end: `values` is (sum of lengths, width). `names` are those of pandas columns."""

    values: np.ndarray
    lengths: np.ndarray
    names: tuple[str, ...] = ()


def gather(
    given: dict[str, Any], names: dict[str, Any], t: Any, dt: Any = None, time_unit: str | None = None
) -> RawLog:
    """The log of the user's x, y, u and d, with its clock in seconds."""
    given = {label: value for label, value in given.items() if value is not None}
    leader = next(iter(given))
    count = len(given[leader]) if _holds_runs(given[leader], given["u"]) else None
    signals = {label: _flatten(label, value, count) for label, value in given.items()}
    lengths = signals[leader].lengths
    if names[leader] is None and not signals[leader].names:
        _check_upright(leader, signals[leader], signals["u"])
    values = {label: _align(label, signal, leader, lengths) for label, signal in signals.items()}
    labels = {label: _names(label, names[label], signals.get(label)) for label in NAME_OPTIONS}
    if "d" in values:  # it drives the plant as an input does, and is mended as one
        values["u"], labels["u"] = np.hstack([values["u"], values.pop("d")]), labels["u"] + labels["d"]
    check_distinct(labels, values)
    if t is None:
        return RawLog(values, labels, None, lengths, positive("dt", dt))
    stamps, doubt = _seconds(t, count, time_unit)
    step = None
    if len(lengths) > 1 and len(stamps.lengths) == 1 and (lengths == stamps.lengths).all():
        shared = stamps.values[:, 0].astype(float)
        if len(shared) > 1 and np.isfinite(shared).all():
            step = clock.steady_step(shared, Runs.tiling(stamps.lengths))
        if not step:
            stamps = Signal(np.tile(stamps.values, (len(lengths), 1)), lengths)
    log = RawLog(values, labels, None if step else _align("t", stamps, leader, lengths)[:, 0], lengths, step)
    if doubt:
        log.notes[doubt] = True
    return log


def _seconds(t: Any, count: int | None, unit: str | None) -> tuple[Signal, str | None]:
    """The stamps in seconds, and a note if their unit is in doubt."""
    stamps = _flatten("t", t, count)
    if stamps.values.shape[1] != 1:
        raise KGFLError(
            f"t has shape {stamps.values.shape}. Give (samples,), (runs, samples) or a list of runs."
        )
    first = t[0] if _is_list(t) else t
    if not hasattr(first, "detach") and times.are_times(np.asarray(first)):
        return stamps, None
    unit, doubt = (
        (times.known_unit(unit), None) if unit else times.array_unit(stamps.values[:, 0], *stamps.names)
    )
    return (stamps if unit == "s" else Signal(stamps.values * times.SECONDS[unit], stamps.lengths)), doubt


def positive(option: str, value: Any) -> float:
    """One finite number above zero."""
    value = value.item() if getattr(value, "shape", None) in ((), (1,)) and not _is_time(value) else value
    value = np.timedelta64(value) / np.timedelta64(1, "s") if _is_time(value) else value
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < np.inf:
        raise KGFLError(f"{option} must be one positive number, but it is {value!r:.60}.")
    return float(value)


def as_names(option: str, given: Any) -> tuple[str, ...]:
    """One name or several, as a tuple."""
    names = tuple(given) if np.iterable(given) and not isinstance(given, str) else (given,)
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise KGFLError(f"{option} must be a name or a list of names, but it is {given!r:.80}.")
    return tuple(str(name) for name in names)


def check_distinct(names: dict[str, tuple[str, ...]], values: dict[str, np.ndarray]) -> None:
    """Refuse a name that stands for two signals. An output may be a state, under the same name."""
    outputs = list(names["y"])
    for name in set(outputs) & set(names["x"]):
        x, y = values["x"][:, names["x"].index(name)], values["y"][:, names["y"].index(name)]
        if all(np.array_equal(x[a:b], y[a:b], equal_nan=True) for a, b in chunks(len(x))):
            outputs.remove(name)
    name, uses = Counter([*names["x"], *names["u"], *outputs]).most_common(1)[0]
    if uses > 1:
        raise KGFLError(f"{name!r} is named as {uses} different signals. Give each signal its own name.")


def _is_time(value: Any) -> bool:
    return isinstance(value, datetime.timedelta | np.timedelta64)


def _array(label: str, value: Any) -> np.ndarray:
    """One array of real numbers, with NaN for what is missing or masked. Dates become seconds."""
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        value = (value.float() if value.is_floating_point() and value.itemsize < 4 else value).numpy()
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
        dated = array.dtype.kind in "mMOU" and label.split()[-1] == "t" and times.are_times(array)
        if array.dtype == object and not dated:
            array = (value.to_numpy(na_value=np.nan) if hasattr(value, "to_numpy") else array).astype(float)
    except (TypeError, ValueError, RuntimeError) as error:
        raise KGFLError(f"{label} is not an array of numbers ({error}). Give {SHAPES}.") from error
    if dated:
        return times.elapsed([times.parse_times(array.ravel(), label)])[0].reshape(array.shape)
    if array.dtype.kind not in "fiub":
        raise KGFLError(f"{label} must hold real numbers, but it holds {array.dtype}. Convert it first.")
    return array


def _is_list(value: Any) -> bool:
    """Whether this is a list, or a ragged array, whose items are arrays rather than numbers."""
    ragged = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    return (ragged or isinstance(value, list | tuple)) and len(value) > 0 and _depth(value[0]) > 0


def _depth(value: Any) -> int:
    if _is_list(value):
        return 1 + _depth(value[0])
    return 1 if isinstance(value, list | tuple) else getattr(value, "ndim", 0)


def _holds_runs(value: Any, u: Any) -> bool:
    """Whether the first axis of the leading signal counts runs.

    Equally long vectors in a list may be rows too. They are runs if the input pairs up with them.
    """
    if _depth(value) != 2 or not _is_list(value):
        return _depth(value) > 2
    sizes = {len(item) if _depth(item) else 0 for item in value}
    if len(sizes) > 1 or len(value) == 1:
        return True
    paired = _depth(u) > 1 and not hasattr(u, "columns") and len(u) == len(value)
    return paired and len(value[0]) > 2 and len(value[0]) - len(u[0]) in (0, 1)


def _flatten(label: str, value: Any, count: int | None) -> Signal:
    """Lay a signal out flat. `count` is the number of runs, if the leading signal has an axis for them."""
    if _is_list(value) and (count or _depth(value) > 2):
        return _join(label, value)
    tensors = isinstance(value, list | tuple) and len(value) > 0 and hasattr(value[0], "detach")
    array = _array(label, [_array(label, row) for row in value] if tensors else value)
    if array.ndim not in (1, 2, 3) or array.size == 0:
        raise KGFLError(f"{label} has shape {array.shape}. Give {SHAPES}.")
    if array.ndim == 3 or (array.ndim == 2 and len(array) == count):
        runs, samples = array.shape[:2]
        return Signal(array.reshape(runs * samples, -1), np.full(runs, samples))
    return Signal(array.reshape(len(array), -1), np.array([len(array)]), _labels(value))


def _join(label: str, runs: Sequence[Any]) -> Signal:
    names = _labels(runs[0])
    arrays = []
    for number, run in enumerate(runs, start=1):
        theirs = names and _labels(run)
        if theirs and theirs != names and run.ndim == 2:
            if set(theirs) != set(names):
                raise KGFLError(
                    f"Run {number} of {label} has the columns {list(theirs)}, but run 1 has {list(names)}. "
                    "Give every run the same columns."
                )
            run = run[list(names)]
        array = _array(f"Run {number} of {label}", run)
        if array.ndim not in (1, 2):
            raise KGFLError(
                f"Run {number} of {label} has shape {array.shape}. Give (samples,) or (samples, width)."
            )
        arrays.append(array[:, None] if array.ndim == 1 else array)
        if arrays[-1].shape[1] != arrays[0].shape[1]:
            raise KGFLError(
                f"Run {number} of {label} has shape {array.shape}, but run 1 has {arrays[0].shape}. "
                "Runs need the same width, with time down the rows: transpose them if it runs across."
            )
    values = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
    if values.size == 0:
        raise KGFLError(f"The runs of {label} are all empty. Give {SHAPES}.")
    return Signal(values, np.array([len(array) for array in arrays]), names)


def _labels(value: Any) -> tuple[str, ...]:
    labels: list[Any] = list(value.columns) if hasattr(value, "columns") else [getattr(value, "name", None)]
    return tuple(labels) if all(isinstance(label, str) for label in labels) else ()


def _check_upright(label: str, signal: Signal, u: Signal) -> None:
    rows, width = signal.lengths.max(), signal.values.shape[1]
    like_u = width - u.values.shape[1] in (0, 1)
    if (width > rows and (width > min(16, len(signal.values)) or (like_u and width > 4))) or (
        like_u and width > 8
    ):
        raise KGFLError(
            f"{label} has {rows} sample(s) of {width} signals, so it looks transposed. Time runs down the "
            f"rows: give {SHAPES}. If it really has {width} signals, name them with {NAME_OPTIONS[label]}."
        )


def _align(label: str, signal: Signal, leader: str, lengths: np.ndarray) -> np.ndarray:
    """The values in float64, with one row for each of the leader's. A short input repeats its last row."""
    if len(signal.lengths) != len(lengths):
        raise KGFLError(
            f"{leader} has {len(lengths)} run(s) but {label} has {len(signal.lengths)}. "
            f"Give both the same runs, as {SHAPES}."
        )
    short = lengths - signal.lengths
    for run in np.flatnonzero((short < 0) | (short > (label in "ud")))[:1]:
        where = f" in run {run + 1}" if len(lengths) > 1 else ""
        raise KGFLError(
            f"{leader} has {lengths[run]} rows{where} but {label} has {signal.lengths[run]}: "
            f"it needs as many{', or one fewer' if label in 'ud' else ''}. "
            "Time runs down the rows, so transpose an array in which it runs across."
        )
    if not short.any():
        return np.ascontiguousarray(signal.values, dtype=float)
    padded = np.empty((lengths.sum(), signal.values.shape[1]))
    ends = np.cumsum(lengths)[short > 0] - 1
    for a, b in chunks(len(padded)):
        low, high = np.searchsorted(ends, [a, b])
        present = np.ones(b - a, bool)
        present[ends[low:high] - a] = False
        for column, source in zip(padded[a:b].T, signal.values[a - low : b - high].T, strict=True):
            column[present] = source
    padded[ends] = np.where(signal.lengths[short > 0, None] > 0, padded[ends - 1], 0)
    return padded


def _names(label: str, given: Any, signal: Signal | None) -> tuple[str, ...]:
    """The names given, or else those of the pandas columns, or else x1, x2, ..."""
    width = 0 if signal is None else signal.values.shape[1]
    if given is None:
        return signal.names if signal and signal.names else tuple(f"{label}{i + 1}" for i in range(width))
    names = as_names(NAME_OPTIONS[label], given)
    if len(names) != width:
        raise KGFLError(
            f"{NAME_OPTIONS[label]} has {len(names)} name(s) but {label} has {width} column(s). "
            "Give one name a column, with time down the rows."
        )
    return names
