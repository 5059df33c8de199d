"""When a fixed dictionary is enough, and when a learned one pays."""

import numpy as np
from matplotlib.figure import Figure

from kgfl_torch.experiments.tables import Row

STYLES = {
    "Default": ("Default (fixed, terms chosen from data)", "#0072B2", "o"),
    "Hermite": ("Hermite (fixed)", "#E69F00", "s"),
    "MLP": ("MLP (learned)", "#009E73", "D"),
}
CEILING = 3.0  # larger errors, and diverged loops, are drawn here


def draw(rows: list[Row]) -> Figure:
    """A row of panels for each plant and a column for each noise: medians, and the range over the seeds."""
    names, noises, sizes, methods = (
        list(dict.fromkeys(row[key] for row in rows)) for key in ("plant", "noise", "samples", "method")
    )
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    panels = figure.subplots(len(names), len(noises), sharex=True, sharey="row", squeeze=False)
    for (i, j), axes in np.ndenumerate(panels):
        shown = [row for row in rows if (row["plant"], row["noise"]) == (names[i], noises[j])]
        for method in methods:
            label, colour, marker = STYLES[method]
            errors = np.reshape([row["error"] for row in shown if row["method"] == method], (len(sizes), -1))
            low, middle, high = np.quantile(errors.clip(max=CEILING), [0, 0.5, 1], axis=1)
            axes.fill_between(sizes, low, high, color=colour, alpha=0.15, linewidth=0)
            axes.loglog(sizes, middle, color=colour, marker=marker, label=label)
        axes.set_title(f"{names[i]}, " + (f"noise {noises[j]:g}" if noises[j] else "no noise"), fontsize=10)
        axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    figure.supxlabel("Samples", fontsize=10)
    figure.supylabel("Linearization error (lower is better)", fontsize=10)
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure
