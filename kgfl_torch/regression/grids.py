"""From the best point of a grid to a line search."""

from collections.abc import Sequence

import numpy as np


def bracket(grid: Sequence[float] | np.ndarray, best: int) -> tuple[float, float]:
    """The points on each side of the best one, or that one itself at an end."""
    return grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
