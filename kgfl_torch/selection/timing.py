"""Chooses how to read a log: the window, the input's hold and delay, and an output's relative degree."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from kgfl_torch.data.log import FOLDS, Log
from kgfl_torch.data.reading import HOLDS, Reading
from kgfl_torch.data.windows import Windows
from kgfl_torch.errors import KGFLError
from kgfl_torch.selection.pilot import EXACT, Errors, Pilot

WINDOWS = (1, 3, 5, 8, 12, 20, 32, 50, 80, 128, 200, 320)
DELAYS = (-1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 11, 15, 20, 26, 33)
MAX_DEGREE = 4  # of an output logged alone. Higher derivatives of samples are mostly noise.


class Trial(NamedTuple):
    reading: Reading
    pilot: Pilot

    @property
    def errors(self) -> Errors:
        return self.pilot.own_errors

    @property
    def score(self) -> float:
        """Longer windows calm noise but leave fewer independent equations, so they must earn their length."""
        return self.errors.noise * self.reading.window**0.5


def choose_reading(log: Log, reading: Reading, free: Collection[str]) -> Trial:
    """Start from `reading`, and choose its `free` fields: "window", "hold", "delay" and "degrees"."""
    reading = replace(reading, reach=int(np.clip(log.typical_steps // 40, 1, 6)))
    if "degrees" in free:
        reading = choose_degrees(log, reading, free)
    best = choose_window(log, reading, free)
    for _ in range(3):
        if best.errors.noise < EXACT**2 or (timed := choose_timing(log, best.reading, free)) == best.reading:
            break
        best, settled = choose_window(log, timed, free), timed
        if best.reading == settled:
            break
    return best


def choose_degrees(log: Log, reading: Reading, free: Collection[str]) -> Reading:
    """For each output, the derivative that the input explains best. A higher one must be clearly better."""
    degrees, best = np.ones(reading.states, int), np.full(reading.states, np.inf)
    for degree in range(1, MAX_DEGREE + 1):
        candidate = replace(reading, degrees=(degree,) * reading.states)
        if degree > 1 and attempt(log, candidate) is None:
            break
        trial = choose_reading(log, candidate, set(free) - {"degrees"})
        # A long delay can stand in for a missing integration, so it must earn its length too.
        span = trial.reading.window * (1 + abs(trial.reading.delay))
        scores = (trial.errors.input_noise * trial.errors.row_noise * span) ** 0.5
        better = scores < best / 4
        degrees[better], best[better] = degree, scores[better]
        if (best < 0.1**2).all() and not better.any():
            break
    return replace(reading, degrees=tuple(degrees.tolist()))


def choose_window(log: Log, reading: Reading, free: Collection[str]) -> Trial:
    trials: list[Trial] = []
    for window in WINDOWS if "window" in free else [reading.window]:
        trial = attempt(log, replace(reading, window=window))
        if trial is None or (trials and not ample(trial, log)):
            break
        trials.append(trial)
        if trial.errors.noise < EXACT**2 or trial.score > 4 * min(t.score for t in trials) < 1:
            break
    if not trials:
        raise KGFLError(
            f"Runs of about {log.typical_steps} intervals, {len(log.u)} rows in all, leave too few windows "
            f"of {reading.window} samples at a delay of {reading.delay:g}. Record longer or more runs, or "
            "lower window, delay or relative_degree."
        )
    return min(trials, key=lambda trial: trial.score)


def choose_timing(log: Log, reading: Reading, free: Collection[str]) -> Reading:
    """The hold and delay with the least error. Any but a held, prompt input must be significantly better."""
    holds = HOLDS if "hold" in free else (reading.hold,)
    delays = [d for d in DELAYS if abs(d) <= log.typical_steps / 5] if "delay" in free else [reading.delay]
    scan = Comparison(log, reading, [reading.hold], delays)
    if not scan.pilots:
        return reading
    best = min(range(len(delays)), key=lambda k: scan.cost(reading.hold, delays[k]))
    low, high = delays[max(best - 1, 0)], delays[min(best + 1, len(delays) - 1)]
    # A held input lags the smooth one through the same samples by half a sample.
    low, high = (low - 0.5, high + 0.5) if "delay" in free else (low, high)
    close = Comparison(log, reading, holds, [low, high, 0.0])
    candidates = []
    for hold in close.pilots:
        candidates.append((hold, 0.0 if "delay" in free else reading.delay))
        if "delay" in free:
            delay = close.best_delay(hold, low, high)
            candidates += [(hold, delay), (hold, float(round(delay)))]
    hold, delay = min(candidates, key=lambda pair: close.cost(*pair), default=(reading.hold, reading.delay))
    return replace(reading, hold=hold, delay=delay)


class Comparison:
    """Errors of several timings on the very same windows, so that noise does not decide between them."""

    def __init__(self, log: Log, reading: Reading, holds: Collection[str], delays: list[float]) -> None:
        self.log = log.regular() if reading.degrees else log
        extremes = [replace(reading, hold=h, delay=d) for h in holds for d in (min(delays), max(delays))]
        before, after = np.max([extreme.margins for extreme in extremes], axis=0)
        room = max(1, log.typical_steps - before - after)
        self.reading = replace(reading, window=min(reading.window, room))
        windows = {h: replace(self.reading, hold=h).windows(self.log, (before, after)) for h in holds}
        self.pilots = {h: Pilot(w, measured_rows(reading)) for h, w in windows.items() if len(w) >= 20}

    def error(self, hold: str, delay: float) -> float:
        return (
            self.pilots[hold].errors(replace(self.reading, hold=hold, delay=delay).inputs(self.log)).log_error
        )

    def cost(self, hold: str, delay: float) -> float:
        oddness = (delay != 0) + (delay % 1 != 0) / 2 + (delay < -0.1) + (hold == "smooth") / 2
        return self.error(hold, delay) + oddness * max(0.04, 16 / self.pilots[hold].windows.independent)

    def best_delay(self, hold: str, low: float, high: float) -> float:
        grid = np.linspace(low, high, 7)
        k = int(np.argmin([self.error(hold, delay) for delay in grid]))
        bounds = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
        found = minimize_scalar(lambda d: self.error(hold, d), bounds=bounds, options={"xatol": 1e-3})
        # Errors of the quadrature itself can pass for a hundredth of a sample of delay in a held input.
        return float(round(found.x, 0 if hold == "held" and abs(found.x - round(found.x)) < 0.03 else 3))


def attempt(log: Log, reading: Reading) -> Trial | None:
    windows = reading.windows(log)
    if not fills_folds(windows):
        return None
    pilot = Pilot(windows, measured_rows(reading))
    return Trial(reading, pilot)


def fills_folds(windows: Windows) -> bool:
    counts = np.bincount(windows.fold.numpy() + 1, minlength=FOLDS + 1)[1:]
    return bool(counts[0] >= 2 and (counts[1:] >= 2).sum() >= 2)


def ample(trial: Trial, log: Log) -> bool:
    """Whether the windows fit most runs, and are many enough to tell terms apart."""
    n = trial.pilot.windows.x.shape[1]
    fits = trial.reading.window + sum(trial.reading.margins) <= log.typical_steps
    return fits and trial.pilot.windows.independent >= max(60, 6 * min(math.comb(n + 3, n), 40))


def measured_rows(reading: Reading) -> list[int]:
    """The states whose rates are information. The others of [y, y', ...] hold by definition."""
    return (np.cumsum(reading.degrees) - 1).tolist() if reading.degrees else list(range(reading.states))
