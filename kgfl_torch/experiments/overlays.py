"""The pictures of a comparison: every contender on the same axes, in the same colour throughout."""

import math
import textwrap
from itertools import cycle
from typing import Any

import numpy as np
import torch
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy.stats import binned_statistic_2d

from kgfl_torch.experiments.comparison import LINEAR, Comparison, times
from kgfl_torch.experiments.figures import (
    DATA,
    MOST_PANELS,
    TRUE,
    Excerpt,
    legend,
    panels,
    pixels,
    planes,
    states_of,
    styled,
)
from kgfl_torch.experiments.outcome import Outcome
from kgfl_torch.experiments.tables import percent

COLOURS = ("#0072b2", "#009e73", "#d55e00", "#cc79a7", "#e69f00", "#56b4e9", "#7f3c8d", "#8c6d31")
GRID = 60  # cells along each side of a map
AS_PERCENT = FuncFormatter(lambda share, _: f"{100 * share:g} %")


def draw(comparison: Comparison) -> dict[str, np.ndarray]:
    with styled():
        figures = {
            "ranking": ranking(comparison),
            "error_maps": error_maps(comparison),
            "predictions": predictions(comparison),
        }
        if all(outcome.loop for outcome in comparison.outcomes.values()):
            figures["closed_loops"] = closed_loops(comparison)
        return {name: pixels(figure) for name, figure in figures.items()}


def card(comparison: Comparison) -> np.ndarray:
    """The ranking under its headline, in type that stays legible on one of TensorBoard's small cards."""
    with styled():
        figure = ranking(comparison, width=4.6)
        figure.suptitle(textwrap.fill(comparison.headline, 36), fontsize=13, fontweight="bold")
        return pixels(figure)


def colours(comparison: Comparison) -> dict[str, str]:
    return dict(zip(comparison.outcomes, cycle(COLOURS)))


def label_decades(axis: Any, formatter: Any) -> None:
    """In plain text, since the usual labels of a logarithmic axis are TeX. A short axis gets 3s as well."""
    low, high = axis.get_view_interval()
    locator = LogLocator(subs=(1, 3) if high < 300 * low else (1,))
    axis.set(major_locator=locator, major_formatter=formatter, minor_formatter=NullFormatter())


def ranking(comparison: Comparison, width: float = 9) -> Figure:
    errors, paint = dict(comparison.errors), colours(comparison)
    if comparison.measure == "prediction error" and comparison.linear_error is not None:
        errors.setdefault(LINEAR, comparison.linear_error)
    finite = [max(error, 1e-16) for error in errors.values() if math.isfinite(error)] or [1.0]
    low, high = min(finite) / 3, max(finite) * 1.5
    narrow = width < 6
    figure = Figure(
        figsize=(width, (1 if narrow else 0.6) + 0.4 * len(errors)), dpi=130, layout="constrained"
    )
    ax, least = figure.subplots(), max(next(iter(errors.values())), 1e-16)
    for k, (name, error) in enumerate(errors.items()):
        end = min(max(error, low), high)
        ax.barh(k, end - low, 0.7, left=low, color=paint.get(name, DATA))
        factor = f"  ({times(error / least)}\N{MULTIPLICATION SIGN})" if k and math.isfinite(error) else ""
        ax.annotate(percent(error) + factor, (end, k), (4, 0), textcoords="offset points", va="center")
    sorts = {name: " (learned)" if o.learned else " (fixed)" for name, o in comparison.outcomes.items()}
    labels = [name if name.lower() in ("fixed", "learned") else name + sorts.get(name, "") for name in errors]
    ax.set_yticks(range(len(errors)), [textwrap.fill(label, 24 if narrow else 44) for label in labels])
    ax.set(xscale="log", xlim=(low, high * (high / low) ** (0.6 if narrow else 0.15)))
    ax.set(ylim=(len(errors) - 0.5, -0.5), xlabel=f"{comparison.measure}: shorter is better")
    label_decades(ax.xaxis, AS_PERCENT)
    ax.spines[["top", "right"]].set_visible(False)
    return figure


def predictions(comparison: Comparison) -> Figure:
    runs = {name: outcome.runs[comparison.kind] for name, outcome in comparison.outcomes.items()}
    first, shown = (
        next(iter(runs.values())),
        Excerpt(comparison.outcomes[comparison.best].experiment.held_out),
    )
    signals, paint = list(first.rmse)[:MOST_PANELS], colours(comparison)
    figure, axes = panels(len(signals), 2, 2.0, sharex=True)
    entries = {}
    for k, (signal, left, right) in enumerate(zip(signals, axes[::2], axes[1::2], strict=True)):
        entries["measured"] = left.plot(shown.t, shown(first.measured[:, k]), color=DATA, lw=4)[0]
        left.set(ylabel=signal, ylim=left.get_ylim())
        for name in reversed(comparison.errors):  # the best on top
            run = runs[name]
            entries[name] = left.plot(shown.t, shown(run.predicted[:, k]), color=paint[name], lw=1)[0]
            right.plot(
                shown.t, shown.envelope((run.predicted - run.measured)[:, k]), color=paint[name], lw=1.2
            )
        right.set(ylabel="size of the error", yscale="log")
        label_decades(right.yaxis, "{x:g}")
    for ax in axes[-2:]:
        ax.set(xlabel=shown.label)
    legend(figure, {name: entries[name] for name in ["measured", *comparison.errors]})
    return figure


