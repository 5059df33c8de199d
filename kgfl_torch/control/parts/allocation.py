"""Control allocation: the inversion's input, brought within the limits."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sympy import Expr, S

from kgfl_torch.control.parts.inversion import Inversion
from kgfl_torch.control.parts.limits import Limits
from kgfl_torch.model.program import Program, Where

ROUNDING = 1e-5  # of the inputs' authority. Single precision leaves less of a demand that is met.


class Demand(NamedTuple):
    """zeta + eta u = v, to be solved for u."""

    v: list[Expr]
    zeta: list[Expr]
    eta: list[list[Expr]]


class Allocation(NamedTuple):
    asked: list[Expr]  # before the limits
    u: list[Expr]
    shortfall: list[Expr]  # the part of v that the limits have cut off
    singular: Expr


def allocate(program: Program, inversion: Inversion, limits: Limits, demand: Demand) -> Allocation:
    """The redistributed pseudo-inverse: an input that meets a limit stays there, and the others take over."""
    let, eta, spare = program.let, demand.eta, len(limits.low) - len(demand.v)
    if spare:  # starting within the limits, no input is stopped at one that it would have left again
        inversion = replace(inversion, centre=np.clip(inversion.centre, limits.low, limits.high).tolist())
    asked, singular = inversion.invert(program, *demand)
    u, excess = limits.cut(program, asked)
    shortfall, free = [program.dot(row, excess) for row in eta], [S.One] * len(u)
    for _ in range(spare if np.isfinite([limits.low, limits.high]).any() else 0):
        free = [let(Where(0, let(abs(cut)), 0, was)) for cut, was in zip(excess, free, strict=True)]
        gains = [[let(gain * share) for gain, share in zip(row, free, strict=True)] for row in eta]
        more = [let(a + b) for a, b in zip(u, inversion.change(program, shortfall, gains)[0], strict=True)]
        before, (u, excess) = u, limits.cut(program, more)
        moves = [let(a - b) for a, b in zip(u, before, strict=True)]
        left = [let(owed - program.dot(row, moves)) for owed, row in zip(shortfall, eta, strict=True)]
        # The integrals stop for a shortfall of any size, so a demand that is met must leave none.
        shortfall = [
            let(Where(let(abs(owed)), ROUNDING * size, 0, owed))
            for owed, size in zip(left, inversion.authority, strict=True)
        ]
    return Allocation(asked, u, shortfall, singular)
