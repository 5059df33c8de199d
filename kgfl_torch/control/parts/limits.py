"""The actuators' limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from sympy import Expr

from kgfl_torch.model.program import Program, Where


@dataclass(frozen=True)
class Limits:
    """The least and the greatest of each entry of a vector. Either may be infinite."""

    low: list[float]
    high: list[float]

    def clip(self, program: Program, values: Sequence[Expr]) -> list[Expr]:
        clipped = []
        for value, low, high in zip(values, self.low, self.high, strict=True):
            value = program.let(Where(value, low, low, value)) if low > -math.inf else value
            clipped.append(program.let(Where(high, value, high, value)) if high < math.inf else value)
        return clipped

    def cut(self, program: Program, values: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
        """The clipped values, and what was cut off."""
        clipped = self.clip(program, values)
        return clipped, [program.let(a - b) for a, b in zip(values, clipped, strict=True)]