def closed_loops(comparison: Comparison) -> Figure:
    """The first state from a few starts. Good loops look alike there, so their misses stand beside it."""
    loops = {name: loop for name in comparison.errors if (loop := comparison.outcomes[name].loop)}
    scored = all(loop.miss is not None for loop in loops.values())
    figure, axes = panels(1, 2 if scored else 1, 3.0)
    entries, paint = {}, colours(comparison)
    for name, loop in reversed(loops.items()):
        entries[name] = axes[0].plot(loop.learned.t, loop.learned.x[:3, :, 0].T, color=paint[name], lw=1.4)[0]
        if scored:
            axes[1].plot(loop.learned.t[1:], np.asarray(loop.miss)[1:], color=paint[name], lw=1.4)
    entries, best = dict(reversed(entries.items())), next(iter(loops.values()))
    if exact := best.model_based:
        entries["model-based"] = axes[0].plot(exact.t, exact.x[:3, :, 0].T, "--", color=TRUE, lw=0.9)[0]
    if math.isfinite(reach := 1.5 * float(best.learned.x[:3, :, 0].abs().max())):
        axes[0].set_ylim(np.clip(axes[0].get_ylim(), -reach, reach))
    axes[0].set(xlabel="time [s]", ylabel="x1")
    if scored:
        axes[1].set(xlabel="time [s]", ylabel="median distance of z from its linear loop", yscale="log")
        label_decades(axes[1].yaxis, AS_PERCENT)
    legend(figure, entries)
    return figure


def error_maps(comparison: Comparison) -> Figure:
    best = comparison.outcomes[comparison.best]
    outcomes = {name: comparison.outcomes[name] for name in comparison.errors}
    known = best.experiment.plant is not None and not best.model.signals.output_only and planes(best.model)
    if known:
        label = "error in x', against the true plant"
        rows = [rate_errors(outcomes, best, pair) for pair in planes(best.model)]
    else:
        label, rows = "prediction error", [prediction_errors(outcomes, best, comparison.kind)]
    values = np.concatenate([cells.ravel() for *_, maps in rows for cells in maps])
    values = values[np.isfinite(values) & (values > 0)]
    low, high = np.percentile(values, [1, 99.5]) if len(values) else (0.1, 1.0)
    low = min(low, high / 10)  # so that a draw looks like one
    figure, axes = panels(len(rows), len(outcomes), min(3.2, 8 / len(outcomes)), sharex="row", sharey="row")
    for row, (names, edges, maps) in zip(axes.reshape(len(rows), -1), rows, strict=True):
        for ax, cells in zip(row, maps, strict=True):
            mesh = ax.pcolormesh(*edges, cells.clip(low, high), norm=LogNorm(low, high), cmap="magma_r")
            ax.set(xlabel=names[0])
        row[0].set(ylabel=names[1])
    for ax, name in zip(axes, outcomes, strict=False):
        ax.set_title(textwrap.fill(name, 90 // len(outcomes)), fontsize=9)
    bar = figure.colorbar(mesh, ax=axes, label=label, pad=0.02)
    label_decades(bar.ax.yaxis, AS_PERCENT)
    return figure


Maps = tuple[list[str], Any, list[np.ndarray]]  # the axes' names, their cells' edges, and each model's cells


def rate_errors(outcomes: dict[str, Outcome], best: Outcome, pair: tuple[int, int]) -> Maps:
    """On a slice through the operating point, under typical inputs. x' is the same in any coordinates z."""
    model, plant, u = best.model, best.experiment.plant, best.experiment.held_out.u
    assert plant is not None
    low, high = (bound[list(pair)] for bound in model.region.box)
    edges = np.linspace(low, high, GRID + 1).T
    x = np.tile(model.operating_point, (2 * u.shape[1], GRID, GRID, 1))
    x[..., pair[0]], x[..., pair[1]] = np.meshgrid(*(edges[:, 1:] + edges[:, :-1]) / 2)
    inputs = u.mean(0) + np.vstack([np.diag(u.std(0)), -np.diag(u.std(0))])
    inputs = np.tile(inputs[:, None, None], (1, GRID, GRID, 1))
    scale, inside = np.array(model.transform.features.space.scale), model.inside_data(x[0])
    true = plant.rate(torch.from_numpy(x), torch.from_numpy(inputs)).detach().numpy() / scale
    size = np.sqrt(np.square(true[:, inside] if inside.any() else true).mean())
    misses = (outcome.model.derivative(x, inputs) / scale - true for outcome in outcomes.values())
    maps = [np.where(inside, np.sqrt(np.square(miss).mean((0, -1))) / size, np.nan) for miss in misses]
    return [model.state_names[k] for k in pair], edges, maps


def prediction_errors(outcomes: dict[str, Outcome], best: Outcome, kind: str) -> Maps:
    """The RMS over the held-out samples in each cell. A lone state is drawn against the input."""
    data = best.experiment.held_out
    states = states_of(best.model, data)
    seen = np.flatnonzero(np.isfinite(states).any(0))
    names = [*(best.model.state_names[k] for k in seen), *data.input_names][:2]
    points = np.c_[states[:, seen], data.u][:, :2]
    maps, usable = [], np.isfinite(points).all(1)
    count = int(np.clip(usable.sum() ** 0.5 / 2.5, 6, GRID / 2))
    edges = [np.histogram_bin_edges(column, count) for column in points[usable].T]
    for outcome in outcomes.values():
        run = outcome.runs[kind]
        squares = np.square((run.predicted - run.measured) / run.measured.std(0)).max(1).clip(max=1e6)
        scored = usable & ~np.isnan(squares)
        maps.append(np.sqrt(binned_statistic_2d(*points[scored].T, squares[scored], bins=edges)[0]).T)
    return names, edges, maps
