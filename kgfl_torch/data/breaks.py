"""Cut a log wherever one row does not follow from the row before, and say what was done."""

import numpy as np

from kgfl_torch.data import clock, jumps
from kgfl_torch.data.runs import Runs, chunks
from kgfl_torch.errors import KGFLError


class RawLog:
    """Flat signals on their way to unbroken runs. `values` holds x, y and u (P, width), as far as given."""

    def __init__(
        self,
        values: dict[str, np.ndarray],
        names: dict[str, tuple[str, ...]],
        t: np.ndarray | None,
        lengths: np.ndarray,
    ) -> None:
        self.values, self.names, self.t = values, names, t
        self.given = Runs.tiling(lengths)
        self.runs = self.given[lengths > 0]
        self.notes: list[str] = []
        self.lone_rows = 0

    def locate(self, row: int) -> str:
        """A row in the user's terms, counted from 1."""
        run = int(self.given.of(np.asarray(row)))
        where = f"sample {row - self.given.starts[run] + 1}"
        where += f" of run {run + 1}" if len(self.given.starts) > 1 else ""
        return where if self.t is None or not np.isfinite(self.t[row]) else f"{where} (t = {self.t[row]:.8g})"

    def drop_copies(self) -> None:
        """Remove rows that were logged twice, stamp and all. This breaks no run."""
        if self.t is None:
            return
        steps = self.runs.find(self.t, lambda step: step == 0)
        for values in self.values.values():
            steps = steps[(values[steps] == values[steps + 1]).all(axis=1)]
        if len(steps):
            self._note(
                f"Dropped {len(steps)} row(s) that repeat the row before and its time stamp", steps + 1
            )
            lengths = self.given.lengths - np.bincount(self.given.of(steps), minlength=len(self.given.starts))
            self.values = {label: np.delete(values, steps, axis=0) for label, values in self.values.items()}
            self.t = np.delete(self.t, steps)
            self.given = Runs.tiling(lengths)
            self.runs = self.given[lengths > 0]

    def drop_missing(self) -> None:
        """Leave out rows with NaN. Infinities are refused."""
        self._fill_last_inputs()
        columns = [(self.names[label], values) for label, values in self.values.items()]
        columns += [] if self.t is None else [(("time",), self.t[:, None])]
        missing = []
        culprits: dict[str, None] = {}
        for names, values in columns:
            for a, b in chunks(len(values)):
                if np.isfinite(values[a:b]).all():
                    continue
                for row, column in np.argwhere(np.isinf(values[a:b]))[:1]:
                    raise KGFLError(
                        f"{names[column]!r} is infinite at {self.locate(a + row)}. Remove the run if it "
                        "diverged, or put NaN there to have the run split."
                    )
                holes = np.isnan(values[a:b])
                missing.append(a + np.flatnonzero(holes.any(axis=1)))
                culprits.update({repr(names[i]): None for i in np.flatnonzero(holes.any(axis=0))})
        rows = np.unique(np.concatenate(missing)) if missing else np.empty(0, np.int64)
        cause = (
            f"{len(rows)} of {self.given.stops[-1]} rows have missing values (NaN) in {', '.join(culprits)}"
        )
        if len(rows):
            self._note(f"{cause}. They were dropped and the runs split there", rows)
        self._keep(self.runs.drop(rows), cause if len(rows) else "no run has more than one row")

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
        self._cut(clock.restarts(t, self.runs, self.locate), "Time restarts or goes back")
        still = clock.repeats(t, self.runs, self.locate)
        if len(still):
            # Either stamp of a pair may be the wrong one.
            rows = np.union1d(still, still + 1)
            self._note(f"Dropped {len(rows)} rows whose time stamp repeats, and split the runs there", rows)
            self._keep(self.runs.drop(rows), "the time stamps repeat")
        if not clock.steady_step(t, self.runs):
            self._cut(clock.gaps(t, self.runs, self.locate), "The time stamps have a gap")
        long = self.runs[self.runs.lengths > 10]
        steps = (t[long.stops - 1] - t[long.starts]) / (long.lengths - 1)
        if len(steps) and steps.max() > 1.5 * steps.min():
            self.notes.append(
                f"The runs have different sample rates, with steps from {steps.min():.4g} s to "
                f"{steps.max():.4g} s. Each keeps its own time stamps."
            )

    def wraps(self, among: set[str]) -> dict[str, float]:
        """The period of each of these states and outputs that is seen to wrap."""
        signals = {
            name: self.values[k][:, i] for k in "xy" for i, name in enumerate(self.names[k]) if name in among
        }
        periods = {name: jumps.wrap_period(signal, self.runs) for name, signal in signals.items()}
        return {name: period for name, period in periods.items() if period}

    def cut_at_seams(self, periods: dict[str, float]) -> None:
        """Split where the states jump, or the outputs if there are no states."""
        label = "x" if "x" in self.values else "y"
        turns = np.array([periods.get(name, 0.0) for name in self.names[label]])
        steps = jumps.seams(self.values[label], self.values["u"], self.t, turns, self.runs)
        self._cut(steps, "The signals jump, as if runs were pasted end to end,")

    def _cut(self, steps: np.ndarray, cause: str) -> None:
        if len(steps):
            self._note(f"{cause} at {len(steps)} place(s), where the runs were split", steps + 1)
            self._keep(self.runs.cut(steps), cause.lower().rstrip(",") + " at every step")

    def _keep(self, runs: Runs, cause: str) -> None:
        self.lone_rows += int((runs.lengths == 1).sum())
        self.runs = runs[runs.lengths > 1]
        if not len(self.runs.starts):
            raise KGFLError(
                f"No two consecutive samples are usable: {cause}. "
                "Give runs of at least 2 complete rows, with time down the rows."
            )

    def _note(self, sentence: str, rows: np.ndarray) -> None:
        self.notes.append(f"{sentence}, first at {self.locate(rows[0])}.")
