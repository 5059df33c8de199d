"""Columns from which nothing can be learned: constant ones, and those that others determine."""

import numpy as np

from kgfl_torch.data.runs import chunks

REMEDIES = {
    "state": "Leave it out, or record runs in which it moves.",
    "output": "Leave it out, or record runs in which it moves.",
    "input": "Its effect cannot be learned. Excite the plant with an input that varies, or leave it out.",
    "disturbance": "Its effect cannot be learned. Leave it out, or record runs in which it varies.",
}


def column_fault(kind: str, values: np.ndarray, names: tuple[str, ...], sample: np.ndarray) -> str | None:
    """A sentence on the first useless column of `values` (P, width), or None.

    The rows in `sample` clear nearly every log. Only a suspect is checked on all rows.
    """
    rows = values.take(sample, axis=0)
    for name, column, some in zip(names, values.T, rows.T, strict=True):
        if _constant(some) and _constant(column):
            return f"The {kind} {name!r} is constant (always {column[0]:g}). {REMEDIES[kind]}"
    if len(names) == 1 or len(values) <= 2 * len(names) + 2:
        return None
    distance = np.abs(rows - np.median(rows, axis=0))
    scale = np.median(distance, axis=0)
    for i in np.flatnonzero(scale <= 1e-12 * distance.max(axis=0)):
        scale[i] = np.ptp(values[:, i])
    centre = rows[(distance / scale).max(axis=1).argmin()]
    if _dependent(_gram(rows, centre, scale)) is None:
        return None
    involved = _dependent(np.sum([_gram(values[a:b], centre, scale) for a, b in chunks(len(values))], axis=0))
    if involved is None:
        return None
    listed = " and ".join(repr(names[i]) for i in involved)
    remedy = "Leave one out, or vary them independently." if kind == "input" else "Leave one out."
    return (
        f"The {kind}s {listed} are duplicates or linearly dependent, so they cannot be told apart. {remedy}"
    )


def _constant(column: np.ndarray) -> bool:
    return bool(np.ptp(column) <= 4 * np.spacing(abs(column[0])))


def _gram(rows: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    rows = (rows - centre) / scale
    # A run that escapes would otherwise outweigh all the rest, and make any columns look alike.
    rows /= np.maximum(np.abs(rows).sum(axis=1, keepdims=True), 1)
    return rows.T @ rows


def _dependent(gram: np.ndarray) -> np.ndarray | None:
    """The columns of a combination that vanishes to about six digits, if there is one."""
    norms = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    sizes, directions = np.linalg.eigh(gram / norms / norms[:, None])
    return np.flatnonzero(np.abs(directions[:, 0]) > 1e-3) if sizes[0] < 1e-11 else None
