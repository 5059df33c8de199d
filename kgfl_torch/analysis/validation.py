"""Validation without the plant: the learned model runs free under a log's inputs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from kgfl_torch.analysis.free_run import FreeRun
from kgfl_torch.data.dataset import not_trajectories
from kgfl_torch.data.runs import Runs
from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.dictionaries.formula import derivative_name
from kgfl_torch.errors import KGFLError, percent
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.rate import has_hidden_states

WARM_UP = 50  # the most samples of a run that may set a state which was not logged
DIVERGED_BEYOND = 1e3  # spreads of the fitted data
SECANTS = (0.1, 1e-4)  # in the same. A wide one comes first: a tangent sees only friction's jump at rest.
MOST_SHOTS = 12  # with each secant. A start beside an escape converges slowly.


@dataclass(frozen=True, repr=False)
class Validation:
    """A free run beside the log. The signals are the states, or the outputs if the model has nothing else.

    Attributes:
        measured, predicted: (P, signals), a row for each of the log's. A prediction is NaN where the row only
            set a first state, and infinite from where its run diverged.
        rmse: by name, in the signal's units, over every predicted row. One diverged run makes it infinite.
        relative: `rmse` over the signal's standard deviation. Predicting the mean would give 1.
    """

    measured: np.ndarray
    predicted: np.ndarray
    rmse: dict[str, float]
    relative: dict[str, float]

    def __repr__(self) -> str:
        errors = (f"{name}: {self.rmse[name]:.3g} ({percent(self.relative[name], 3)})" for name in self.rmse)
        return f"Validation(RMSE of {', '.join(errors)})"


def validate(model: Linearization, data: Trajectories, horizon: int | None = None) -> Validation:
    """Simulate the learned plant under the inputs of `data`, which the fit should not have seen.

    Each run starts from its logged state. A model of outputs alone estimates that state from the run's first
    50 samples, or the first half of a short run, and those are not scored. With a `horizon`, the simulation
    restarts from the log after that many samples, which an open-loop unstable plant needs.
    """
    if not isinstance(data, Trajectories):
        raise not_trajectories(data)
    if horizon is not None and (
        isinstance(horizon, bool) or not isinstance(horizon, Integral) or horizon < 1
    ):
        raise KGFLError(f"horizon must be a whole number of samples, at least 1, not {horizon!r}.")
    hidden, space = model.signals.output_only, model.transform.features.space
    logged = np.array(model.measured)
    names = [space.names[k] for k in logged]
    given = ("outputs", data.y, data.output_names) if hidden else ("states", data.x, data.state_names)
    measured, u = columns(names, *given), columns(model.input_names, "inputs", data.u, data.input_names)
    if model.disturbance_names:
        u = np.c_[u, columns(model.disturbance_names, "disturbances", data.d, data.disturbance_names)]
    if model.curve:
        u = model.curve(model.curve.nodes.new_tensor(u)).cpu().numpy()
    periods = np.array([data.periods.get(space.names[k], space.periods[k]) for k in logged])
    t = data.dt * np.arange(len(data)) if data.t is None else data.t
    plant = FreeRun(model.straightened(), t, u, Runs(data.starts, data.stops), data.dt)

    with np.errstate(all="ignore"):
        rows, counts, x = (estimated_starts if hidden else logged_starts)(plant, measured, periods, horizon)
        scored = np.repeat(rows + 1 - (counts.cumsum() - counts), counts) + np.arange(counts.sum())
        states = plant(x, rows, counts)[:, logged]
        # A sensor that clips would have read the prediction clipped too.
        low, high = np.array(
            [data.clipped.get(name, (-np.inf, np.inf)) for name in logged_as(names, given[2])]
        ).T
        errors = nearest(
            np.where(np.isfinite(states), states.clip(low, high), np.nan) - measured[scored], periods
        )
        errors[~(abs(errors) < DIVERGED_BEYOND * np.array(space.scale)[logged]).all(1)] = np.inf
        predicted = np.full_like(measured, np.nan)
        predicted[scored] = measured[scored] + errors
        rmse = np.sqrt(np.square(errors).mean(0))
        middle = np.angle(np.exp(2j * np.pi * measured / periods).mean(0)) * periods / (2 * np.pi)
        relative = rmse / nearest(measured - np.nan_to_num(middle), periods).std(0)
    by_name = (dict(zip(names, values.tolist(), strict=True)) for values in (rmse, relative))
    return Validation(measured, predicted, *by_name)


def columns(wanted: Sequence[str], kind: str, values: np.ndarray | None, names: Sequence[str]) -> np.ndarray:
    """The model's signals, by name. They are taken in order if the log names them all differently."""
    if values is not None and set(wanted) <= set(names):
        return values[:, [names.index(name) for name in wanted]]
    if values is not None and len(wanted) == len(names) and set(wanted).isdisjoint(names):
        return values
    raise KGFLError(
        f"The model needs the {kind} {list(wanted)}, but the data has {list(names)}. "
        "Validate on a log of the signals that were fitted."
    )


def logged_as(wanted: Sequence[str], names: Sequence[str]) -> Sequence[str]:
    return wanted if set(wanted) <= set(names) else names


