"""A log while it is mended: cut wherever one row does not follow from the row before, with notes."""

import numpy as np

from kgfl_torch.data import clock, jumps
from kgfl_torch.data.runs import Runs, chunks
from kgfl_torch.errors import KGFLError


class RawLog:
    """Flat signals on their way to unbroken runs.

    `values` holds x, y and u (P, width), as far as given, with NaN for an empty cell. They may be the
    user's own arrays, so they are never written to. The last columns of u are any measured disturbances.
    The rows have stamps `t`, or are `dt` apart.
    """

    def __init__(
        self,
        values: dict[str, np.ndarray],
        names: dict[str, tuple[str, ...]],
        t: np.ndarray | None,
        lengths: np.ndarray,
        dt: float | None = None,
    ) -> None:
        self.names, self.dt = names, dt
        self.notes: dict[str, bool] = {}  # each sentence, and whether it tells of a repair
        self.lone_rows = 0
        self.replace(values, t, lengths)

    def replace(self, values: dict[str, np.ndarray], t: np.ndarray | None, lengths: np.ndarray) -> None:
        """Go on with other rows. Infinities are refused."""
        self.values, self.t = values, t
        self.given = Runs.tiling(lengths)
        self.runs = self.given[lengths > 0]
        self.disbelieved = np.empty(0, np.int64)
        self.complete = True
        for names, columns in self._columns():
            for a, b in chunks(len(columns)):
                if not np.isfinite(columns[a:b]).all():
                    self.complete = False
                    for row, column in np.argwhere(np.isinf(columns[a:b]))[:1]:
                        raise KGFLError(
                            f"{names[column]!r} is infinite at {self.locate(a + row)}. Remove the run if it "
                            "diverged, or put NaN there to have the run split."
                        )

    def named(self, labels: str) -> dict[str, np.ndarray]:
        """The signals (P,) of x, y or u, by name."""
        return {name: self.values[k][:, i] for k in labels for i, name in enumerate(self.names[k])}

    def entries(self, signal: np.ndarray) -> tuple[np.ndarray | slice, Runs]:
        """The rows in which the signal is not empty, and the runs among those rows."""
        if self.complete:
            return slice(None), self.runs
        rows = np.flatnonzero(~np.isnan(signal))
        runs = self.runs.among(rows)
        return rows, runs[runs.lengths > 0]

    def substitute(self, labels: str, name: str, new_name: str, signal: np.ndarray) -> None:
        """Put another signal in the place of this one."""
        for label in (label for label in labels if name in self.names[label]):
            self.values[label] = self.values[label].copy()
            self.values[label][:, self.names[label].index(name)] = signal
            self.names[label] = tuple(new_name if other == name else other for other in self.names[label])

    def remove(self, label: str, name: str) -> None:
        self.values[label] = np.delete(self.values[label], self.names[label].index(name), axis=1)
        self.names[label] = tuple(other for other in self.names[label] if other != name)

    def disbelieve(self, name: str, rows: np.ndarray) -> None:
        """Empty these cells of a signal. The caller's note says why."""
        signal = self.named("xyu")[name].copy()
        signal[rows] = np.nan
        self.substitute("xyu", name, name, signal)
        self.disbelieved, self.complete = np.union1d(self.disbelieved, rows), False

    def note(self, sentence: str, row: int | None = None) -> None:
        """Say what was done, where nothing was lost."""
        self.notes[self._placed(sentence, row)] = False

    def repair(self, sentence: str, row: int | None = None) -> None:
        """Say what was lost or not believed."""
        self.notes[self._placed(sentence, row)] = True

    def locate(self, row: int) -> str:
        """A row in the user's terms, counted from 1."""
        run = int(self.given.of(np.asarray(row)))
        where = f"sample {row - self.given.starts[run] + 1}"
        where += f" of run {run + 1}" if len(self.given.starts) > 1 else ""
        return where if self.t is None or not np.isfinite(self.t[row]) else f"{where} (t = {self.t[row]:.8g})"

    def cut_where_time_fails(self) -> np.ndarray:
        """The time of each row, with the runs split wherever it is missing, restarts or stands still."""
        t = self.t
        if t is None:
            return (
                np.arange(self.given.stops[-1]) - np.repeat(self.given.starts, self.given.lengths)
            ) * self.dt
        if not self.complete and len(rows := np.flatnonzero(np.isnan(t))):
            self.repair(
                f"{len(rows)} row(s) have no time stamp. They were dropped and the runs split", rows[0]
            )
            self._drop(rows, "the time stamps are missing")
        self._cut_where_time_stalls(t)
        return t

    def drop_missing(self) -> None:
        """Leave out rows with NaN."""
        if self.complete:
            self._keep(self.runs, "no run has more than one row")
            return
        self._fill_last_inputs()
        empty = np.zeros(self.given.stops[-1], bool)
        culprits: dict[str, None] = {}
        for names, values in self._columns():
            holes = np.isnan(values)
            empty |= holes.any(axis=1)
            holes[self.disbelieved] = False
            culprits.update({repr(names[i]): None for i in np.flatnonzero(holes.any(axis=0))})
        rows = np.flatnonzero(empty)
        unexplained = np.setdiff1d(rows, self.disbelieved)
        cause = f"{len(unexplained)} of {len(empty)} rows have missing values (NaN) in {', '.join(culprits)}"
        if len(unexplained):
            self.repair(f"{cause}. They were dropped and the runs split there", unexplained[0])
        self._drop(rows, cause if len(unexplained) else "no run has more than one row")

    def _columns(self) -> list[tuple[tuple[str, ...], np.ndarray]]:
        columns = [(self.names[label], values) for label, values in self.values.items()]
        return columns if self.t is None else [*columns, (("time",), self.t[:, None])]

    def _fill_last_inputs(self) -> None:
        """A run's last input acts on nothing, so NaN there is only padding."""
        u = self.values["u"]
        ends = self.runs[self.runs.lengths > 1].stops - 1
        ends = ends[np.isnan(u[ends]).any(axis=1)]
        if len(ends):
            self.values["u"] = u = u.copy()
            u[ends] = u[ends - 1]

    def cut_at_clock_breaks(self) -> None:
        """Split where time restarts, stands still or has a gap."""
        t = self.t
        if t is None or clock.steady_step(t, self.runs):
            return
        self._cut_where_time_stalls(t)
        if not clock.steady_step(t, self.runs):
            self.cut(clock.gaps(t, self.runs, self.locate), "The time stamps have a gap")
        long = self.runs[self.runs.lengths > 10]
        steps = (t[long.stops - 1] - t[long.starts]) / (long.lengths - 1)
        if len(steps) and steps.max() > 1.5 * steps.min():
            self.repair(
                f"The runs have different sample rates, with steps from {steps.min():.4g} s to "
                f"{steps.max():.4g} s. Each keeps its own time stamps"
            )

    def _cut_where_time_stalls(self, t: np.ndarray) -> None:
        self.cut(clock.restarts(t, self.runs, self.locate), "Time restarts or goes back")
        still = clock.repeats(t, self.runs, self.locate)
        if len(still):
            # Either stamp of a pair may be the wrong one.
            rows = np.union1d(still, still + 1)
            self.repair(
                f"Dropped {len(rows)} rows whose time stamp repeats, and split the runs there", rows[0]
            )
            self._drop(rows, "the time stamps repeat")

    def wraps(self, among: set[str]) -> dict[str, float]:
        """The period of each of these states and outputs that is seen to wrap."""
        signals = {name: signal for name, signal in self.named("xy").items() if name in among}
        periods = {name: jumps.wrap_period(signal, self.runs) for name, signal in signals.items()}
        return {name: period for name, period in periods.items() if period}

    def cut_at_seams(self, periods: dict[str, float]) -> None:
        """Split where the states jump, or the outputs if there are no states."""
        label = "x" if "x" in self.values else "y"
        turns = np.array([periods.get(name, 0.0) for name in self.names[label]])
        steps = jumps.seams(self.values[label], self.values["u"], self.t, turns, self.runs)
        self.cut(steps, "The signals jump, as if runs were pasted end to end,")

    def cut(self, steps: np.ndarray, cause: str) -> None:
        """Split the runs at these steps, and say why."""
        if len(steps):
            self.repair(f"{cause} at {len(steps)} place(s), where the runs were split", steps[0] + 1)
            self._keep(self.runs.cut(steps), cause.lower().rstrip(",") + " at every step")

    def _drop(self, rows: np.ndarray, cause: str) -> None:
        run = self.runs.of(rows)
        self._keep(self.runs.drop(rows[(run >= 0) & (rows < self.runs.stops[run])]), cause)

    def _keep(self, runs: Runs, cause: str) -> None:
        self.lone_rows += int((runs.lengths == 1).sum())
        self.runs = runs[runs.lengths > 1]
        if not len(self.runs.starts):
            raise KGFLError(
                f"No two consecutive samples are usable: {cause}. "
                "Give runs of at least 2 complete rows, with time down the rows."
            )

    def _placed(self, sentence: str, row: int | None) -> str:
        return f"{sentence}." if row is None else f"{sentence}, first at {self.locate(row)}."
