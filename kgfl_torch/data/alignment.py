"""Each signal has its own clock. Here they come onto one: that of the slowest sensor.

A sensor is used where it is fresh, and a faster one is interpolated there. An input is held from one
entry to the next, and averaged over each step.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from kgfl_torch.data import freshness, jumps
from kgfl_torch.data.breaks import RawLog
from kgfl_torch.data.clock import GAP, LATE
from kgfl_torch.data.freshness import Fresh, Readings
from kgfl_torch.data.runs import CHUNK, Runs
from kgfl_torch.errors import KGFLError

SPARSE = 0.2  # a signal that skips rows more often than this has its own clock, and not just dropouts
SIMULTANEOUS = 1e-4  # stamps this share of a step apart differ by their rounding alone
EDGES = 0.1  # signals never start and stop together, but to lose more than this share is worth a look


@dataclass(frozen=True)
class Channel:
    """One signal's own readings, run by run."""

    runs: list[Readings]

    @cached_property
    def spacings(self) -> np.ndarray:
        return np.concatenate([np.diff(t) for t, _ in self.runs])

    @cached_property
    def step(self) -> float:
        return float(np.median(self.spacings)) if len(self.spacings) else np.inf


def align(log: RawLog, periods: dict[str, float]) -> None:
    """Bring the log onto one clock, if some signal is not fresh in every row."""
    sparse = [name for name, signal in log.named("xyu").items() if _skips_rows(log, signal)]
    suspects = [name for name, signal in log.named("xy").items() if _may_be_filled(log, signal)]
    if not sparse and not suspects:
        return
    t = log.cut_where_time_fails()
    filled = {name: fresh for name in suspects if (fresh := _fresh(log, name, t))}
    if not sparse and not filled:
        return
    sensors, inputs = (
        {
            name: Channel(filled[name].runs if name in filled else _entries(log, s, t))
            for name, s in named.items()
        }
        for named in (log.named("xy"), log.named("u"))
    )
    for name, channel in (sensors | inputs).items():
        if not (len(channel.spacings) if name in sensors else any(len(t) for t, _ in channel.runs)):
            raise KGFLError(f"{name!r} has too few readings: nearly all its cells are empty. Leave it out.")
    slowest = max(sensors, key=lambda name: sensors[name].step)
    ticks = _overlap(log, sensors[slowest], sensors, inputs)
    step = sensors[slowest].step
    columns = {name: _sampled(channel, ticks, periods.get(name)) for name, channel in sensors.items()}
    columns |= {name: _averaged(channel, ticks, step, name in sparse) for name, channel in inputs.items()}
    found = [
        f"{name!r} updates every {fresh.rows:.3g} rows, and {fresh.filled} in between"
        for name, fresh in filled.items()
    ]
    found += [
        f"{name!r} has a reading every {sensors[name].step:.4g} s" for name in sparse if name in sensors
    ]
    found += [f"{name!r} was held between its entries" for name in sparse if name in inputs]
    log.note(
        f"The signals have their own clocks: {'; '.join(found)}. All were taken at the readings of "
        f"{slowest!r}, {step:.4g} s apart, with the mean input from one to the next"
    )
    values = {label: np.column_stack([columns[name] for name in log.names[label]]) for label in log.values}
    log.replace(values, np.concatenate(ticks), np.array([len(run) for run in ticks]))


def _skips_rows(log: RawLog, signal: np.ndarray) -> bool:
    """Whether the empty cells are too many or too regular for dropouts, or leave no gap in time."""
    if log.complete:
        return False
    empty = np.isnan(signal)
    spacings, holes = (log.runs.spacings(np.flatnonzero(rows)) for rows in (~empty, empty))
    if not len(spacings):
        return not empty.all()
    if np.isnan(sum(log.named("xyu").values())).all():  # no row is complete, as if the clocks never met
        return bool(empty.any())
    if log.t is not None and _loses_no_time(log.t, np.flatnonzero(~empty), log.runs):
        return True
    rhythm = freshness.is_regular(holes) and np.median(holes) > 1 and holes.sum() > len(signal) / 2
    return bool(np.mean(spacings > 1) > SPARSE or (rhythm and empty.mean() > SPARSE / 4))


def _loses_no_time(t: np.ndarray, rows: np.ndarray, runs: Runs) -> bool:
    """Whether the rows between these entries are extra ones, as where two clocks nearly always agree."""
    inside = np.diff(runs.of(rows)) == 0
    steps, skipping = np.diff(t[rows])[inside], np.diff(rows)[inside] > 1
    return bool(skipping.any() and np.mean(steps[skipping] < LATE * np.median(steps)) > freshness.MOST)


def _may_be_filled(log: RawLog, signal: np.ndarray) -> bool:
    rows, runs = log.entries(signal)
    return freshness.may_be_filled(signal[rows], runs)


