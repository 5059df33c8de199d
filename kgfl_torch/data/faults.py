"""Readings that are not the signal: an error code, a frozen sensor, and a counter that overflows."""

import re
from collections.abc import Collection

import numpy as np

from kgfl_torch.data import jumps
from kgfl_torch.data.breaks import RawLog
from kgfl_torch.data.clock import last_digit
from kgfl_torch.data.runs import Runs

NINES = re.compile(r"-?9{3,}(\.9+)?|-99(\.9+)?|.*e\+[3-9]\d")  # no reading; or an instrument's overload
# What a failed transfer leaves in a register, and 85, with which a common thermometer starts up.
REGISTERS = {
    85.0,
    -127.0,
    *(sign * 2.0**bits - less for bits in range(7, 33) for sign in (1, -1) for less in (0, 1)),
}
FAR = 20.0  # spreads from the median, at which a value that comes again is a code


def mend_readings(log: RawLog, angles: Collection[str]) -> None:
    """Empty the cells that hold no reading, and unwrap the counters that overflow."""
    for name, column in log.named("xyu").items():
        entries, runs = log.entries(column)
        signal = column[entries]
        least_leap = _least_leap(signal, runs)
        leaps = _leaps(signal, runs, least_leap)
        if not len(leaps):
            continue
        u = None if name in log.names["u"] else log.values["u"][entries]
        faults = {
            f"of {code:g}, an error code": found
            for code, found in _error_codes(signal, u, runs, leaps, least_leap).items()
        }
        if u is not None and len(stale := _frozen(signal, u, runs, leaps)):
            faults["that only repeat the last one, until it leaps ahead"] = stale
        for fault, found in faults.items():
            rows = np.arange(len(column))[entries][found]
            log.disbelieve(name, rows)
            log.repair(f"{name!r} has {len(rows)} reading(s) {fault}. They were left out", rows[0])
        if u is not None and name not in angles:
            _unwrap_counter(log, name)


def _least_leap(signal: np.ndarray, runs: Runs) -> float:
    """The size at which a step dwarfs the usual ones."""
    steps = runs.sample()
    sizes = np.abs(signal[steps + 1] - signal[steps])
    return jumps.CONTRAST * float(np.quantile(sizes[sizes > 0], 0.7)) if sizes.any() else np.inf


def _leaps(signal: np.ndarray, runs: Runs, least: float) -> np.ndarray:
    """The steps of this size that also dwarf one of their neighbours, as fast motion does not."""

    def is_leap(changes: np.ndarray) -> np.ndarray:
        sizes = np.abs(changes, out=changes)
        large = sizes > least
        inner = np.flatnonzero(large[1:-1]) + 1
        large[inner] = sizes[inner] > jumps.CONTRAST * np.minimum(sizes[inner - 1], sizes[inner + 1])
        return large

    return runs.find(signal, is_leap)


def _error_codes(
    signal: np.ndarray, u: np.ndarray | None, runs: Runs, leaps: np.ndarray, least_leap: float
) -> dict[float, np.ndarray]:
    """The rows of each value that the signal leaps to and from, and that is known or keeps coming back.

    `u` is None if the signal is an input. That may leap as it likes, so only its nines count.
    """
    values, counts = np.unique(signal[np.union1d(leaps, leaps + 1)], return_counts=True)
    low, middle, high = np.quantile(signal[runs.sample()], [0.16, 0.5, 0.84])
    codes = {}
    for i in np.union1d(np.argsort(-counts)[:4], [0, len(values) - 1]):
        value = float(values[i])
        far = value != 0 and abs(value - middle) > FAR * (high - low) / 2 > 0
        nines = bool(NINES.fullmatch(f"{value:.10g}"))
        known = nines and far if u is None else nines or value in REGISTERS
        if not known and (u is None or counts[i] < 2):
            continue
        stays = _excursions(signal, runs, value, least_leap)
        rows = stays.lengths.sum()
        if not 0 < rows < len(signal) / 2:
            continue
        if known or (u is not None and _is_no_motion(signal, u, stays, far, least_leap)):
            codes[value] = stays.take(np.arange(len(signal)))
    return codes


