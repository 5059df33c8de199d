"""The learned plant, integrated by Runge-Kutta under a log's inputs."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.interpolate import make_interp_spline

from kgfl_torch.data.runs import Runs
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.brunovsky import chain_slices
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.program import Program, transform_of

MOST_SUBSTEPS = 8
STEP_ERROR = 1e-4  # relative to the motion over one interval
BATCH_PAYS = 60  # one call of torch costs about as much as this many on floats

Rate = Callable[[Sequence[Any], Sequence[Any]], Sequence[Any]]  # x and u, one entry a column


class FreeRun:
    """Steps from any row of a log to later ones, with the hold and the delay that the fit found."""

    def __init__(self, model: Linearization, t: np.ndarray, u: np.ndarray, runs: Runs, dt: float) -> None:
        self.model, self.t, self.u, self.runs, self.dt = model, t, u, runs, dt
        ratio = model.signals.dt / dt  # near 1, it is only jitter
        self.delay = model.diagnosis.delay * (1 if abs(ratio - 1) < 0.05 else ratio)  # in this log's samples
        self.divide(1)

    def divide(self, substeps: int) -> None:
        """Set each substep's `lengths` (P, S), and `inputs` (P, S, 3, m) at its start, middle and end."""
        held = self.model.diagnosis.hold == "held"
        edges = np.union1d(np.linspace(0, 1, substeps + 1), [round(self.delay % 1, 9)] if held else [])
        middles, intervals = (edges[:-1] + edges[1:]) / 2, np.diff(self.t, append=self.t[-1])
        self.lengths = intervals[:, None] * np.diff(edges)
        if held:
            rows = np.arange(len(self.t))
            run = self.runs.of(rows)[:, None]
            acting = rows[:, None] + np.floor(middles - self.delay).astype(int)
            levels = self.u[acting.clip(self.runs.starts[run], self.runs.stops[run] - 1)]
            self.inputs = np.broadcast_to(levels[:, :, None], (*acting.shape, 3, self.u.shape[1]))
            return
        shares = np.stack([edges[:-1], middles, edges[1:]], axis=1)
        times = self.t[:, None, None] + intervals[:, None, None] * shares - self.delay * self.dt
        self.inputs = np.empty((*times.shape, self.u.shape[1]))
        for a, b in zip(self.runs.starts, self.runs.stops, strict=True):
            spline = make_interp_spline(self.t[a:b], self.u[a:b], k=min(5, b - a - 1))
            self.inputs[a:b] = spline(times[a:b].clip(self.t[a], self.t[b - 1]))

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
            for state, row, count, offset in zip(x.tolist(), rows, counts, offsets, strict=True):
                try:
                    for k in range(count):
                        lengths, inputs = self.lengths[row + k].tolist(), self.inputs[row + k].tolist()
                        states[offset + k] = state = advance(self._scalar_rate, state, lengths, inputs)
                except (ArithmeticError, ValueError):
                    continue
            return states
        x = x.copy()
        for k in range(counts.max()):
            live = np.flatnonzero((counts > k) & np.isfinite(x).all(1))
            if not len(live):
                break
            here = rows[live] + k
            columns = x[live].T, self.lengths[here].T, np.moveaxis(self.inputs[here], 0, -1)
            states[offsets[live] + k] = x[live] = np.transpose(advance(self._batch_rate, *columns))
        return states

    @torch.no_grad()
    def _batch_rate(self, x: Sequence[np.ndarray], u: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        return self.model.derivative(np.stack(x, axis=1), np.stack(u, axis=1)).T

    @cached_property
    def _scalar_rate(self) -> Rate | None:
        try:
            return scalar_rate(self.model)
        except KGFLError:  # a user's own module has no formula
            return None


def advance(rate: Rate, x: Any, lengths: Any, inputs: Any) -> list[Any]:
    """Classical Runge-Kutta over one interval's substeps. Each entry of x is a float, or a batch of them."""
    for h, (start, middle, end) in zip(lengths, inputs, strict=True):
        half, entries = h / 2, range(len(x))
        a = rate(x, start)
        b = rate([x[i] + half * a[i] for i in entries], middle)
        c = rate([x[i] + half * b[i] for i in entries], middle)
        d = rate([x[i] + h * c[i] for i in entries], end)
        x = [x[i] + h / 6 * (a[i] + 2 * (b[i] + c[i]) + d[i]) for i in entries]
    return x


def scalar_rate(model: Linearization) -> Rate:
    """`model.derivative` on plain floats."""
    program, scale = Program(), model.transform.features.space.scale
    x, u, dot = program.inputs(len(scale)), program.inputs(len(model.input_names)), program.dot

    def driven(offsets: Sequence[Any], gains: Sequence[Sequence[Any]]) -> list[Any]:
        return [dot([1, *u], [offset, *row]) for offset, row in zip(offsets, gains, strict=True)]

    z, zeta, eta = transform_of(model.transform, x, program)
    chains = zip(chain_slices(model.relative_degree), driven(zeta, eta), strict=True)
    z_rate = [rate for chain, v in chains for rate in (*z[chain][1:], v)]
    if model.signals.output_only:
        return program.function([x, u], z_rate)
    rate = driven(*transform_of(model.fields, x, program)[1:]) if len(z) < len(x) else [0] * len(x)
    # The least change, on the data's scale, that gives each z its rate: Gram-Schmidt on the rows of dz/dx.
    done: list[tuple[list[Any], Any]] = []
    for slopes, wanted in zip(program.jacobian(z, x), z_rate, strict=True):
        row = direction = [program.let(slope * size) for slope, size in zip(slopes, scale, strict=True)]
        for earlier, weight in done:
            overlap = program.let(dot(direction, earlier) * weight)
            direction = [program.let(a - overlap * b) for a, b in zip(direction, earlier, strict=True)]
        weight = program.let(1 / (dot(direction, direction) + 1e-12 * dot(row, row) + 1e-300))
        step = program.let((wanted - dot(slopes, rate)) * weight)
        rate = [program.let(r + step * size * a) for r, size, a in zip(rate, scale, direction, strict=True)]
        done.append((direction, weight))
    return program.function([x, u], rate)
