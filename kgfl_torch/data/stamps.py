"""Stamps that do not count off the samples: rows out of order, several rows a stamp, and bursts."""

import numpy as np

from kgfl_torch.data import clock
from kgfl_torch.data.breaks import RawLog
from kgfl_torch.data.runs import Runs

EVENT_ROWS = 3  # an event is logged before and after; more rows to a stamp come from a coarse clock
AT_REST = 0.1  # between the rows of one event, a sensor moves less than this share of its usual step
HASTY = 0.25  # a row that follows within this share of the mean step belongs to a burst
MIN_BURSTS = MIN_EVENTS = 10  # fewer show no habit


def mend_stamps(log: RawLog) -> None:
    """Leave one row for each instant, stamped when it was sampled."""
    if log.t is None:
        _drop_rows_before_events(log)
        return
    stalled = len(log.runs.find(log.t, lambda step: step <= 0)) > 0
    if stalled and not log.complete:
        _sort_topics(log, log.t)
    events = stalled and _logs_events(log, log.t)
    if not events and _spread_bursts(log, log.t):
        return
    if stalled:
        _merge_rows(log, log.t, events)


def _drop_rows_before_events(log: RawLog) -> None:
    """Without stamps, an event shows as a step of the input at which the moving sensors stand still."""
    sample = log.runs.sample()
    switched = _changes(log, "u", sample).any(axis=1)
    if not log.complete or not MIN_EVENTS <= switched.sum() < 0.4 * len(sample):
        return
    moved = _changes(log, "xy", sample).sum(axis=1) > 0
    if moved[switched].mean() < 0.1 and moved[~switched].mean() > 0.9:
        steps = log.runs.find(log.values["u"], lambda change: change != 0)
        steps = steps[~_changes(log, "xy", steps).any(axis=1)]
        log.note(f"Kept the last row at {len(steps)} event(s), where only the input changes", steps[0])
        rows = np.delete(np.arange(log.given.stops[-1]), steps)
        log.replace(
            {label: part[rows] for label, part in log.values.items()}, None, log.given.among(rows).lengths
        )


def _sort_topics(log: RawLog, t: np.ndarray) -> None:
    """Rows of different topics may overtake each other. Time has not restarted if no signal's own has."""
    for signal in log.named("xyu").values():
        rows, runs = log.entries(signal)
        if len(runs.find(t[rows], lambda step: step < 0)):
            return
    if not np.isnan(t).any():
        order = np.lexsort([t, log.given.of(np.arange(len(t)))])
        log.replace(
            {label: values[order] for label, values in log.values.items()}, t[order], log.given.lengths
        )


def _logs_events(log: RawLog, t: np.ndarray) -> bool:
    """Whether rows that share a stamp show one instant: the sensors stand still, or just the input steps."""
    still = log.runs.find(t, lambda step: step == 0)
    if len(still) < EVENT_ROWS or np.median(log.runs.stretches(still).lengths) >= EVENT_ROWS:
        return False
    others = np.setdiff1d(log.runs.sample(), still)
    if not len(others):
        return False
    switched, usually = (np.mean(_changes(log, "u", steps).any(axis=1)) for steps in (still, others))
    at_rest = _changes(log, "xy", still).mean(axis=0) <= AT_REST * _changes(log, "xy", others).mean(axis=0)
    return bool(at_rest.all() or (switched > 0.9 and usually < 0.5))


