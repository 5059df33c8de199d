"""The learned plant, integrated by Runge-Kutta under a log's inputs."""

from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.interpolate import make_interp_spline

from kgfl_torch.data.runs import Runs
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.integration import Rate, runge_kutta
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.rate import scalar_rate

MOST_SUBSTEPS = 8
STEP_ERROR = 1e-4  # relative to the motion over one interval
BATCH_PAYS = 60  # one call of torch costs about as much as this many on floats


class FreeRun:
    """Steps from any row of a log to later ones, with the hold and the delay that the fit found."""

    def __init__(self, model: Linearization, t: np.ndarray, u: np.ndarray, runs: Runs, dt: float) -> None:
        self.model, self.t, self.u, self.runs, self.dt = model, t, u, runs, dt
        ratio = model.signals.dt / dt  # near 1, it is only jitter
        self.delay = model.delay * (1 if abs(ratio - 1) < 0.05 else ratio)  # in this log's samples
        self.divide(1)

    def divide(self, substeps: int) -> None:
        """Set each substep's `lengths` (P, S), and `inputs` (P, S, 3, m) at its start, middle and end."""
        held = self.model.hold == "held"
        edges = np.union1d(np.linspace(0, 1, substeps + 1), [round(self.delay % 1, 9)] if held else [])
        self.lengths = np.diff(self.t, append=self.t[-1])[:, None] * np.diff(edges)
        self.inputs, m = self._inputs(edges, self.delay), len(self.model.input_names)
        if self.model.disturbance_names:  # the delay is the inputs' alone
            self.inputs = np.concatenate([self.inputs[..., :m], self._inputs(edges, 0.0)[..., m:]], -1)

    def _inputs(self, edges: np.ndarray, delay: float) -> np.ndarray:
        middles, intervals = (edges[:-1] + edges[1:]) / 2, np.diff(self.t, append=self.t[-1])
        if self.model.hold == "held":
            rows = np.arange(len(self.t))
            run = self.runs.of(rows)[:, None]
            acting = rows[:, None] + np.floor(middles - delay).astype(int)
            levels = self.u[acting.clip(self.runs.starts[run], self.runs.stops[run] - 1)]
            return np.broadcast_to(levels[:, :, None], (*acting.shape, 3, self.u.shape[1]))
        shares = np.stack([edges[:-1], middles, edges[1:]], axis=1)
        times = self.t[:, None, None] + intervals[:, None, None] * shares - delay * self.dt
        inputs = np.empty((*times.shape, self.u.shape[1]))
        for a, b in zip(self.runs.starts, self.runs.stops, strict=True):
            spline = make_interp_spline(self.t[a:b], self.u[a:b], k=min(5, b - a - 1))
            inputs[a:b] = spline(times[a:b].clip(self.t[a], self.t[b - 1]))
        return inputs

    def refine(self, x: np.ndarray, rows: np.ndarray) -> None:
        """Halve the substep for as long as that changes the step from these states, at these rows."""
        ones = np.ones_like(rows)
        coarse, substeps = self(x, rows, ones), 1
        while substeps < MOST_SUBSTEPS:
            self.divide(2 * substeps)
            fine = self(x, rows, ones)
            usable = np.isfinite(fine).all(1)
            change, motion = (np.linalg.norm((fine - other)[usable], axis=0) for other in (coarse, x))
            if (change <= STEP_ERROR * motion).all():
                return self.divide(substeps)
            coarse, substeps = fine, 2 * substeps

    def __call__(self, x: np.ndarray, rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The `counts` (B,) states that follow x (B, n) at `rows` (B,), end to end. A failure leaves NaN."""
        states, offsets = np.full((counts.sum(), x.shape[1]), np.nan), counts.cumsum() - counts
        if counts.sum() < BATCH_PAYS * counts.max() and counts.max() > 1 and self._scalar_rate:
            for start, row, count, offset in zip(x.tolist(), rows, counts, offsets, strict=True):
                if run := self._on_floats(self._scalar_rate, start, slice(row, row + count)):
                    states[offset : offset + len(run)] = run
            return states
        x = x.copy()
        for k in range(counts.max()):
            live = np.flatnonzero((counts > k) & np.isfinite(x).all(1))
            if not len(live):
                break
            here = rows[live] + k
            state = x[live]
            for length, inputs in zip(
                self.lengths[here].T, np.moveaxis(self.inputs[here], 0, 2), strict=True
            ):
                state = runge_kutta(self._rate, state, length[:, None], inputs)
            states[offsets[live] + k] = x[live] = state
        return states

    def _rate(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        u, d = np.split(u, [len(self.model.input_names)], -1)
        return self.model.derivative(x, u, d if d.size else None)

    def _on_floats(self, rate: Rate, x: list[float], rows: slice) -> list[list[float]]:
        """The states of one run, up to an overflow."""
        run = []
        with suppress(ArithmeticError, ValueError):
            for lengths, levels in zip(self.lengths[rows].tolist(), self.inputs[rows], strict=True):
                for length, inputs in zip(lengths, levels.tolist(), strict=True):
                    x = runge_kutta(rate, x, length, inputs)
                run.append(x)
        return run

    @cached_property
    def _scalar_rate(self) -> Rate | None:
        try:
            return scalar_rate(self.model)
        except KGFLError:  # a module that cannot be traced
            return None
