"""Readings that are not the signal: a sensor's limit, its error code, and a counter that overflows."""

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
PILE_UP = 4.0  # a limit holds this many times more samples than any level next to it
MIN_LEVELS = 4  # with fewer levels near its extreme, a signal is a switch or too coarse to judge
BAND = 0.05  # the share of the range over which the approach to a limit is judged


def mend_readings(log: RawLog, angles: Collection[str]) -> None:
    """Empty the cells that hold an error code, and unwrap the counters that overflow."""
    for name, column in log.named("xyu").items():
        sensor = name not in log.names["u"]
        entries, runs = log.entries(column)
        least_leap = _least_leap(column[entries], runs)
        leaps = _leaps(column[entries], runs, least_leap)
        if not len(leaps):
            continue
        u = log.values["u"][entries] if sensor else None
        for code, found in _error_codes(column[entries], u, runs, leaps, least_leap).items():
            rows = found if isinstance(entries, slice) else entries[found]
            log.disbelieve(name, rows)
            log.repair(
                f"{name!r} has {len(rows)} reading(s) of {code:g}, an error code. They were left out", rows[0]
            )
        if sensor and name not in angles:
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
        brief = len(stays.starts) >= 3 and np.median(stays.lengths) <= jumps.SIDE
        # A limit is often reached at an ordinary pace too. Zero is where a plant may rest.
        only_so = value == 0 or rows > np.count_nonzero(signal == value) / 2
        if known or (((brief and only_so) or (far and rows > 1)) and not _follow_the_input(stays.starts, u)):
            codes[value] = stays.take(np.arange(len(signal)))
    return codes


def _follow_the_input(rows: np.ndarray, u: np.ndarray | None) -> bool:
    """Whether these rows come just after steps of the input, far more often than by chance."""
    if u is None:
        return False
    stepped = np.r_[False, np.nan_to_num(np.diff(u, axis=0)).any(axis=1)]
    after = np.convolve(stepped, np.ones(jumps.SIDE))[: len(u)] > 0
    return bool(after[rows].mean() > 0.9 and after.mean() < 0.8)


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
    stays = runs.stretches(np.flatnonzero(depth == 0))
    stays = stays[runs.contain(stays.starts - 1) & runs.contain(stays.stops - 1)]
    if (stays.lengths - 1).sum() <= PILE_UP or _follow_the_input(stays.starts, u):
        return False
    # A limit cuts the last step short by half, on average. A fast signal that settles has far less left.
    left, step = depth[stays.starts - 1], np.abs(depth[stays.starts - 2] - depth[stays.starts - 1])
    if len(left) >= 3 and left.sum() < step.sum() / 6:
        return False
    band = max(BAND * depth.max(), (MIN_LEVELS + 0.5) * depth[depth > 0].min())
    # The last row before each stay that lies one band below, and two.
    below = [np.r_[0, np.flatnonzero(depth > k * band)] for k in (1, 2)]
    one, two = (rows[np.searchsorted(rows, stays.starts) - 1] for rows in below)
    arrivals = np.diff(two, prepend=-1) > 0  # the other stays are parted by noise alone
    last_band, band_before = (stays.starts - 1 - one)[arrivals].sum(), (one - two)[arrivals].sum()
    return bool(last_band <= 2 * band_before + np.sqrt(arrivals.sum()))