def _entries(log: RawLog, signal: np.ndarray, t: np.ndarray) -> list[Readings]:
    """The cells that are not empty."""
    rows = np.flatnonzero(~np.isnan(signal))
    runs = log.runs.among(rows)
    return [(t[rows[a:b]], signal[rows[a:b]]) for a, b in zip(runs.starts, runs.stops, strict=True)]


def _fresh(log: RawLog, name: str, t: np.ndarray) -> Fresh | None:
    """The readings among the entries, if the logger made up the others."""
    signal = log.named("xy")[name]

    def among(rows: np.ndarray) -> Fresh | None:
        entries = t[rows], signal[rows], log.runs.among(rows)
        return freshness.repeated(*entries) or freshness.interpolated(*entries, log.values["u"][rows])

    rows = log.runs.take(np.arange(len(t)))
    rows = rows[~np.isnan(signal[rows])]
    # A lively excerpt clears a long log at a fraction of the cost.
    excerpt = rows[len(rows) // 2 :][:CHUNK]
    lively = len(rows) > 2 * CHUNK and np.count_nonzero(np.diff(signal[excerpt])) > CHUNK / 10
    return None if lively and not among(excerpt) else among(rows)


def _overlap(
    log: RawLog, slowest: Channel, sensors: dict[str, Channel], inputs: dict[str, Channel]
) -> list[np.ndarray]:
    """The slowest sensor's stamps, from where all signals have begun to where the first sensor ends."""
    ticks, slack = [], SIMULTANEOUS * slowest.step
    for i, (t, _) in enumerate(slowest.runs):
        first = max(channel.runs[i][0].min(initial=np.inf) for channel in (sensors | inputs).values())
        last = min(channel.runs[i][0].max(initial=-np.inf) for channel in sensors.values())
        ticks.append(t[(t >= first - slack) & (t <= last + slack)])
    spans = {name: sum(np.ptp(t) for t, _ in channel.runs if len(t)) for name, channel in sensors.items()}
    shared = sum(np.ptp(t) + slowest.step for t in ticks if len(t) > 1)
    if shared < (1 - EDGES) * max(spans.values()) - len(ticks) * slowest.step:
        times = {name: np.concatenate([t for t, _ in c.runs]) for name, c in (sensors | inputs).items()}
        listed = ", ".join(f"{name!r} from {t.min():.10g} to {t.max():.10g} s" for name, t in times.items())
        if not shared:
            raise KGFLError(
                f"The signals share no time: {listed}. Give their clocks one origin and one unit."
            )
        log.repair(f"Only {shared:.4g} s of the log have all signals, and the rest was dropped: {listed}")
    return ticks


def _sampled(sensor: Channel, ticks: list[np.ndarray], period: float | None) -> np.ndarray:
    """The sensor at the ticks, and NaN within its gaps."""
    if period is None:
        every = np.concatenate([values for _, values in sensor.runs])
        period = jumps.wrap_period(every, Runs.tiling(np.array([len(t) for t, _ in sensor.runs if len(t)])))
    parts = []
    for (t, values), at in zip(sensor.runs, ticks, strict=True):
        slack = SIMULTANEOUS * sensor.step
        before, after = np.searchsorted(t, at + slack, "right") - 1, np.searchsorted(t, at - slack)
        part = values[before]
        # Between equal readings nothing is made up, so that a clipped sensor stays at its bound.
        between = part != values[after]
        if between.any():
            path = np.unwrap(values, period=period) if period else values
            curve = Akima1DInterpolator(t, path, method="makima")
            part[between] += curve(at[between]) - path[before[between]]
        part[t[after] - t[before] > GAP * sensor.step] = np.nan
        parts.append(part)
    return np.concatenate(parts)


def _averaged(command: Channel, ticks: list[np.ndarray], step: float, sparse: bool) -> np.ndarray:
    """The mean of the held input from each tick to the next, and NaN where it is not known.

    An input that is logged when it changes holds for good. One that is logged on a clock can drop out.
    """
    repeats = any((np.diff(values) == 0).any() for _, values in command.runs)
    clocked = freshness.is_regular(command.spacings) and (repeats or command.step <= GAP * step)
    patience = GAP * command.step if clocked or not sparse else np.inf
    parts = [np.empty(0)]
    for (t, values), at in zip(command.runs, ticks, strict=True):
        if not len(at):
            continue
        slack, ends = SIMULTANEOUS * step, np.append(at[1:], at[-1])
        first = np.searchsorted(t, at + slack, "right") - 1
        last = np.maximum(np.searchsorted(t, ends - slack, "right") - 1, first)
        areas = np.r_[0, np.cumsum(values[:-1] * np.diff(t))]
        area = areas[last] + values[last] * (ends - t[last]) - areas[first] - values[first] * (at - t[first])
        switches = np.r_[0, np.cumsum(np.diff(values) != 0)]
        part = np.divide(area, ends - at, out=values[first], where=switches[last] > switches[first])
        lapses = np.r_[0, np.cumsum(np.diff(t, append=at[-1]) > patience)]
        part[lapses[last + 1] > lapses[first]] = np.nan
        parts.append(part)
    return np.concatenate(parts)
