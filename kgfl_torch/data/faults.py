"""Readings that are not the signal: a sensor's limit, its error code, and a counter that overflows."""

import numpy as np

from kgfl_torch.data.runs import Runs

PILE_UP = 4.0  # a limit holds this many times more samples than any level next to it
MIN_LEVELS = 4  # with fewer levels near its extreme, a signal is a switch or too coarse to judge
BAND = 0.05  # the share of the range over which the approach to a limit is judged


def clipping(signal: np.ndarray, runs: Runs) -> tuple[float, float]:
    """The bounds at which the signal (P,) sticks, infinite on a free side. `runs` cover all its rows."""
    some = signal[runs.sample()]
    low = _piles_up(-some) and _hits_its_top(-signal, runs)
    high = _piles_up(some) and _hits_its_top(signal, runs)
    return float(signal.min()) if low else -np.inf, float(signal.max()) if high else np.inf


def _piles_up(values: np.ndarray) -> bool:
    """Whether the maximum is far more common than any other level in the top quarter of the range."""
    at_top = np.count_nonzero(values == values.max())
    if at_top <= PILE_UP:
        return False
    counts = np.unique(values[values > values.max() - np.ptp(values) / 4], return_counts=True)[1][:-1]
    return len(counts) >= MIN_LEVELS and at_top > PILE_UP * counts.max()


def _hits_its_top(signal: np.ndarray, runs: Runs) -> bool:
    """Whether the signal reaches its maximum without slowing down, as one that settles or turns would.

    A rest that begins or ends a run shows nothing.
    """
    depth = signal.max() - signal
    stays = _stretches(np.flatnonzero(depth == 0), runs)
    stays = stays[runs.contain(stays.starts - 1) & runs.contain(stays.stops - 1)]
    if (stays.lengths - 1).sum() <= PILE_UP:
        return False
    band = max(BAND * depth.max(), (MIN_LEVELS + 0.5) * depth[depth > 0].min())
    # The last row before each stay that lies one band below, and two.
    below = [np.r_[0, np.flatnonzero(depth > k * band)] for k in (1, 2)]
    one, two = (rows[np.searchsorted(rows, stays.starts) - 1] for rows in below)
    arrivals = np.diff(two, prepend=-1) > 0  # the other stays are parted by noise alone
    last_band, band_before = (stays.starts - 1 - one)[arrivals].sum(), (one - two)[arrivals].sum()
    return bool(last_band <= 2 * band_before + arrivals.sum())


def _stretches(rows: np.ndarray, runs: Runs) -> Runs:
    """These rows, grouped where they follow each other in one run."""
    ends = (np.diff(rows) > 1) | ~runs.contain(rows[:-1])
    return Runs(rows[np.r_[True, ends]], rows[np.r_[ends, True]] + 1)
