"""The readings that a slow sensor really took, where a logger has filled the rows between them."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_lsq_spline

from kgfl_torch.data.clock import last_digit
from kgfl_torch.data.runs import Runs

MIN_READINGS = 20  # fewer show no rhythm
MOST = 0.9  # the share of readings that keep the rhythm; the others border on a rest or a dropout
Readings = tuple[np.ndarray, np.ndarray]  # their times and values, in one run


@dataclass(frozen=True)
class Fresh:
    """The readings of each run, how many rows apart they are, and how the logger filled those rows."""

    runs: list[Readings]
    rows: float
    filled: str


def is_regular(spacings: np.ndarray) -> bool:
    """Whether events this far apart follow a clock, however jittery."""
    if len(spacings) < MIN_READINGS:
        return False
    usual = np.median(spacings)
    return bool(np.mean(np.abs(spacings - usual) <= usual / 2) >= MOST)


def may_be_filled(signal: np.ndarray, runs: Runs) -> bool:
    """A quick look at a few rows, which clears a signal that neither repeats itself nor runs straight."""
    rows = runs.sample()
    rows = rows[rows + 4 < runs.stops[runs.of(rows)]]
    if len(rows) < MIN_READINGS:
        return False
    steps = np.diff(signal[rows + np.arange(5)[:, None]], axis=0)
    bends = np.diff(steps, axis=0) ** 2
    # Of three bends in a row, a reading touches two at most. For white noise the ratio is about 0.2.
    return bool(np.mean(steps[0] == 0) > 0.02 or bends.min(axis=0).mean() < 0.02 * bends.mean())


def repeated(t: np.ndarray, signal: np.ndarray, runs: Runs) -> Fresh | None:
    """The readings, if each is repeated until the next one arrives."""
    changes = runs.find(signal, lambda change: change != 0) + 1
    period = _period_of_repeats(signal, changes, runs)
    if period is None:
        return None
    readings = []
    for start, stop in zip(runs.starts, runs.stops, strict=True):
        seen = changes[slice(*np.searchsorted(changes, [start, stop]))]
        rows = _beats(seen, period, start, stop - 1).round().astype(int)
        readings.append((_sampling_times(t[rows], signal[rows], period), signal[rows]))
    # A setting that is stepped at regular times looks alike, but its levels do not follow from each other.
    levels = np.concatenate([values for _, values in readings])
    smooth = np.median(np.abs(np.diff(levels))) < np.std(levels) / 2
    return Fresh(readings, period, "repeats itself") if smooth else None


def _period_of_repeats(signal: np.ndarray, changes: np.ndarray, runs: Runs) -> float | None:
    """The rows from one reading to the next. A coarse sensor repeats itself too, but to no rhythm."""
    spacings = runs.spacings(changes)
    if len(spacings) < MIN_READINGS:
        return None
    commonest = np.bincount(spacings).argmax()
    if commonest > 1 and np.mean(spacings % commonest == 0) > 0.98 and np.mean(spacings == commonest) < MOST:
        return float(commonest)  # coarse as well as slow, so that some beats bring no change
    sizes = np.abs(signal[changes] - signal[changes - 1])
    if np.median(sizes) < 2.5 * sizes.min():  # one or two levels at a time
        return None
    # Where most rows are fresh, the stale ones show the rhythm.
    marks = spacings if np.mean(spacings > 1) > MOST else runs.spacings(runs.find(signal, lambda c: c == 0))
    if not is_regular(marks) or np.mean(marks > 1) < MOST:
        return None
    return float(spacings[spacings <= 1.5 * np.median(spacings) + 0.5].mean())


def _beats(seen: np.ndarray, period: float, first: int, last: int) -> np.ndarray:
    """These places, and those between `first` and `last` at which a reading was due but left no trace."""
    if not len(seen):
        return np.arange(first, last + 0.5, period)
    spacings = np.diff(seen)
    beats = np.where(spacings < period + 1, 1, (spacings / period).round())
    before = seen[0] - period * np.arange((seen[0] - first) // period, 0, -1)
    after = seen[-1] + period * np.arange(1, (last - seen[-1]) // period + 1)
    counted = np.r_[0, beats.cumsum()]
    return np.r_[before, np.interp(np.arange(counted[-1] + 1), counted, seen), after]


def _sampling_times(t: np.ndarray, values: np.ndarray, period: float) -> np.ndarray:
    """A sensor on a steady clock of its own took each reading up to a row before it shows.

    That clock is taken if the readings are smoother on it than on the stamps of their rows.
    """
    if len(t) < MIN_READINGS:
        return t
    steady = _evenly(t)
    lag = t - steady
    if np.ptp(lag) > 1.5 * (steady[1] - steady[0]) / period:
        return t
    on_steady, on_rows = (
        np.abs(np.diff(np.diff(values) / np.diff(times), 3)).mean() for times in (steady, t)
    )
    return steady + lag.min() if on_steady < MOST * on_rows else t


def interpolated(t: np.ndarray, signal: np.ndarray, runs: Runs, u: np.ndarray) -> Fresh | None:
    """The readings, if the signal is straight from each to the next, up to the rounding of its values."""
    size = np.abs(signal).max()
    rounding = max(last_digit(signal[np.abs(signal) >= size / 2], size, np.spacing(size), 7), 1e-6 * size)
    corners, turns = _corners(t, signal, runs, rounding)
    spacings = runs.spacings(corners)
    if not is_regular(spacings) or _driven(corners, turns, u):
        return None
    period = spacings[spacings <= 1.5 * np.median(spacings)].mean()
    readings = []
    for start, stop in zip(runs.starts, runs.stops, strict=True):
        seen = corners[slice(*np.searchsorted(corners, [start, stop]))]
        places = _beats(seen, period, start, stop - 1) - start
        times = np.interp(places, np.arange(stop - start), t[start:stop]) if len(places) else places
        readings.append(_polyline(t[start:stop], signal[start:stop], times, rounding))
    found = [run for run in readings if run is not None]
    return Fresh(found, period, "is interpolated") if len(found) == len(readings) else None


def _corners(t: np.ndarray, signal: np.ndarray, runs: Runs, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    """Where the slope changes, in rows, and by how much. A corner between two rows bends both."""
    intervals = np.diff(t)
    bends = np.r_[0, np.diff(np.diff(signal) / intervals) * intervals[1:], 0]
    bends[np.r_[runs.starts, runs.stops - 1].clip(0, len(t) - 1)] = 0
    bent = runs.stretches(np.flatnonzero(np.abs(bends) > 2.5 * rounding))
    one, two = bends[bent.starts], np.where(bent.lengths > 1, bends[bent.stops - 1], 0)
    sharp = (bent.lengths <= 2) & (one * two >= 0)
    return (bent.starts + two / (one + two))[sharp], (one + two)[sharp]


def _driven(corners: np.ndarray, turns: np.ndarray, u: np.ndarray) -> bool:
    """Whether each corner answers a step of the input, as those of a true integrator do, however late."""
    pushes = np.nan_to_num(np.diff(u[corners.round().astype(int)], axis=0))
    if np.mean(pushes.any(axis=1)) < MOST:
        return False
    for lag in range(4):
        causes, effects = pushes[: len(pushes) - lag], turns[1 + lag :]
        if np.var(effects - causes @ np.linalg.lstsq(causes, effects)[0]) < np.var(effects) / 2:
            return True
    return False


def _polyline(t: np.ndarray, signal: np.ndarray, times: np.ndarray, rounding: float) -> Readings | None:
    """The values at about these times, if straight lines between them give back the signal."""
    if len(times) < 3:
        return times[:0], times[:0]
    for knots in _evenly(times), times:
        inner = knots[(knots > 0.9 * t[0] + 0.1 * t[1]) & (knots < 0.9 * t[-1] + 0.1 * t[-2])]
        try:
            line = make_lsq_spline(t, signal, np.r_[t[0], t[0], inner, t[-1], t[-1]], k=1)
        except (ValueError, np.linalg.LinAlgError):  # too few rows between two knots
            continue
        if np.quantile(np.abs(line(t) - signal), 0.98) <= 2 * rounding:
            return knots, line(knots)
    return None


def _evenly(times: np.ndarray) -> np.ndarray:
    """The nearest times that are evenly spaced."""
    counted = np.arange(len(times))
    return times[0] + np.polyval(np.polyfit(counted, times - times[0], 1), counted)
