"""Arrays, tensors, lists of runs and pandas objects, brought to one flat layout."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kgfl_torch.errors import KGFLError

SHAPES = "(samples,), (samples, width), (runs, samples, width) or a list of runs"


@dataclass
class Signal:
    """All runs end to end: `values` is (sum of lengths, width), in the caller's number type."""

    values: np.ndarray
    lengths: np.ndarray
    names: tuple[str, ...] | None


def to_array(label: str, value: Any) -> np.ndarray:
    """One array of real numbers, with NaN for whatever is missing or masked."""
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        value = (value.float() if value.is_floating_point() and value.itemsize < 4 else value).numpy()
    if isinstance(value, np.ma.MaskedArray):
        value = value.astype(float).filled(np.nan)
    try:
        array = np.asarray(value)
        if array.dtype == object and hasattr(value, "to_numpy"):
            array = value.to_numpy(dtype=float, na_value=np.nan)
        elif array.dtype == object:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise KGFLError(f"{label} is not an array of numbers ({error}). Give {SHAPES}.") from error
    if array.dtype.kind not in "fiub":
        raise KGFLError(f"{label} must hold real numbers, but it holds {array.dtype}. Convert it first.")
    return array


def is_list(value: Any) -> bool:
    """Whether `value` is a list of arrays, or a ragged object array, rather than of numbers."""
    ragged = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    if not (ragged or isinstance(value, list | tuple)) or len(value) == 0:
        return False
    return isinstance(value[0], list | tuple) or getattr(value[0], "ndim", 0) > 0


def holds_runs(value: Any, u: Any) -> bool:
    """Whether the first axis of the leading signal counts runs.

    A list of equally long vectors may be a list of rows too. It is one of runs if the input pairs up with it.
    """
    if not is_list(value):
        return getattr(value, "ndim", 0) == 3
    first = value[0]
    if is_list(first) or getattr(first, "ndim", 1) > 1:
        return True
    if any(np.size(run) != np.size(first) for run in value if not hasattr(run, "detach")):
        return True
    if len({len(run) for run in value if getattr(run, "ndim", 0)}) > 1:
        return True
    paired = (is_list(u) or getattr(u, "ndim", 0) == 3) and len(u) == len(value)
    return paired and len(first) > 2 and len(first) - len(u[0]) in (0, 1)


def flatten(label: str, value: Any, lengths: np.ndarray | None, runs: bool) -> Signal:
    """Lay a signal out flat. `lengths` are those of the leading signal's runs, once known."""
    if is_list(value) and (runs or is_list(value[0]) or getattr(value[0], "ndim", 1) > 1):
        return _join(label, value)
    array = to_array(label, [to_array(label, row) for row in value] if is_list(value) else value)
    if array.ndim not in (1, 2, 3) or array.size == 0:
        raise KGFLError(f"{label} has shape {array.shape}. Give {SHAPES}.")
    scalar_runs = runs and lengths is not None and array.ndim == 2 and len(array) == len(lengths)
    if array.ndim == 3 or scalar_runs:
        count, samples = array.shape[:2]
        return Signal(array.reshape(count * samples, -1), np.full(count, samples), None)
    return Signal(array.reshape(len(array), -1), np.array([len(array)]), _labels(value))


def _join(label: str, runs: Sequence[Any]) -> Signal:
    names = _labels(runs[0])
    arrays = []
    for number, run in enumerate(runs, start=1):
        theirs = _labels(run)
        if names and theirs and theirs != names and run.ndim == 2:
            if set(theirs) != set(names):
                raise KGFLError(
                    f"Run {number} of {label} has the columns {list(theirs)}, but run 1 has {list(names)}. "
                    "Give every run the same columns."
                )
            run = run[list(names)]
        array = to_array(f"Run {number} of {label}", run)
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


def _labels(value: Any) -> tuple[str, ...] | None:
    labels = list(value.columns) if hasattr(value, "columns") else [getattr(value, "name", None)]
    return tuple(labels) if all(isinstance(label, str) for label in labels) else None


def align(label: str, signal: Signal, leader: str, lengths: np.ndarray) -> np.ndarray:
    """The signal's values with one row for each of the leader's. A short input repeats its last row."""
    if len(signal.lengths) != len(lengths):
        raise KGFLError(
            f"{leader} has {len(lengths)} run(s) but {label} has {len(signal.lengths)}. "
            f"Give both the same runs, as {SHAPES}."
        )
    missing = lengths - signal.lengths
    if not missing.any():
        return signal.values
    wrong = np.flatnonzero((missing < 0) | (missing > (label == "u")))
    if len(wrong):
        run = wrong[0]
        where = f" in run {run + 1}" if len(lengths) > 1 else ""
        remedy = "as many, or one fewer" if label == "u" else "as many"
        raise KGFLError(
            f"{leader} has {lengths[run]} rows{where} but {label} has {signal.lengths[run]}: it needs {remedy}. "
            "Time runs down the rows, so transpose an array whose time runs across."
        )
    if (lengths == lengths[0]).all() and missing.all() and lengths[0] > 1:
        runs = signal.values.reshape(len(lengths), lengths[0] - 1, -1)
        return np.concatenate([runs, runs[:, -1:]], axis=1).reshape(-1, runs.shape[2])
    ends = np.cumsum(signal.lengths)[missing > 0]
    return np.insert(signal.values, ends, signal.values[ends - 1], axis=0)


def signal_names(option: str, given: Any, signal: Signal | None, prefix: str) -> tuple[str, ...]:
    """The names given, or else those of the pandas columns, or else x1, x2, ..."""
    width = 0 if signal is None else signal.values.shape[1]
    if given is None:
        return (signal and signal.names) or tuple(f"{prefix}{i + 1}" for i in range(width))
    names = tuple(given) if np.iterable(given) and not isinstance(given, str) else (given,)
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise KGFLError(f"{option} must be non-empty strings, but got {list(names)}.")
    if len(names) != width:
        raise KGFLError(
            f"{option} has {len(names)} name(s) but {prefix} has {width} column(s). "
            "Give one name a column, with time down the rows."
        )
    return tuple(str(name) for name in names)


def check_distinct(names: Sequence[str]) -> None:
    """Refuse a name that stands for two signals."""
    twice = [name for name, count in Counter(names).items() if count > 1]
    if twice:
        raise KGFLError(f"The name {twice[0]!r} is used for two signals. Give each signal its own name.")
