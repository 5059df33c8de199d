"""The pictures of a run, for its report and for TensorBoard."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from kgfl_torch.analysis.validation import columns
from kgfl_torch.control.learned_plant import determinant
from kgfl_torch.control.parts.inversion import Inversion
from kgfl_torch.control.references import heads_of, spread_over_data
from kgfl_torch.control.rehearsal import Rehearsal
from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.dictionaries.formula import derivative_name
from kgfl_torch.experiments.closed_loop import ClosedLoop
from kgfl_torch.experiments.outcome import FREE_RUN, POOR_PREDICTION, Outcome, worst
from kgfl_torch.model.linearization import Linearization

LEARNED, TRUE, LINEAR, DATA = "#d55e00", "#1a1a1a", "#0072b2", "#9db4c4"
MOST_PANELS, MOST_SAMPLES, MOST_POINTS, MOST_STARTS = 6, 1500, 6000, 5
# Users' names are text, never TeX.
STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.formatter.use_mathtext": False,
}


def draw(outcome: Outcome) -> dict[str, np.ndarray]:
    """Each figure as RGB pixels, (height, width, 3)."""
    model, fitted = outcome.model, outcome.experiment.fitted
    states = sample_of(states_of(model, fitted if isinstance(fitted, Trajectories) else fitted[0]))
    with styled():
        figures = {"trajectories": trajectories(model, outcome.loop)} if outcome.loop else {}
        figures["free_run"] = free_run(outcome)
        if outcome.rehearsal:
            figures["rehearsal"] = rehearsal(outcome.rehearsal, outcome.model)
        loop = None if model.signals.output_only else outcome.loop
        figures["phase_portrait"] = phase_portrait(model, states, loop)
        if model.transform.J[:, : len(model.input_names), 1:].any():  # the first feature is the constant
            figures["eta"] = eta(model, states)
        return {name: pixels(figure) for name, figure in figures.items()}


@contextmanager
def styled() -> Iterator[None]:
    with (
        matplotlib.rc_context(STYLE),
        warnings.catch_warnings(action="ignore"),
    ):  # of glyphs that the font lacks
        yield


def pixels(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def panels(rows: int, across: int, height: float, **sharing: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(9, 0.7 + height * rows), dpi=130, layout="constrained")
    return figure, figure.subplots(rows, across, squeeze=False, **sharing).ravel()


def legend(figure: Figure, entries: dict[str, Any]) -> None:
    across = len(entries) if sum(len(name) + 8 for name in entries) < 135 else 3
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=across, frameon=False)


class Excerpt:
    """The first samples of a log, as lines that break between runs."""

    def __init__(self, data: Trajectories) -> None:
        self.rows = min(MOST_SAMPLES, data.stops[: 2 * MOST_STARTS][-1])
        self.breaks = data.starts[(data.starts > 0) & (data.starts < self.rows)]
        self.t = self(data.dt * np.arange(self.rows))
        self.label = "time [s]" + (", runs end to end" if len(self.breaks) else "")

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.insert(values[: self.rows], self.breaks, np.nan)

    def envelope(self, errors: np.ndarray) -> np.ndarray:
        """A running RMS, since on a logarithmic axis each change of sign would be a spike."""
        squares, window = errors[: self.rows] ** 2, np.ones(1 + self.rows // 50)
        scored = np.isfinite(squares)
        total, count = (
            np.convolve(values, window, "same") for values in (np.where(scored, squares, 0), scored)
        )
        return self(np.where(scored, np.sqrt(total / count), np.nan))


def states_of(model: Linearization, data: Trajectories) -> np.ndarray:
    """The state in each row, or NaN. An output's derivatives are differences, which do for a picture."""
    names = model.state_names
    x = np.full((len(data), len(names)), np.nan)
    if not model.signals.output_only:
        x = columns(names, "states", data.x, data.state_names)
    rows, lengths = np.arange(len(data)), data.stops - data.starts
    room = np.minimum(rows - data.starts.repeat(lengths), data.stops.repeat(lengths) - 1 - rows)
    lag, outputs = max(1, model.diagnosis.window // 8), [names[k] for k in model.measured]
    logged = columns(outputs, "outputs", data.y, data.output_names).T if model.signals.output_only else ()
    for y, name in zip(logged, outputs, strict=False):
        y = np.unwrap(y, period=data.periods[name]) if name in data.periods else y
        for order in range(len(names)):
            if (state := derivative_name(name, order)) in names:
                x[:, names.index(state)] = np.where(room >= order * lag, y, np.nan)
            y = (np.roll(y, -lag) - np.roll(y, lag)) / (2 * lag * data.dt)
    features = model.transform.features
    return features.wrapped(features.origin.new_tensor(x)).numpy()


def sample_of(states: np.ndarray) -> np.ndarray:
    return states[np.random.default_rng(0).permutation(len(states))[:MOST_POINTS]]


def trajectories(model: Linearization, loop: ClosedLoop) -> Figure:
    count = min(loop.learned.x.shape[-1], MOST_PANELS)
    figure, axes = panels(-(-count // 2), min(count, 2), 2.2, sharex=True)
    entries = {}
    for k, ax in enumerate(axes[:count]):
        lines = ax.plot(loop.learned.t, loop.learned.x[:MOST_STARTS, :, k].T, color=LEARNED, lw=1.8)
        entries["learned"] = lines[0]
        if loop.model_based:
            exact = loop.model_based.x[:MOST_STARTS, :, k].T
            entries["model-based"] = ax.plot(loop.model_based.t, exact, "--", color=TRUE, lw=0.9)[0]
        ax.set(ylabel=f"x{k + 1}", xlabel="time [s]")
    for ax in axes[count:]:
        ax.remove()
    legend(figure, entries)
    return figure


def free_run(outcome: Outcome) -> Figure:
    """The whole runs, unless only the restarted simulation has something to show."""
    kind = FREE_RUN if worst(outcome.runs[FREE_RUN]) < POOR_PREDICTION else list(outcome.runs)[-1]
    run, linear, data = outcome.runs[kind], outcome.linear_runs.get(kind), outcome.experiment.held_out
    shown, names = Excerpt(data), list(run.rmse)[:MOST_PANELS]
    inputs = (*data.input_names, *data.disturbance_names)[:MOST_PANELS]
    u = data.u if data.d is None else np.c_[data.u, data.d]
    heights = [1.0] * len(names) + [0.6] * len(inputs)
    figure, axes = panels(
        len(heights),
        2,
        1.8 * sum(heights) / len(heights),
        sharex=True,
        width_ratios=[3, 2],
        height_ratios=heights,
    )
    label = "learned model" + ("" if kind == FREE_RUN else f", restarted every {outcome.horizon} samples")
    entries, lefts, rights = {}, axes[::2], axes[1::2]
    for k, (name, left, right) in enumerate(zip(names, lefts, rights, strict=False)):
        entries["measured"] = left.plot(shown.t, shown(run.measured[:, k]), color=DATA, lw=3)[0]
        left.set(ylabel=name, ylim=left.get_ylim())
        for title, simulated, colour in [("linear model", linear, LINEAR), (label, run, LEARNED)]:
            if simulated:
                entries[title] = left.plot(shown.t, shown(simulated.predicted[:, k]), color=colour, lw=0.9)[0]
                right.plot(shown.t, shown((simulated.predicted - run.measured)[:, k]), color=colour, lw=0.9)
        right.set(ylabel="error")
    for k, (name, left, right) in enumerate(
        zip(inputs, lefts[len(names) :], rights[len(names) :], strict=True)
    ):
        left.plot(shown.t, shown(u[:, k]), color=TRUE, lw=0.7, drawstyle="steps-post")
        left.set(ylabel=name)
        right.remove()
    lefts[-1].set(xlabel=shown.label)
    rights[len(names) - 1].tick_params(labelbottom=True)
    legend(figure, entries)
    return figure


def rehearsal(step: Rehearsal, model: Linearization) -> Figure:
    """Each steered output on the left, and each input on the right."""
    rows = max(len(step.output_names), len(step.input_names))
    figure, axes = panels(rows, 2, 2.2, sharex=True)
    entries = {}
    # A learned output goes by the name that it has in the report's equations.
    names = step.output_names if model.signals.output_names else [f"z{k + 1}" for k in heads_of(model)]
    for k, (ax, name) in enumerate(zip(axes[::2], names, strict=False)):
        entries["wanted"] = ax.plot(step.t, step.wanted[:, k], "--", color=TRUE, lw=0.9)[0]
        entries["rehearsed"] = ax.plot(step.t, step.y[0, :, k], color=LEARNED, lw=1.6)[0]
        ax.set(ylabel=name, xlabel="time [s]")
    for k, (ax, name) in enumerate(zip(axes[1::2], step.input_names, strict=False)):
        ax.plot(step.t, step.u[0, :, k], color=LEARNED, lw=0.9, drawstyle="steps-post")
        for bound in step.limits[np.isfinite(step.limits[:, k]), k]:
            entries["limit"] = ax.axhline(bound, color=LINEAR, ls=":")
        ax.set(ylabel=name, xlabel="time [s]")
    for ax in axes:
        ax.set_visible(bool(ax.lines))
    legend(figure, entries)
    return figure


def planes(model: Linearization) -> list[tuple[int, int]]:
    """Pairs of states that show each of the first six once."""
    n = min(len(model.state_names), MOST_PANELS)
    return [(min(k, n - 2), min(k + 1, n - 1)) for k in range(0, n, 2)] if n > 1 else []


def phase_portrait(model: Linearization, states: np.ndarray, loop: ClosedLoop | None) -> Figure:
    seen = np.isfinite(states).any(0)  # the log does not show a hidden state
    pairs, point = [pair for pair in planes(model) if seen[list(pair)].all()], model.operating_point
    figure, axes = panels(1, max(1, len(pairs)), 3.4)
    entries: dict[str, Any] = {"data": Line2D([], [], color=DATA, marker="o", ls="")}
    if not pairs:
        axes[0].hist(states[:, 0], bins=50, color=DATA)
        axes[0].set(xlabel=model.state_names[0], ylabel="samples")
        entries["operating point"] = axes[0].axvline(point[0], color=TRUE)
    for ax, (i, j) in zip(axes, pairs, strict=False):
        ax.scatter(states[:, i], states[:, j], s=3, color=DATA, lw=0)
        ax.set(
            xlabel=model.state_names[i], ylabel=model.state_names[j], xlim=ax.get_xlim(), ylim=ax.get_ylim()
        )
        if loop:
            x = loop.learned.x[:MOST_STARTS]
            entries["learned loop"] = ax.plot(x[..., i].T, x[..., j].T, color=LEARNED, lw=1.8)[0]
        if loop and loop.model_based:
            x = loop.model_based.x[:MOST_STARTS]
            entries["model-based loop"] = ax.plot(x[..., i].T, x[..., j].T, "--", color=TRUE, lw=0.9)[0]
        entries["operating point"] = ax.plot(point[i], point[j], "+", color=TRUE, ms=11, mew=1.8)[0]
    legend(figure, entries)
    return figure


def eta(model: Linearization, states: np.ndarray) -> Figure:
    """Slices through the operating point. With several inputs, det(eta) stands for eta."""
    pairs, point, n = planes(model), np.array(model.operating_point), len(model.state_names)
    low, high = (bound[:n].numpy() for bound in (model.region.low, model.region.high))
    label = "eta" if len(model.input_names) == 1 else "det eta"
    figure, axes = panels(1, max(1, len(pairs)), 3.4)
    entries: dict[str, Any] = {}
    if not pairs:
        x = np.linspace(low, high, 200)
        entries[label] = axes[0].plot(x[:, 0], determinant(model.eta(x)), color=LEARNED)[0]
        axes[0].axhline(0, color=TRUE, lw=0.8)
        axes[0].set(xlabel=model.state_names[0], ylabel=label)
    for ax, (i, j) in zip(axes, pairs, strict=False):
        x = np.tile(point, (120, 120, 1))
        x[..., i], x[..., j] = np.meshgrid(*np.linspace(low[[i, j]], high[[i, j]], 120).T)
        values, grid = determinant(model.eta(x)), (x[..., i], x[..., j])
        top = np.nanmax(abs(values), initial=1e-300, where=np.isfinite(values))
        mesh = ax.pcolormesh(*grid, values, cmap="RdBu", norm=Normalize(-1.7 * top, 1.7 * top))
        bar = figure.colorbar(mesh, label=label)
        bar.ax.set_ylim(-top * bool((values < 0).any()), top * bool((values >= 0).any()))
        ax.scatter(states[:1500, i], states[:1500, j], s=1.5, color=TRUE, alpha=0.5, lw=0)
        ax.contourf(*grid, unsafe(model, x), levels=[0.5, 1.5], colors="none", hatches=["////"])
        ax.plot(point[i], point[j], "+", color=LEARNED, ms=11, mew=1.8)
        ax.set(
            xlabel=model.state_names[i],
            ylabel=model.state_names[j],
            xlim=(low[i], high[i]),
            ylim=(low[j], high[j]),
        )
        entries["data"] = Line2D([], [], color=TRUE, marker=".", ls="")
        entries["unsafe: nearly singular, or of the other sign"] = Patch(fill=False, hatch="////")
    legend(figure, entries)
    return figure


def unsafe(model: Linearization, x: np.ndarray) -> np.ndarray:
    """Where the controller's guard would act, or the loop would have to cross such a place."""
    values = np.nan_to_num(model.eta(x), posinf=0, neginf=0)
    crossed = determinant(values) * determinant(model.eta(np.array(model.operating_point))) <= 0
    if not model.typical_eta.any(1).all():
        return np.ones_like(crossed)
    inversion = Inversion.of(model.undisturbed(), spread_over_data(model))
    scaled = values * inversion.reach / np.array(inversion.authority)[:, None]
    return crossed | (np.linalg.svd(scaled, compute_uv=False)[..., -1] < inversion.floor)
