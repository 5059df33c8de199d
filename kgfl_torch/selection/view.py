"""Settles what the model's state is, and how the log becomes windows of it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kgfl_torch.data.log import Log
from kgfl_torch.data.reading import Reading
from kgfl_torch.data.source import Source
from kgfl_torch.data.windows import Windows
from kgfl_torch.dictionaries.formula import derivative_name
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.transform import Fields
from kgfl_torch.selection.options import Options
from kgfl_torch.selection.pilot import EXACT, Pilot
from kgfl_torch.selection.timing import Tuner

LEAP = 6.0  # times the step that nine in ten stay under


@dataclass
class View:
    """A source, read in one way. `centres` and `periods` wrap the angles among the logged columns."""

    source: Source
    reading: Reading
    centres: np.ndarray
    periods: np.ndarray
    pilot: Pilot  # of the sample
    longest_delay: float  # that was searched for
    step_limits: np.ndarray | None = None  # larger steps are left out
    guide: Fields | None = None  # places a state between each two samples

    @property
    def names(self) -> tuple[str, ...]:
        pairs = zip(self.source.output_names, self.reading.degrees, strict=False)
        return self.source.state_names or tuple(derivative_name(y, k) for y, r in pairs for k in range(r))

    @property
    def logged(self) -> np.ndarray:
        """The states that are columns of the log, and not derivatives of one."""
        degrees = self.reading.degrees
        return np.cumsum([0, *degrees[:-1]]) if degrees else np.arange(self.reading.states)

    @property
    def sample(self) -> Log:
        return self.prepared(self.source.sample)

    def prepared(self, log: Log) -> Log:
        log = log.wrapped(self.centres, self.periods)
        return log if self.step_limits is None else log.slower_than(self.step_limits)

    def windows(self, log: Log) -> Windows:
        windows = self.reading.windows(self.prepared(log))
        return windows.halve(self.guide.input_map) if self.guide and len(windows) else windows

    def changed(self, **changes: Any) -> "View":
        view = replace(self, **changes)
        view.pilot = Pilot(view.windows(self.source.sample), view.reading.rows)
        return view

    def centred_pilot(self, point: np.ndarray) -> Pilot:
        """Wrap angles about this state, and outputs about their values there."""
        if not self.periods.any():
            return self.pilot
        states = self.reading.states
        self.centres[:states] = point[self.logged]
        if self.periods[states:].any():
            x = self.sample.values[:, :states]
            nearest = np.linalg.norm((x - point) / x.std(0), axis=1).argmin()
            self.centres[states:] = self.source.sample.values[nearest, states:]
            for output, state in copied_states(self.source):
                self.centres[output] = point[state]
        self.pilot = Pilot(self.windows(self.source.sample), self.reading.rows)
        return self.pilot


def copied_states(source: Source) -> list[tuple[int, int]]:
    """Pairs of columns in which an output is one of the states."""
    n, columns = len(source.state_names), source.sample.values.T
    return [(k, i) for k in range(n, len(columns)) for i in range(n) if np.allclose(columns[k], columns[i])]


def choose_view(source: Source, options: Options) -> View:
    degrees = options.degrees(len(source.input_names), len(source.state_names))
    periods = np.array([source.periods.get(name, 0.0) for name in source.state_names + source.output_names])
    for output, state in copied_states(source):
        periods[[output, state]] = periods[[output, state]].max()
    phases = np.exp(2j * np.pi * source.sample.values[:, periods > 0] / periods[periods > 0]).mean(0)
    centres = np.zeros(len(periods))
    centres[periods > 0] = np.angle(phases) * periods[periods > 0] / (2 * np.pi)
    start = Reading(
        states=len(source.state_names or source.output_names),
        degrees=() if source.state_names else degrees or (),
        hold=options.hold or "held",
        delay=float(options.delay or 0),
        window=int(options.window or 1),
        reach=int(np.clip(source.sample.typical_steps // 40, 1, 6)),
        scheme=options.scheme,
    )
    tuner = Tuner(source.sample.wrapped(centres, periods), options.free_timing)
    if not source.state_names and degrees is None:
        start = replace(start, degrees=tuner.degrees(start))
    reading, pilot = tuner.tune(start)
    longest = tuner.delays[-1] + 0.4 if "delay" in tuner.free else np.inf
    return without_escapes(View(source, reading, centres, periods, pilot, longest), start, options)


def without_escapes(view: View, start: Reading, options: Options) -> View:
    """Leave out rare, very large steps, if the rest then fits far better.

    An escaping run outruns the sample rate, and its last few steps can outweigh all the others.
    """
    noise = view.pilot.own_errors.noise
    if noise < EXACT**2 or view.reading.scheme == "forward":
        return view
    steps = view.sample.step_sizes()
    limits = LEAP * np.quantile(steps, 0.9, axis=0)
    if not (limits.all() and (steps > limits).any()):
        return view
    with suppress(KGFLError):  # too little may be left
        reading, pilot = Tuner(view.sample.slower_than(limits), options.free_timing).tune(start)
        if pilot.own_errors.noise < noise / 4:
            return replace(view, reading=reading, pilot=pilot, step_limits=limits)
    return view
