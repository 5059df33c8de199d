"""The monotone curves through which an input may act: a square, a dead zone, a valve's characteristic."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.ndimage import maximum_filter1d

NODES = 97  # over each input's range. The curve is straight between them.
POWERS = (2, 3, 2.5)  # the complexities of w^2, w^3 and w |w|, on the scale of a polynomial's degree
DEAD_ZONE, HINGE = 2.5, 3  # and of the shapes that follow them
WIDTHS = np.linspace(0, 1, NODES // 2 + 1)[1:-1]  # of dead zones or saturations, over the input's reach
NUDGE = 1e-6
STRIDE = 4  # nodes between the corners that are tried first


@dataclass(frozen=True, eq=False)
class InputCurves:
    """Each curve is the standardised input plus a sum of shapes, and is flat wherever that would fall."""

    centre: np.ndarray
    scale: np.ndarray
    low: np.ndarray
    high: np.ndarray

    complexity: ClassVar[np.ndarray] = np.array([*POWERS, *[DEAD_ZONE] * len(WIDTHS), *[HINGE] * (NODES - 2)])

    @cached_property
    def nodes(self) -> np.ndarray:
        """(m, NODES), standardised."""
        return ((np.linspace(self.low, self.high, NODES) - self.centre) / self.scale).T

    @cached_property
    def shapes(self) -> np.ndarray:
        """(m, NODES, shapes). Each is zero at the centre, and leaves the mean slope as it is."""
        w, corners = self.nodes[..., None], self.nodes[:, None, 1:-1]
        hinges = np.where(corners < 0, np.minimum(w - corners, 0), np.maximum(w - corners, 0))
        widths = WIDTHS * abs(w).max(1, keepdims=True)
        shapes = np.concatenate([w**2, w**3, w * abs(w), w - w.clip(-widths, widths), hinges], axis=-1)
        return shapes - w * (w.mT @ shapes) / (w.mT @ w)

    def promising(self, present: np.ndarray) -> np.ndarray:
        """The powers, a coarse grid of corners, and those beside the present ones, as a mask (m, shapes)."""
        near = maximum_filter1d(present, STRIDE + 1)
        near[:, : len(POWERS)] = near[:, len(POWERS) - 1 :: STRIDE] = True
        return near

    def table(self, coefficients: np.ndarray) -> np.ndarray:
        """The curves at their nodes."""
        curves = self.nodes + np.einsum("jks,js->jk", self.shapes, coefficients)
        rising = np.maximum(np.diff(curves), 0).cumsum(1)
        rising, middle = np.pad(rising, ((0, 0), (1, 0))), abs(self.nodes).argmin(1)[:, None]
        return rising + np.take_along_axis(curves - rising, middle, 1)

    def __call__(self, u: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        w = (u - self.centre) / self.scale
        if not coefficients.any():
            return w
        return w + np.stack(
            list(map(np.interp, w.T, self.nodes, self.table(coefficients) - self.nodes)), axis=1
        )

    def slopes(self, u: np.ndarray, coefficients: np.ndarray, j: int, shape: int) -> np.ndarray:
        """Of input j's curve by one of its coefficients, at each sample."""
        nudge = np.zeros_like(coefficients)
        nudge[j, shape] = NUDGE
        change = (self.table(coefficients + nudge) - self.table(coefficients - nudge))[j] / (2 * NUDGE)
        change[abs(change) < NUDGE] = 0  # rounding
        return np.interp((u[:, j] - self.centre[j]) / self.scale[j], self.nodes[j], change)