def _merge_rows(log: RawLog, t: np.ndarray, events: bool) -> None:
    """Of the rows of one instant, keep the last entry of each signal. This breaks no run."""
    still = log.runs.find(t, lambda step: step == 0)
    differ = _changes(log, "xyu", still).sum(axis=1) > 0
    if not events:
        rare = len(still) <= max(2, clock.RARE * len(t))
        same = ~_changes(log, "xy", still).any(axis=1) if rare else ~differ
        if not rare and same.mean() < 0.9:  # a coarse clock, on which a plant at rest repeats itself
            return
        still, differ = still[same], differ[same]
    if not len(still):
        return
    if differ.any():
        log.note(f"Kept the last row at {differ.sum()} time stamp(s) with several rows", still[differ][0])
    elif log.complete:
        log.note(f"Dropped {len(still)} row(s) that repeat the row before and its time stamp", still[0] + 1)
    firsts = np.delete(np.arange(len(t)), still + 1)

    def last_entries(values: np.ndarray) -> np.ndarray:
        rows = np.maximum.reduceat(np.where(np.isnan(values), 0, np.arange(len(t))[:, None]), firsts)
        return np.take_along_axis(values, np.maximum(rows, firsts[:, None]), axis=0)

    merged = {label: last_entries(values) for label, values in log.values.items()}
    log.replace(merged, t[firsts], log.given.among(firsts).lengths)


def _spread_bursts(log: RawLog, t: np.ndarray) -> bool:
    """Restamp rows that were sampled at a steady rate, and stamped as they arrived, several at once."""
    sample = log.runs.sample()
    if len(sample) < 2 * MIN_BURSTS:
        return False
    steps = t[sample + 1] - t[sample]
    pause = np.sort(np.nan_to_num(steps))[-MIN_BURSTS]
    sample, steps = (part[(steps >= 0) & (steps <= 2 * pause)] for part in (sample, steps))
    if not pause > 0 or not len(steps):
        return False
    hasty = steps < HASTY * steps.mean()
    if hasty.mean() < HASTY and (steps == 0).mean() <= clock.RARE:
        return False
    if np.count_nonzero(hasty[:-1] & ~hasty[1:]) < MIN_BURSTS - 1 or clock.is_coarse(t[sample], pause):
        return False
    # Had the rows been sampled as they are stamped, the sensors would hardly move within a burst.
    within, between = (_changes(log, "xy", sample[chosen]).mean(axis=0) for chosen in (hasty, ~hasty))
    if not within.any() or (within < between / 2).any():
        return False
    breaks = log.runs.find(t, lambda step: ~((step >= 0) & (step <= 2 * pause)))
    # The last row of a burst has waited least.
    prompt = log.runs.find(t, lambda step: step >= HASTY * steps.mean())
    steady = _steady_clock(t, log.runs.cut(breaks), prompt, pause)
    if steady is None:
        return False
    log.t, dt = steady
    log.note(f"The time stamps arrive in bursts. The rows were spread evenly, {dt:.6g} s apart")
    log.cut(breaks, "The time stamps have a gap")
    return True


def _steady_clock(
    t: np.ndarray, runs: Runs, trusted: np.ndarray, slack: float
) -> tuple[np.ndarray, float] | None:
    """Stamps at one rate through the trusted rows of each run, if those lie within `slack` of it."""
    run = runs.of(trusted)
    counts = np.bincount(run, minlength=len(runs.starts))

    def centred(values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(run, values, len(counts)) / np.maximum(counts, 1))[run]

    rows, elapsed = centred(trusted.astype(float)), centred(t[trusted] - t[runs.starts][run])
    if not rows.any():
        return None
    dt = rows @ elapsed / (rows @ rows)
    scatter = elapsed - dt * rows
    if not dt > 0 or np.quantile(np.abs(scatter), 0.9) > slack:
        return None
    dt = clock.shortest(dt, 3 * scatter.std() / np.linalg.norm(rows) + 1e-6 * dt)
    counted = np.arange(len(t)) - np.repeat(runs.starts, runs.lengths)
    return np.repeat(t[runs.starts], runs.lengths) + dt * counted, dt


def _changes(log: RawLog, labels: str, steps: np.ndarray) -> np.ndarray:
    """How far each signal moves over each step, (steps, signals). An empty cell does not move."""
    parts = [values[steps + 1] - values[steps] for label, values in log.values.items() if label in labels]
    return np.nan_to_num(np.abs(np.hstack(parts)))
