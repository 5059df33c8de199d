"""What a part carries from one sample to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sympy import Expr, S

from kgfl_torch.model.program import Program, Where

Memory = Mapping[str, Sequence[Expr]]  # by the cells' names


class Cell(NamedTuple):
    """A named array that starts as zeros, and a field of the struct in C. Without a size it is one flag."""

    name: str
    size: int | None = None
    meaning: str = ""

    @property
    def entries(self) -> list[str]:
        return [self.name] if self.size is None else [f"{self.name}[{k}]" for k in range(self.size)]


@dataclass(frozen=True)
class History:
    """A shift register: the last `length` values of a vector, newest first."""

    name: str
    length: int
    width: int
    meaning: str

    @property
    def cells(self) -> list[Cell]:
        values = Cell(self.name, self.length * self.width, f"{self.meaning}, newest first")
        return [Cell(f"has_{self.name}"), values] if self.length else []

    def read(self, program: Program, memory: Memory, initial: Sequence[Expr]) -> list[list[Expr]]:
        """Before the first sample, the vector is taken to have stood at `initial`."""
        (filled,), values = memory[f"has_{self.name}"], iter(memory[self.name])
        return [
            [program.let(Where(0, filled, next(values), first)) for first in initial]
            for _ in range(self.length)
        ]

    def update(self, rows: Sequence[Sequence[Expr]]) -> Memory:
        """Keep the newest of these rows."""
        return {
            f"has_{self.name}": [S.One],
            self.name: [value for row in rows[: self.length] for value in row],
        }
