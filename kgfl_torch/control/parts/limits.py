"""The actuators' limits."""

from collections.abc import Sequence
from dataclasses import dataclass

from sympy import Expr

from kgfl_torch.model.program import Program


@dataclass(frozen=True)
class Limits:
    """The least and the greatest of each entry of a vector. Either may be infinite."""

    low: list[float]
    high: list[float]

    def clip(self, program: Program, values: Sequence[Expr]) -> list[Expr]:
        return [program.clamp(*entry) for entry in zip(values, self.low, self.high, strict=True)]

    def cut(self, program: Program, values: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
        """The clipped values, and what was cut off."""
        clipped = self.clip(program, values)
        return clipped, [program.let(a - b) for a, b in zip(values, clipped, strict=True)]
