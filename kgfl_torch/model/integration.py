"""The one integrator: for data collection, validation, observers and closed loops."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

# A tensor, an array, or a list with an entry for each state: a float, or a symbol of a `Program`.
State = Any
Rate = Callable[[State, Any], State]


def runge_kutta(rate: Rate, x: State, step: Any, inputs: Sequence[Any]) -> State:
    """One classical fourth-order step of x' = rate(x, u), with u given at its start, middle and end.

    Gradients pass through it, to x, the inputs, the step and whatever `rate` holds.
    """
    start, middle, end = inputs
    add: Callable = _add_entries if isinstance(x, list) else _add
    a = rate(x, start)
    b = rate(add(x, a, step / 2), middle)
    c = rate(add(x, b, step / 2), middle)
    d = rate(add(x, c, step), end)
    if isinstance(x, list):  # one pass in place of four, which tells on a few floats
        return [x[i] + step / 6 * (a[i] + 2 * (b[i] + c[i]) + d[i]) for i in range(len(x))]
    return add(x, add(add(a, d, 1), add(b, c, 1), 2), step / 6)


def advance(rate: Rate, x: State, u: Any, duration: float, longest_step: float) -> State:
    """The state after u has been held for `duration`."""
    count = step_count(duration, longest_step)
    for _ in range(count):
        x = runge_kutta(rate, x, duration / count, (u, u, u))
    return x


def step_count(duration: float, longest_step: float) -> int:
    """The fewest equal steps that will do. Rounding in the ratio does not cost a further one."""
    return max(1, math.ceil(duration / longest_step - 1e-9))


def _add(x: Any, y: Any, weight: Any) -> Any:
    if isinstance(x, Tensor) and not isinstance(weight, Tensor):
        return x.add(y, alpha=weight)  # one kernel in place of two
    return x + weight * y


def _add_entries(x: list, y: list, weight: Any) -> list:
    return [x[i] + weight * y[i] for i in range(len(x))]
