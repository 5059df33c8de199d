"""What a part carries from one sample to the next."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sympy import Expr

Memory = Mapping[str, Sequence[Expr]]  # by the cells' names


class Cell(NamedTuple):
    """A named array that starts as zeros, and a field of the struct in C. Without a size it is one flag."""

    name: str
    size: int | None = None
    meaning: str = ""

    @property
    def entries(self) -> list[str]:
        return [self.name] if self.size is None else [f"{self.name}[{k}]" for k in range(self.size)]
