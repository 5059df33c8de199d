"""Settles what the model's state is, and how the log becomes windows of it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kgfl_torch.data.log import Log
from kgfl_torch.data.reading import Reading
from kgfl_torch.data.source import Source
from kgfl_torch.data.windows import Windows
from kgfl_torch.dictionaries.formula import derivative_name
from kgfl_torch.model.transform import Fields
from kgfl_torch.selection.options import Options
from kgfl_torch.selection.pilot import Pilot
from kgfl_torch.selection.timing import Tuner


@dataclass
class View:
    """A source, read in one way. `centres` and `periods` wrap the angles among the logged columns."""

    source: Source
    reading: Reading
    centres: np.ndarray
    periods: np.ndarray
    pilot: Pilot  # of the sample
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
        return self.source.sample.wrapped(self.centres, self.periods)

    def windows(self, log: Log) -> Windows:
        windows = self.reading.windows(log.wrapped(self.centres, self.periods))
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
    return View(source, reading, centres, periods, pilot)
