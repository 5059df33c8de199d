"""Single wild samples, of which one is enough to bend a least-squares fit."""

from dataclasses import replace

import numpy as np

from kgfl_torch.data.log import Log

CONTRAST = 10.0  # a spike stands this many times further from its neighbours than 99 % of samples do


def spike_limits(log: Log) -> np.ndarray:
    """For each column, how far from the mean of its neighbours a sample may lie."""
    rows = np.arange(1, len(log.u) - 1)
    rows = rows[inside_runs(log, rows, 1)]
    if len(rows) < 300:
        return np.full(log.values.shape[1], np.inf)
    usual = np.array([np.quantile(np.abs(bends(column)[rows]), 0.99) for column in log.values.T])
    return np.where(usual > 0, CONTRAST * usual, np.inf)


def without_spikes(log: Log, limits: np.ndarray) -> tuple[Log, int]:
    """The log with its runs broken on both sides of each spike, and how many there were."""
    found = []
    for column, limit in zip(log.values.T, limits, strict=True):
        bend = bends(column)
        rows = np.flatnonzero(np.abs(bend) > limit)
        rows = rows[inside_runs(log, rows, 2)]
        # A lone spike bends each neighbour the other way by half as much. A jolt or a corner does not.
        found.append(rows[(np.abs(bend[[rows - 1, rows + 1]] / bend[rows] + 0.5) < 0.15).all(0)])
    rows = np.unique(np.concatenate(found))
    if not len(rows):
        return log, 0
    values = log.values.copy("K")
    values[rows] = values[rows - 1]
    return replace(log, values=values, starts=np.union1d(log.starts, [rows, rows + 1])), len(rows)


def bends(column: np.ndarray) -> np.ndarray:
    return np.correlate(column, np.array([-0.5, 1.0, -0.5]), "same")


def inside_runs(log: Log, rows: np.ndarray, margin: int) -> np.ndarray:
    run = np.searchsorted(log.starts, rows, "right") - 1
    return (rows - margin >= log.starts[run]) & (rows + margin < log.stops[run])
