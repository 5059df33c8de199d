"""What time stamps say: the typical step, the breaks, and whether the clock is steady."""

from collections.abc import Callable

import numpy as np

from kgfl_torch.data.runs import Runs, chunks
from kgfl_torch.errors import KGFLError

GAP = 5.0  # a jittered clock has a gap where a step is this many times the typical one
LATE = 1.5  # a step of so many typical ones may have lost a row
RARE = 0.02  # stamps that repeat in more of the steps are a habit of the logger, and no mishap
Locate = Callable[[int], str]


def typical_step(t: np.ndarray, runs: Runs) -> float:
    """The median step."""
    steps = runs.sample()
    return float(np.median(t[steps + 1] - t[steps]))


def restarts(t: np.ndarray, runs: Runs, locate: Locate) -> np.ndarray:
    """The steps at which time goes back. A log that does so all along is refused."""
    back = runs.find(t, lambda step: step < 0)
    steps = int((runs.lengths - 1).sum())
    in_a_row = back[:-2][back[2:] - back[:-2] == 2]
    if len(in_a_row) or len(back) > max(2, 0.4 * steps):
        first = in_a_row[0] if len(in_a_row) else back[0]
        raise KGFLError(
            f"Time runs backwards in {len(back)} of {steps} steps, from {locate(first)} on. "
            "Sort the rows of each run by time, oldest first."
        )
    return back


def repeats(t: np.ndarray, runs: Runs, locate: Locate) -> np.ndarray:
    """The steps at which time stands still. A clock that is coarser than the sampling is refused."""
    still = runs.find(t, lambda step: step == 0)
    steps = int((runs.lengths - 1).sum())
    if len(still) > max(2, RARE * steps) or len(still) == steps:
        shares = runs.stretches(still).lengths
        even = (
            len(still) >= steps / 3
            and np.mean(np.abs(shares - shares.mean()) <= 1 + shares.mean() / 4) > 0.75
        )
        raise KGFLError(
            f"The time stamp repeats in {len(still)} of {steps} steps, first at {locate(still[0])}. "
            + (
                "If the stamps are too coarse and the rate is steady, give dt in their place."
                if even
                else "Keep one row for each stamp, or log a finer clock."
            )
        )
    return still


def is_coarse(stamps: np.ndarray, step: float) -> bool:
    """Whether a step this long is one unit of the stamps' last digit, so that they hide any lost rows."""
    return last_digit(stamps - stamps[0], 1.1 * step, np.spacing(np.abs(stamps).max())) > step / 1.1


def gaps(t: np.ndarray, runs: Runs, locate: Locate) -> np.ndarray:
    """The steps across which samples are missing.

    A step of a few whole periods, on an otherwise regular clock, has lost rows. Other steps that are
    a little long are samples that came late, and their stamps account for that.
    """
    dt = typical_step(t, runs)
    long = runs.find(t, lambda step: step > LATE * dt)
    periods = (t[long + 1] - t[long]) / dt
    wide = periods > GAP
    steps = runs.lengths - 1
    slow = np.flatnonzero(np.bincount(runs.of(long[wide]), minlength=len(steps)) > np.maximum(steps / 2, 2))
    if len(slow):
        start = runs.starts[slow[0]]
        raise KGFLError(
            f"The sample rates differ too much: the typical step is {dt:.4g} s, but from {locate(start)} on "
            f"it is {np.median(np.diff(t[start : runs.stops[slow[0]]])):.4g} s. Check that all times are in "
            "one unit, and resample the runs to one rate or fit them apart."
        )
    run = runs.of(long)
    rare = ~wide & (np.bincount(run, minlength=len(steps)) <= np.maximum(0.15 * steps, 3))[run]
    whole = np.abs(periods - periods.round())[rare] < 0.08
    return long[wide | rare] if whole.sum() >= 0.8 * len(whole) else long[wide]


def steady_step(t: np.ndarray, runs: Runs) -> float | None:
    """The sampling interval if the stamps are uniform up to their rounding, else None."""
    first, last = t[runs.starts], t[runs.stops - 1]
    steps = int((runs.lengths - 1).sum())
    dt = float((last - first).sum() / steps)
    if not dt > 0:
        return None
    stamps = t[runs.sample()]
    single = np.array_equal(stamps, stamps.astype(np.float32))
    largest = max(np.abs(first).max(), np.abs(last).max())
    spacing = min(float(np.spacing(np.float32(largest) if single else largest)), dt / 8)
    if _on_grid(t, runs, dt, 1e-4 * dt + 2 * spacing):
        return shortest(dt, spacing * len(first) / steps + 1e-13 * dt)
    tick = last_digit(stamps - stamps[0], dt, spacing)
    # When a step is a few whole ticks, a slip of one tick is a late sample, not rounding.
    rounded = tick <= dt / 10 or abs(dt / tick - round(dt / tick)) > 0.05
    return dt if tick and rounded and _on_grid(t, runs, dt, tick + 2 * spacing) else None


def _on_grid(t: np.ndarray, runs: Runs, dt: float, tolerance: float) -> bool:
    for a, b in chunks(len(t)):
        low, high = np.searchsorted(runs.stops, a, side="right"), np.searchsorted(runs.starts, b)
        starts = runs.starts[low:high]
        inside = Runs(np.maximum(starts, a) - a, np.minimum(runs.stops[low:high], b) - a)
        if len(starts):
            drift = inside.take(t[a:b] - dt * np.arange(a, b))
            if np.abs(drift - np.repeat(t[starts] - dt * starts, inside.lengths)).max() > tolerance:
                return False
    return True


def last_digit(values: np.ndarray, size: float, spacing: float, digits: int = 5) -> float:
    """The largest power of ten, up to `size`, of which all values are multiples. 0 if none of `digits` is."""
    for tick in 10.0 ** (np.floor(np.log10(size)) - np.arange(digits)):
        if np.abs(values - tick * (values / tick).round()).max() <= 1e-6 * tick + 2 * spacing:
            return float(tick)
    return 0.0


def shortest(value: float, tolerance: float) -> float:
    """The number with the fewest digits within the tolerance: 0.01 rather than 0.0099999998."""
    roundings = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(rounded for rounded in roundings if abs(rounded - value) <= tolerance)
