"""Signals that are no states: the sine and cosine of one angle, and what follows the input directly."""

import itertools
import re

import numpy as np

from kgfl_torch.data.breaks import RawLog
from kgfl_torch.data.jumps import CONTRAST
from kgfl_torch.data.runs import Runs

MIN_STEPS = 40  # fewer prove nothing
MANY_STEPS = 1000  # more add nothing
LAGS = 4  # the input is tried so many rows back
ROUNDING = 1e-4  # a radius that varies by less is constant, however smoothly it does so
DIRECT = 0.6  # the input's steps explain more of a direct signal than of any state, which reaches 0.5


def join_sines_and_cosines(log: RawLog) -> dict[str, float]:
    """Put the angle in the place of each such pair. Returns the periods of the new signals."""
    steps, periods = log.runs.sample(), {}
    for label in "xy":
        for pair in itertools.combinations(log.names[label], 2):
            signals = log.named(label)
            if set(pair) <= set(signals) and _on_a_circle(
                signals[pair[0]], signals[pair[1]], steps, log.runs
            ):
                sine, cosine = _sine_first(pair, signals, steps)
                angle = f"angle_{sine}_{cosine}"
                log.substitute(label, pair[0], angle, np.arctan2(signals[sine], signals[cosine]))
                log.remove(label, pair[1])
                log.note(
                    f"{cosine!r} and {sine!r} are the cosine and sine of one angle. The model and its "
                    f"controller take {angle!r} = atan2({sine}, {cosine}) in their place"
                )
                periods[angle] = 2 * np.pi
    return periods


def _on_a_circle(a: np.ndarray, b: np.ndarray, steps: np.ndarray, runs: Runs) -> bool:
    """Whether the pair keeps to a circle about zero, up to the noise of its readings.

    An undamped oscillator does too, with two true states, but it strays from a steady turning no more
    than from its circle.
    """
    if len(steps) < MIN_STEPS:
        return False
    here = a[steps] + 1j * b[steps]
    radius, scatter = np.abs(here).mean(), np.abs(here).std()
    if not scatter < min(here.real.std(), here.imag.std()) / 2:
        return False
    noise = np.std(np.hypot(a[steps + 1], b[steps + 1]) - np.abs(here))
    # A short arc is a line, so it counts only on the unit circle.
    round_ = abs(radius - 1) < 0.05 or abs(here.mean()) < 0.9 * radius
    if not round_ or scatter > noise + ROUNDING * radius:
        return False
    for lag in 4 ** np.arange(6):
        inside = steps + lag < runs.stops[runs.of(steps)]
        turns = (a[steps[inside] + lag] + 1j * b[steps[inside] + lag]) * here[inside].conj()
        if len(turns) and np.angle(turns / turns.mean()).std() > CONTRAST * (scatter / radius + ROUNDING):
            return True
    return False


def _sine_first(pair: tuple[str, str], signals: dict[str, np.ndarray], steps: np.ndarray) -> tuple[str, str]:
    """By their names, or else so that the angle grows with the signal that is most like its rate."""
    a, b = pair
    sines = [bool(re.search(r"(?<!co)sin|^s(?![a-z])", name, re.IGNORECASE)) for name in pair]
    if sines[0] != sines[1]:
        return (a, b) if sines[0] else (b, a)
    turns = signals[a][steps] * signals[b][steps + 1] - signals[b][steps] * signals[a][steps + 1]
    likeness = [_correlation(turns, signal[steps]) for name, signal in signals.items() if name not in pair]
    return (a, b) if max(likeness, key=abs, default=0) < -0.5 else (b, a)


def drop_feedthrough(log: RawLog) -> None:
    """Leave out a state that jumps in the very row in which the input does, as an acceleration does."""
    steps = log.runs.sample()
    steps = steps[log.runs.contain(steps + 1)]
    if len(log.names["x"]) < 2 or len(steps) < MIN_STEPS:
        return
    pushes = log.values["u"][steps + 1] - log.values["u"][steps]
    changes = log.values["x"][steps + 1] - log.values["x"][steps]
    if not np.isfinite([np.square(pushes).sum(), np.square(changes).sum()]).all():
        return
    answers = pushes @ np.linalg.lstsq(pushes, changes)[0]
    # Under feedback the input follows the states, but then it changes in nearly every row.
    stepped = np.mean(pushes.any(axis=1)) < 0.6
    for name, change, answer in zip(log.names["x"], changes.T, answers.T, strict=True):
        direct = answer @ answer > DIRECT * (change @ change) and len(log.names["x"]) > 1
        if direct and (stepped or _is_a_rate(log, name, answer, steps)):
            log.remove("x", name)
            log.repair(
                f"{name!r} follows the input directly, so it is no state. It was left out, and the model and "
                "its controller take the other states"
            )


def _is_a_rate(log: RawLog, name: str, answer: np.ndarray, steps: np.ndarray) -> bool:
    """Whether the signal is the rate of another state, whose slope really breaks as the input jumps."""
    u = log.values["u"]
    if np.square(u[steps + 2] - 2 * u[steps + 1] + u[steps]).sum() < np.square(u[steps + 1] - u[steps]).sum():
        return False  # a smooth input may as well follow the signal
    signals = log.named("x")
    signal = signals.pop(name)[steps]
    for other in signals.values():
        slope, bend = other[steps + 1] - other[steps], other[steps + 2] - 2 * other[steps + 1] + other[steps]
        if abs(likeness := _correlation(slope, signal)) > 0.5:
            scale = likeness * slope.std() / signal.std()
            if abs(bend @ answer / (scale * answer @ answer) - 1) < 0.25:
                return True
    return False


def name_accelerations(log: RawLog) -> None:
    """Name a second derivative that the other states and the latest input determine.

    It stays, since a true state looks the same behind a fast actuator, or if the input is computed from it.
    """
    if len(log.names["x"]) < 3:
        return
    steps = log.runs.sample()
    steps = steps[log.runs.of(steps - LAGS) == log.runs.of(steps)]
    steps = steps[:: len(steps) // MANY_STEPS + 1]
    if len(steps) < MIN_STEPS:
        return
    x, u = log.values["x"][steps], log.values["u"][steps - np.arange(LAGS)[:, None]]
    slopes = log.values["x"][steps + 1] - log.values["x"][steps - 1]
    usual = np.abs(slopes) <= CONTRAST * np.quantile(np.abs(slopes), 0.9, axis=0)  # no wraps or seams
    likeness = np.corrcoef(slopes * usual, x, rowvar=False)[: x.shape[1], x.shape[1] :]
    rate_of = np.abs(likeness) > 0.9  # row i marks the rate of state i
    if not np.isfinite([np.square(x).sum(), np.square(u).sum()]).all():
        return
    for k in np.flatnonzero((rate_of @ rate_of & ~np.eye(len(rate_of), dtype=bool)).any(axis=0)):
        others = np.c_[np.delete(x, k, axis=1), np.ones(len(x))]
        left = [_unexplained(x[:, k], np.c_[others, inputs]) for inputs in u]
        if np.argmin(left) <= 1 and min(left) < _unexplained(x[:, k], others) / 10:
            log.repair(
                f"{log.names['x'][k]!r} is an acceleration that follows the input within one sample, so it "
                "is no state. Leave it out, unless the input was computed from it"
            )


def _unexplained(signal: np.ndarray, regressors: np.ndarray) -> float:
    return float(np.var(signal - regressors @ np.linalg.lstsq(regressors, signal)[0]))


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.mean((a - a.mean()) * (b - b.mean())) / (a.std() * b.std() or 1))
