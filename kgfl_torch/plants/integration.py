"""The one integrator behind data collection and closed-loop simulation."""

import math
from collections.abc import Callable

from torch import Tensor


def runge_kutta(rate: Callable[[Tensor], Tensor], x: Tensor, dt: float, longest_step: float) -> Tensor:
    """Advance x' = rate(x) by dt, in equal steps of the classical fourth-order rule."""
    substeps = max(1, math.ceil(dt / longest_step - 1e-9))
    step = dt / substeps
    for _ in range(substeps):
        k1 = rate(x)
        k2 = rate(x.add(k1, alpha=step / 2))
        k3 = rate(x.add(k2, alpha=step / 2))
        k4 = rate(x.add(k3, alpha=step))
        x = x.add((k1 + k4).add(k2 + k3, alpha=2), alpha=step / 6)
    return x