def _is_no_motion(signal: np.ndarray, u: np.ndarray, stays: Runs, far: bool, least_leap: float) -> bool:
    """Whether these stays at one value keep coming back briefly, or lie apart from all other readings."""
    value, rows = signal[stays.starts[0]], stays.lengths.sum()
    # The flat peak of a transient is far from an idle log's readings too, but its flanks are as steep.
    outwards = np.r_[stays.starts[:, None] - [1, 2], stays.stops[:, None] + [0, 1]]
    near, next_ = signal.take(outwards, mode="clip").T
    if np.mean(np.abs(near - value) > jumps.CONTRAST * np.abs(next_ - near)) < 0.5:
        return False
    others = signal[signal != value]
    apart = far or not others.min() - least_leap < value < others.max() + least_leap
    visits = np.count_nonzero(stays.starts[1:] - stays.stops[:-1] > jumps.SIDE) + 1
    brief = visits >= 3 and np.median(stays.lengths) <= jumps.SIDE
    # A limit is often reached at an ordinary pace too. Zero is where a plant may rest.
    only_so = value == 0 or rows > (len(signal) - len(others)) / 2
    return bool((brief and only_so) or (apart and rows > 1)) and not jumps.follow_the_input(stays.starts, u)


def _frozen(signal: np.ndarray, u: np.ndarray, runs: Runs, leaps: np.ndarray) -> np.ndarray:
    """The rows in which a sensor in full motion repeats a reading, up to the leap by which it catches up."""
    leaps = leaps[signal[leaps] == signal[leaps - 1]]
    if not len(leaps):
        return leaps
    still = runs.stretches(runs.find(signal, lambda change: change == 0))
    still = still[np.isin(still.stops, leaps) & (still.lengths >= jumps.SIDE)]
    still = still[runs.of(still.starts - jumps.SIDE) == runs.of(still.starts)]
    before = np.abs(np.diff(signal[still.starts[:, None] + np.arange(-jumps.SIDE, 1)]))
    value, finest = signal[still.starts], np.diff(np.unique(signal)).min()
    # A plant that comes to rest slows down first, or else it has met zero speed or a limit.
    moving = before.min(axis=1) > np.maximum(before.max(axis=1) / jumps.CONTRAST**2, 2 * finest)
    abrupt = (before[:, -1] > before[:, -2] / 2) & (
        before.max(axis=1) < np.abs(signal[still.stops + 1] - value)
    )
    still = still[moving & abrupt & ~np.isin(value, [0, signal.min(), signal.max()])]
    if not len(still.starts) or jumps.follow_the_input(still.stops + 1, u):
        return leaps[:0]
    return still.take(np.arange(len(signal))) + 1


def _excursions(signal: np.ndarray, runs: Runs, value: float, least_leap: float) -> Runs:
    """The stays at this value that begin with a leap and end with a leap back, or with their run."""
    stays = runs.stretches(np.flatnonzero(signal == value))
    has_before, has_after = runs.contain(stays.starts - 1), runs.contain(stays.stops - 1)
    before, after = (signal.take(rows, mode="clip") - value for rows in (stays.starts - 1, stays.stops))
    before, after = np.where(has_before, before, after), np.where(has_after, after, before)
    sudden = np.minimum(np.abs(before), np.abs(after)) >= np.maximum(least_leap, np.abs(after - before))
    return stays[sudden & (has_before | has_after)]


def _unwrap_counter(log: RawLog, name: str) -> None:
    """Undo the jumps by a power of two, times the last digit, with which a register overflows."""
    column = log.named("xy")[name]
    entries, runs = log.entries(column)
    signal = column[entries]
    some = signal[runs.sample()]
    count = np.ptp(some) > 0 and last_digit(some, min(np.ptp(some) / 100, 1), np.spacing(np.abs(some).max()))
    if not count:
        return
    period = count * 2 ** np.ceil(np.log2(np.ptp(signal) / count))
    steps = jumps.wraps(signal, runs, period)
    if len(steps):
        turns = np.zeros(len(signal))
        turns[steps + 1] = np.sign(signal[steps] - signal[steps + 1])
        turns = turns.cumsum()
        turns -= turns[runs.starts][runs.of(np.arange(len(signal)))]
        unwrapped = column.copy()
        unwrapped[entries] += period * turns
        log.substitute("xy", name, name, unwrapped)
        log.note(
            f"{name!r} overflows: {len(steps)} jump(s) of {period:,.10g} were unwrapped, counting from the "
            "start of each run"
        )
