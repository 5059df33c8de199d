"""Sampled runs of a plant, checked and cut into unbroken pieces."""

import copy
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from kgfl_torch.data import clock
from kgfl_torch.data.alignment import align
from kgfl_torch.data.breaks import RawLog
from kgfl_torch.data.clipping import find_clipping
from kgfl_torch.data.columns import column_fault
from kgfl_torch.data.faults import mend_readings
from kgfl_torch.data.keywords import checks_keywords
from kgfl_torch.data.redundant import drop_feedthrough, join_sines_and_cosines, name_accelerations
from kgfl_torch.data.runs import Runs
from kgfl_torch.data.signals import as_names, gather, positive
from kgfl_torch.data.stamps import mend_stamps
from kgfl_torch.errors import KGFLError, KGFLWarning, check_choice

Names = str | Iterable[str]
Angles = Names | Mapping[str, float]

ANGLES_NOTE = "Taken as wrapped angles"


class Trajectories:
    """Runs of a plant: its states `x` or outputs `y` or both, its inputs `u` and any disturbances `d`.

    A signal is (samples,), (samples, width), (runs, samples, width) or a list of runs, as NumPy arrays,
    tensors or pandas objects. `u` may have one row fewer: row k acts from sample k to sample k + 1.
    `d` is shaped like `u`, and holds what acts on the plant and is measured, but cannot be set.
    Give either the stamps `t` or the interval `dt`, in seconds. Stamps may have another `time_unit`.
    `angles` names the wrapped angles, or maps names to periods other than 2 pi. By default they are detected.
    NaN is an empty cell: signals that have their own clocks are brought onto that of the slowest sensor.

    Attributes:
        x, y, u, d: (P, width), finite float64, all runs end to end. Those that were not given are None.
        t, dt: the stamps (P,), or None if the clock is uniform; and the typical step.
        starts, stops: run i is rows `starts[i]:stops[i]`, unbroken and at least 2 rows long.
        state_names, input_names, output_names, disturbance_names: one name a column.
        periods: the period of each wrapped angle, by name. The values stay as they were logged.
        clipped: the bounds (low, high) at which a sensor sticks, by name. A free side is infinite.
            Those rows are kept, since the input still acts in them.
        notes: what was done to the data. Each sentence is also raised as a warning.
        repairs: the notes to check, on rows that were lost and readings that were not believed.
    """

    @checks_keywords
    def __init__(
        self,
        x: Any = None,
        u: Any = None,
        *,
        y: Any = None,
        d: Any = None,
        t: Any = None,
        dt: float | None = None,
        state_names: Names | None = None,
        input_names: Names | None = None,
        output_names: Names | None = None,
        disturbance_names: Names | None = None,
        angles: Angles | None = None,
        time_unit: str | None = None,
    ) -> None:
        if u is None or (x is None and y is None):
            raise KGFLError("Trajectories need the inputs u, and the states x or the outputs y.")
        if (t is None) == (dt is None):
            got = "neither" if t is None else "both"
            raise KGFLError(f"Give either the time stamps t or the sampling interval dt; got {got}.")
        if time_unit is not None and t is None:
            raise KGFLError("time_unit is the unit of the stamps t. Give dt in seconds, without it.")
        names = {"x": state_names, "u": input_names, "y": output_names, "d": disturbance_names}
        self._settle(gather({"x": x, "y": y, "u": u, "d": d}, names, t, dt, time_unit), angles)
        self.check_columns()
        for note in self.notes:
            warnings.warn(note, KGFLWarning, stacklevel=3)

    @classmethod
    def _from_log(cls, log: RawLog, angles: Angles | None) -> "Trajectories":
        """For the readers, to whom a constant column is no error: it may vary in the next file."""
        data = cls.__new__(cls)
        data._settle(log, angles)
        return data

    def _settle(self, log: RawLog, angles: Angles | None) -> None:
        """Mend the stamps and the readings, come onto one clock, and cut at every break."""
        periods = _given_periods(log, angles)
        with np.errstate(all="ignore"):
            mend_stamps(log)
            mend_readings(log, periods)
            align(log, periods)
            log.drop_missing()
            log.cut_at_clock_breaks()
            periods |= _found_periods(log, angles, periods) | join_sines_and_cosines(log)
            drop_feedthrough(log)
            name_accelerations(log)
            log.cut_at_seams(periods)
            self.clipped = find_clipping(log, periods)
            dt = log.dt if log.t is None else clock.steady_step(log.t, log.runs)
        self.state_names, self.output_names, self.disturbance_names = (log.names[label] for label in "xyd")
        m = len(log.names["u"]) - len(self.disturbance_names)
        self.input_names = log.names["u"][:m]
        self.periods = periods
        self.t = log.t if dt is None else None
        self.dt = dt or clock.typical_step(np.asarray(log.t), log.runs)
        self.x, self.y, self.u = log.values.get("x"), log.values.get("y"), log.values["u"][:, :m]
        self.d = log.values["u"][:, m:] if self.disturbance_names else None
        self._keep(log.runs)
        if log.lone_rows:
            log.repair(f"Dropped {log.lone_rows} run(s) of a single row")
        self.notes = tuple(log.notes)
        self.repairs = tuple(note for note, is_repair in log.notes.items() if is_repair)

    def _keep(self, runs: Runs) -> None:
        self.x, self.y, self.d, self.t = (
            None if part is None else runs.take(part) for part in (self.x, self.y, self.d, self.t)
        )
        self.u = runs.take(self.u)
        tiling = Runs.tiling(runs.lengths)
        self.starts, self.stops = tiling.starts, tiling.stops

    def check_columns(self) -> None:
        """Refuse a constant column, and signals of one kind that are linearly dependent."""
        sample = Runs(self.starts, self.stops).sample()
        for kind, values, names in [
            ("input", self.u, self.input_names),
            ("disturbance", self.d, self.disturbance_names),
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
        signals["disturbances"] = self.disturbance_names
        parts = [
            f"{len(self)} rows in {len(self.starts)} run(s)",
            f"dt{'=' if self.t is None else '~'}{self.dt:.6g}",
        ]
        parts += [f"{kind}={list(names)}" for kind, names in signals.items() if names]
        parts += [f"angles={list(self.periods)}"] if self.periods else []
        parts += [f"{len(self.notes)} note(s)"] if self.notes else []
        return f"Trajectories({', '.join(parts)})"


def _given_periods(log: RawLog, angles: Angles | None) -> dict[str, float]:
    names = () if angles is None else as_names("angles", angles)
    for name in names:
        check_choice("angle", name, log.named("xy"))
    if isinstance(angles, Mapping):
        return {name: positive(f"The period of {name!r}", angles[name]) for name in names}
    return dict.fromkeys(names, 2 * np.pi)


def _found_periods(log: RawLog, angles: Angles | None, given: dict[str, float]) -> dict[str, float]:
    """The periods that the data shows. Where the user has named the angles, they are only checked."""
    if angles is None:
        periods = log.wraps(set(log.named("xy")))
        if periods:
            listed = ", ".join(f"{name!r} (period {period:.4g})" for name, period in periods.items())
            log.note(f"{ANGLES_NOTE}: {listed}. Set angles= to confirm or change this")
        return periods
    for name, period in log.wraps(set() if isinstance(angles, Mapping) else set(given)).items():
        if period == 360:
            raise KGFLError(f"{name!r} wraps at 360, not at 2 pi. Give angles={{{name!r}: 360}}.")
    return {}
