"""Draws docs/figures/idea.png, from a real fit of the warped pendulum."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.linalg import expm

import kgfl_torch as kgfl
from kgfl_torch.plants import WarpedPendulum, simulate

LEARNED, TRUE, DATA = "#d55e00", "#1a1a1a", "#7f9db1"
POLES, LINEAR_LOOP = [-1 + 1j, -1 - 1j], np.array([[0.0, 1.0], [-2.0, -2.0]])


def diagram(ax: Axes) -> None:
    """The learned blocks wrap the plant, and the whole is a chain of integrators."""
    blocks = [
        (0.135, r"$u = \eta(x)^{-1}\,(v - \zeta(x))$", LEARNED),
        (0.385, r"$\dot x = f(x) + g(x)\,u$", TRUE),
        (0.57, r"$z(x)$", LEARNED),
        (0.82, r"$\int$", TRUE),
        (0.92, r"$\int$", TRUE),
    ]
    for place, text, colour in blocks:
        box = {"boxstyle": "round,pad=0.45", "fc": "white", "ec": colour, "lw": 1.6}
        ax.text(place, 0.55, text, ha="center", va="center", fontsize=11, color=colour, bbox=box)
    wires = [(0, 0.043, "v"), (0.225, 0.305, "u"), (0.463, 0.543, "x"), (0.597, 0.66, "z")]
    wires += [(0.75, 0.803, "v"), (0.837, 0.903, "z_2"), (0.937, 1, "z_1")]
    for start, end, name in wires:
        ax.annotate("", (end, 0.55), (start, 0.55), arrowprops={"arrowstyle": "->", "color": TRUE})
        ax.text((start + end) / 2, 0.68, f"${name}$", ha="center", fontsize=11)
    ax.text(0.705, 0.55, "=", ha="center", va="center", fontsize=20)
    notes = [(0.135, "learned", LEARNED), (0.385, "your plant, unknown", TRUE), (0.57, "learned", LEARNED)]
    for place, text, colour in [*notes, (0.87, "a chain of integrators", TRUE)]:
        ax.text(place, 0.12, text, ha="center", color=colour)
    ax.set_axis_off()


def main(path: Path = Path(__file__).parents[1] / "docs/figures/idea.png") -> None:
    plant = WarpedPendulum()
    data = plant.collect()
    model = kgfl.fit(data)
    loop = simulate(plant, model.controller(POLES), plant.starts(5), steps=500)

    figure = Figure(figsize=(10, 4.3), dpi=120, layout="constrained")
    axes = figure.subplot_mosaic("ddd;abc", height_ratios=[1, 3])
    diagram(axes["d"])
    for start, stop in zip(data.starts, data.stops, strict=True):
        axes["a"].plot(*data.x[start:stop].T, color=DATA, lw=0.9)
    grid = np.stack(np.meshgrid(*2 * [np.linspace(-2, 2, 80)]), axis=-1)
    for coordinate in np.moveaxis(model.z(grid), -1, 0):
        axes["b"].contour(
            *np.moveaxis(grid, -1, 0), coordinate, 10, colors=LEARNED, linestyles="-", linewidths=1
        )
    for key, title in [("a", "1. Log the plant under a varied input"), ("b", "2. Learn coordinates z(x)")]:
        axes[key].set(title=title, xlabel="$x_1$", ylabel="$x_2$", xlim=(-2, 2), ylim=(-2, 2))
    z = model.z(loop.x).numpy()
    ideal = np.stack([z[:, 0] @ expm(LINEAR_LOOP * t).T for t in loop.t.tolist()])
    lines = [
        axes["c"].plot(loop.t, z[..., 0].T, color=LEARNED, lw=2.2)[0],
        axes["c"].plot(loop.t, ideal[..., 0], "--", color=TRUE, lw=1)[0],
    ]
    axes["c"].set(title="3. Control it as a linear system", xlabel="time [s]", ylabel="$z_1$")
    axes["c"].legend(lines, ["the true plant", "the linear design"], frameon=False)
    figure.savefig(path)


if __name__ == "__main__":
    main()