def nearest(differences: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Differences of angles, taken the short way round. A period of 0 leaves a column as it is."""
    return differences - periods * np.round(differences / np.where(periods > 0, periods, np.inf))


def stretches(runs: Runs, skipped: np.ndarray | int, horizon: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The row from which each simulation starts, and how many steps it takes."""
    spans = [
        (row, min(horizon or last, last - row))
        for first, last in zip((runs.starts + skipped).tolist(), (runs.stops - 1).tolist(), strict=True)
        for row in range(first, last, horizon or last)
    ]
    if not spans:
        raise KGFLError(
            f"The longest run has {runs.lengths.max()} samples, and the model needs them all to find its "
            "first state. Validate on longer runs."
        )
    rows, counts = np.transpose(spans)
    return rows, counts


def logged_starts(
    plant: FreeRun, x: np.ndarray, periods: np.ndarray, horizon: int | None
) -> tuple[np.ndarray, ...]:
    """A delayed input is unknown at the start of a run, so the simulation begins where it is known."""
    probes = probe_rows(plant.runs)
    plant.refine(x[probes], probes)
    rows, counts = stretches(plant.runs, max(0, math.ceil(plant.delay - 0.05)), horizon)
    return rows, counts, x[rows]


def estimated_starts(
    plant: FreeRun, y: np.ndarray, periods: np.ndarray, horizon: int | None
) -> tuple[np.ndarray, ...]:
    """Each state comes from the samples up to its row, and from none after it."""
    runs, n = plant.runs, len(plant.model.state_names)
    degrees = chain_lengths(plant.model)
    order = max(degrees) + n - sum(degrees)
    probes = probe_rows(runs)
    y = np.cumsum(nearest(np.diff(y, axis=0, prepend=0), periods), axis=0) if periods.any() else y
    rough = rough_states(y, plant, degrees)
    rough = np.pad(rough, ((0, 0), (0, n - rough.shape[1])))  # hidden states start at rest
    plant.refine(rough[probes], probes)
    known = np.clip(runs.lengths // 2, order + 1, WARM_UP)
    rows, counts = stretches(runs, known - 1, horizon)
    # Noise asks for many samples and the model's own error for few. The fit's window weighed the same two.
    wanted = max(4 * order, 2 * plant.model.diagnosis.window)
    spans, x = np.minimum(known[runs.of(rows)], wanted) - 1, np.empty((len(rows), n))
    for span in np.unique(spans):
        first = rows[spans == span] - span
        start, readings = rough[first], y[first[:, None] + np.arange(span + 1)]
        for secant in SECANTS:
            start, x[spans == span] = shoot(plant, start, first, readings, secant)
    return rows, counts, x


def chain_lengths(model: Linearization) -> list[int]:
    """How many of the states are each output or its derivatives."""
    names, outputs = model.state_names, [model.state_names[k] for k in model.measured]
    if not has_hidden_states(model):
        return list(model.relative_degree)
    return [sum(derivative_name(y, k) in names for k in range(len(names))) for y in outputs]


def probe_rows(runs: Runs) -> np.ndarray:
    rows = runs.sample()
    return rows[:: 1 + len(rows) // 256]


def rough_states(y: np.ndarray, plant: FreeRun, degrees: Sequence[int]) -> np.ndarray:
    """[y, y', ...] by forward differences. Those that would cross the end of a run are zero."""
    states, rows = [], np.arange(len(y))
    room = plant.runs.stops[plant.runs.of(rows)] - rows
    for output, degree in zip(y.T, degrees, strict=True):
        for k in range(degree):
            states.append(np.pad(np.diff(output, k), (0, k))[: len(y)] * (room > k) / plant.dt**k)
    return np.stack(states, axis=1)


def shoot(
    plant: FreeRun, x: np.ndarray, rows: np.ndarray, y: np.ndarray, secant: float
) -> tuple[np.ndarray, np.ndarray]:
    """The first and last states of the runs from `rows` that best follow y (B, T, m).

    Gauss-Newton starts from x (B, n), with slopes over a `secant`.
    """
    (batch, n), span = x.shape, y.shape[1] - 1
    scale = np.array(plant.model.transform.features.space.scale)
    heads, nudges = list(plant.model.measured), secant * np.vstack([np.zeros(n), np.diag(scale)])
    least, best, last, step = np.full(batch, np.inf), x.copy(), np.full_like(x, np.nan), np.zeros_like(x)
    for _ in range(MOST_SHOTS):
        starts = (best + step)[:, None] + nudges
        later = plant(starts.reshape(-1, n), rows.repeat(n + 1), np.full(batch * (n + 1), span))
        paths = np.concatenate([starts[:, :, None], later.reshape(batch, n + 1, span, n)], axis=2)
        misses = ((paths[..., heads] - y[:, None]) / scale[heads]).reshape(batch, n + 1, -1)
        cost = np.square(misses[:, 0]).sum(1)
        better = (cost < least) & np.isfinite(misses).all((1, 2))
        least[better], best[better], last[better] = cost[better], starts[better, 0], paths[better, 0, -1]
        slopes = (misses[better, 1:] - misses[better, :1]).swapaxes(1, 2) / secant
        step /= 4
        step[better] = -scale * (np.linalg.pinv(slopes) @ misses[better, 0, :, None])[..., 0]
        if (abs(step) < secant / 100 * scale).all():
            break
    return best, last
