"""Sensors that stick at the end of their range, told from signals that settle, turn or rest there."""

from collections.abc import Collection

import numpy as np

from kgfl_torch.data import jumps
from kgfl_torch.data.breaks import RawLog
from kgfl_torch.data.runs import Runs

PILE_UP = 4.0  # a limit holds this many times more samples than any level next to it
MIN_LEVELS = 4  # with fewer levels near its extreme, a signal is a switch or too coarse to judge
BAND = 0.05  # the share of the range over which the approach to a limit is judged


def find_clipping(log: RawLog, angles: Collection[str]) -> dict[str, tuple[float, float]]:
    """The bounds at which each clipped sensor sticks, infinite on a free side."""
    clipped, sample = {}, log.runs.sample()
    for name, column in log.named("xy").items():
        some = column[sample]
        if name in angles or not (_piles_up(some) or _piles_up(-some)):
            continue
        signal, u, runs = log.runs.take(column), log.runs.take(log.values["u"]), Runs.tiling(log.runs.lengths)
        low = float(signal.min()) if _piles_up(-some) and _hits_its_top(-signal, u, runs) else -np.inf
        high = float(signal.max()) if _piles_up(some) and _hits_its_top(signal, u, runs) else np.inf
        if bounds := [f"{bound:g}" for bound in (low, high) if np.isfinite(bound)]:
            clipped[name] = low, high
            count = np.isin(signal, [low, high]).sum()
            log.repair(
                f"{name!r} is clipped at {' and '.join(bounds)} in {count} samples, which are not believed"
            )
    return clipped


def _piles_up(values: np.ndarray) -> bool:
    """Whether the maximum is far more common than any other level in the top quarter of the range."""
    at_top = np.count_nonzero(values == values.max())
    if at_top <= PILE_UP:
        return False
    counts = np.unique(values[values > values.max() - np.ptp(values) / 4], return_counts=True)[1][:-1]
    return len(counts) >= MIN_LEVELS and at_top > PILE_UP * counts.max()


def _hits_its_top(signal: np.ndarray, u: np.ndarray, runs: Runs) -> bool:
    """Whether the signal reaches its maximum without slowing down, as one that settles or turns would.

    A rest that begins or ends a run shows nothing, and nor does a stop that the input has ordered.
    """
    depth = signal.max() - signal
    stays = _inner(runs.stretches(np.flatnonzero(depth == 0)), runs)
    if (stays.lengths - 1).sum() <= PILE_UP or jumps.follow_the_input(stays.starts, u):
        return False
    # A limit cuts the last step short by half, on average. A fast signal that settles has far less left.
    left, step = depth[stays.starts - 1], np.abs(depth[stays.starts - 2] - depth[stays.starts - 1])
    if len(left) >= 3 and np.mean(left / np.maximum(step, left)) < 1 / 6:
        return False
    band = max(BAND * depth.max(), (MIN_LEVELS + 0.5) * depth[depth > 0].min())
    # The last row before each stay that lies one band below, and two.
    below = [np.r_[0, np.flatnonzero(depth > k * band)] for k in (1, 2)]
    one, two = (rows[np.searchsorted(rows, stays.starts) - 1] for rows in below)
    arrivals = np.diff(two, prepend=-1) > 0  # the other stays are parted by noise alone
    if arrivals.sum() == 1 and PILE_UP * _longest_rest(signal, runs) > stays.lengths.sum():
        return False  # friction stops a plant anywhere, and one of its stops is the highest
    # A signal that settles creeps up by its finest steps, and friction does not stop it twice in one place.
    finest = np.diff(np.unique(depth[depth < depth.max() / 4])).min()
    if np.count_nonzero(np.minimum(left, step)[arrivals] > jumps.CONTRAST * finest) > 1:
        return True
    last_band, band_before = (stays.starts - 1 - one)[arrivals].sum(), (one - two)[arrivals].sum()
    return bool(last_band <= 2 * band_before + np.sqrt(arrivals.sum()))


def _longest_rest(signal: np.ndarray, runs: Runs) -> int:
    """The most steps for which the signal stands still between its extremes."""
    still = runs.find(signal, lambda change: change == 0)
    rests = runs.stretches(still[(signal[still] > signal.min()) & (signal[still] < signal.max())])
    return int(_inner(Runs(rests.starts, rests.stops + 1), runs).lengths.max(initial=1)) - 1


def _inner(stays: Runs, runs: Runs) -> Runs:
    """Those that neither begin nor end a run."""
    return stays[runs.contain(stays.starts - 1) & runs.contain(stays.stops - 1)]
