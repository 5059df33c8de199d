"""Sampled runs of a plant, checked and cut into unbroken pieces."""

import copy
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from kgfl_torch.data import clock, faults
from kgfl_torch.data.breaks import RawLog
from kgfl_torch.data.columns import column_fault
from kgfl_torch.data.runs import Runs
from kgfl_torch.data.signals import as_names, gather, positive
from kgfl_torch.errors import KGFLError, KGFLWarning, check_choice

Names = str | Iterable[str]
Angles = Names | Mapping[str, float]

ANGLES_NOTE = "Taken as wrapped angles"


class Trajectories:
    """Runs of a plant: its states `x` or outputs `y` or both, and its inputs `u`.

    A signal is (samples,), (samples, width), (runs, samples, width) or a list of runs, as NumPy arrays,
    tensors or pandas objects. `u` may have one row fewer: row k acts from sample k to sample k + 1.
    Give either the stamps `t` or the interval `dt`, in seconds. `angles` names the wrapped angles, or maps
    names to periods other than 2 pi. By default they are detected.

    Attributes:
        x, y, u: (P, n), (P, p) and (P, m), finite float64, all runs end to end. `x` or `y` may be None.
        t, dt: the stamps (P,), or None if the clock is uniform; and the typical step.
        starts, stops: run i is rows `starts[i]:stops[i]`, unbroken and at least 2 rows long.
        state_names, input_names, output_names: one name a column.
        periods: the period of each wrapped angle, by name. The values stay as they were logged.
        clipped: the bounds (low, high) at which a sensor sticks, by name. A free side is infinite.
            Those rows are kept, since the input still acts in them.
        notes: what was done to the data. Each sentence is also raised as a warning.
        repairs: the notes to check, on rows that were lost and readings that were not believed.
    """

    def __init__(
        self,
        x: Any = None,
        u: Any = None,
        *,
        y: Any = None,
        t: Any = None,
        dt: float | None = None,
        state_names: Names | None = None,
        input_names: Names | None = None,
        output_names: Names | None = None,
        angles: Angles | None = None,
    ) -> None:
        if u is None or (x is None and y is None):
            raise KGFLError("Trajectories need the inputs u, and the states x or the outputs y.")
        if (t is None) == (dt is None):
            got = "neither" if t is None else "both"
            raise KGFLError(f"Give either the time stamps t or the sampling interval dt; got {got}.")
        names = {"x": state_names, "u": input_names, "y": output_names}
        log, step = gather({"x": x, "y": y, "u": u}, names, t)
        self._settle(log, step if dt is None else dt, angles)
        self.check_columns()
        for note in self.notes:
            warnings.warn(note, KGFLWarning, stacklevel=2)

    @classmethod
    def _from_log(cls, log: RawLog, dt: float | None, angles: Angles | None) -> "Trajectories":
        """For the readers, to whom a constant column is no error: it may vary in the next file."""
        data = cls.__new__(cls)
        data._settle(log, dt, angles)
        return data

    def _settle(self, log: RawLog, dt: float | None, angles: Angles | None) -> None:
        dt = None if dt is None else positive("dt", dt)
        self.state_names, self.input_names, self.output_names = (log.names[label] for label in "xuy")
        with np.errstate(over="ignore", invalid="ignore"):
            log.drop_copies()
            log.drop_missing()
            log.cut_at_clock_breaks()
            self.periods = _periods(log, angles)
            log.cut_at_seams(self.periods)
            if log.t is not None:
                dt = clock.steady_step(log.t, log.runs)
        self.t = log.t if dt is None else None
        self.dt = dt or clock.typical_step(np.asarray(log.t), log.runs)
        self.x, self.y, self.u = log.values.get("x"), log.values.get("y"), log.values["u"]
        self._keep(log.runs)
        if log.lone_rows:
            log.notes.append(f"Dropped {log.lone_rows} run(s) of a single row.")
        self.clipped = self._find_clipping(log)
        self.notes = tuple(log.notes)
        self.repairs = tuple(note for note in self.notes if not note.startswith(ANGLES_NOTE))

    def _find_clipping(self, log: RawLog) -> dict[str, tuple[float, float]]:
        clipped: dict[str, tuple[float, float]] = {}
        for names, values in (self.state_names, self.x), (self.output_names, self.y):
            for name, signal in zip(names, () if values is None else values.T, strict=True):
                bounds = faults.clipping(signal, Runs(self.starts, self.stops))
                if np.isfinite(bounds).any() and name not in self.periods | clipped:
                    clipped[name] = bounds
                    log.notes.append(
                        f"{name!r} is clipped at {' and '.join(f'{b:g}' for b in bounds if np.isfinite(b))} "
                        f"in {np.isin(signal, bounds).sum()} samples, which are not believed."
                    )
        return clipped

    def _keep(self, runs: Runs) -> None:
        self.x, self.y, self.t = (
            None if part is None else runs.take(part) for part in (self.x, self.y, self.t)
        )
        self.u = runs.take(self.u)
        tiling = Runs.tiling(runs.lengths)
        self.starts, self.stops = tiling.starts, tiling.stops

    def check_columns(self) -> None:
        """Refuse a constant column, and states, inputs or outputs that are linearly dependent."""
        sample = Runs(self.starts, self.stops).sample()
        for kind, values, names in [
            ("input", self.u, self.input_names),
            ("state", self.x, self.state_names),
            ("output", self.y, self.output_names),
        ]:
            if values is not None and (fault := column_fault(kind, values, names, sample)):
                raise KGFLError(fault)

    def split(self, share: float = 0.2) -> tuple["Trajectories", "Trajectories"]:
        """A part to fit, and about `share` of the rows held out.

        Whole runs from all over the data are held out if there are enough, and else the end of each long run.
        """
        if positive("share", share) >= 1:
            raise KGFLError(f"share must lie between 0 and 1, but it is {share}.")
        runs = Runs(self.starts, self.stops)
        held = np.diff(np.floor(share * np.arange(len(self.starts) + 1) + 0.5)) > 0
        if len(held) >= 5 and abs(runs.lengths[held].sum() / len(self) - share) < min(share, 1 - share) / 2:
            parts = runs[~held], runs[held]
        else:
            tails = np.minimum(np.maximum((share * runs.lengths).round().astype(int), 2), runs.lengths - 2)
            cuts = self.stops - np.where(tails > 1, tails, 0)
            parts = Runs(self.starts, cuts), Runs(cuts, self.stops)[tails > 1]
        if not len(parts[1].starts):
            raise KGFLError(
                f"{len(self)} rows are too few to hold some out. Record longer runs, or more of them."
            )
        fit, held_out = copy.copy(self), copy.copy(self)
        fit._keep(parts[0])
        held_out._keep(parts[1])
        return fit, held_out

    def __len__(self) -> int:
        return len(self.u)

    def __repr__(self) -> str:
        signals = {"states": self.state_names, "inputs": self.input_names, "outputs": self.output_names}
        parts = [
            f"{len(self)} rows in {len(self.starts)} run(s)",
            f"dt{'=' if self.t is None else '~'}{self.dt:.6g}",
        ]
        parts += [f"{kind}={list(names)}" for kind, names in signals.items() if names]
        parts += [f"angles={list(self.periods)}"] if self.periods else []
        parts += [f"{len(self.notes)} note(s)"] if self.notes else []
        return f"Trajectories({', '.join(parts)})"


def _periods(log: RawLog, angles: Angles | None) -> dict[str, float]:
    """The periods that the user gave, or else those that the data shows."""
    candidates = dict.fromkeys(log.names["x"] + log.names["y"])
    if angles is None:
        periods = log.wraps(set(candidates))
        if periods:
            listed = ", ".join(f"{name!r} (period {period:.4g})" for name, period in periods.items())
            log.notes.append(f"{ANGLES_NOTE}: {listed}. Set angles= to confirm or change this.")
        return periods
    names = as_names("angles", angles)
    for name in names:
        check_choice("angle", name, candidates)
    if isinstance(angles, Mapping):
        return {name: positive(f"The period of {name!r}", angles[name]) for name in names}
    for name, period in log.wraps(set(names)).items():
        if period == 360:
            raise KGFLError(f"{name!r} wraps at 360, not at 2 pi. Give angles={{{name!r}: 360}}.")
    return dict.fromkeys(names, 2 * np.pi)
