"""Products of probabilists' Hermite polynomials."""

import itertools
import math
from collections.abc import Collection, Sequence
from typing import Any, TypeVar

import numpy as np
import sympy
import torch
from torch import Tensor

from kgfl_torch.dictionaries.base import Dictionary, Let, check_size
from kgfl_torch.errors import KGFLError

Value = TypeVar("Value", Tensor, sympy.Expr)


class Hermite(Dictionary):
    """He_a(s1) He_b(s2) ... of the standardised states s, lowest total degree first.

    Each degree runs up to `order`, which gives the paper's Kronecker product of (order + 1)^n terms.
    With `total_degree`, their sum does.

    >>> Hermite(order=2)(torch.tensor([2.0]))
    tensor([1., 2., 3.])
    """

    tamed = True
    order: int
    total_degree: bool
    table_rows: Tensor

    def __init__(self, order: int = 3, total_degree: bool = False) -> None:
        super().__init__()
        if isinstance(order, bool) or not isinstance(order, int | np.integer) or not 0 <= order <= 50:
            raise KGFLError(f"The Hermite order must be a whole number from 0 to 50, not {order!r}.")
        self.order, self.total_degree = int(order), bool(total_degree)

    def build(self) -> list[str]:
        self.terms = self._all_degrees(len(self.centre))
        self.register_buffer("table_rows", torch.tensor(self.terms).T.contiguous(), persistent=False)
        return [self._name(term) for term in self.terms]

    def features(self, x: Tensor) -> Tensor:
        # States lead, so that every product runs over contiguous memory.
        states = self.standardised(x).movedim(-1, 0)
        one = torch.ones_like(states[0])
        factors = [
            torch.stack(self._polynomials(state, one)).index_select(0, rows)
            for state, rows in zip(states, self.table_rows, strict=True)
        ]
        return math.prod(factors[1:], start=factors[0]).movedim(0, -1)

    def symbolic(self, x: Sequence[sympy.Expr], let: Let) -> list[sympy.Expr]:
        table = [self._polynomials(s, sympy.S.One, let) for s in self.standardised_symbols(x, let)]
        return [sympy.Mul(*(table[i][degree] for i, degree in enumerate(term))) for term in self.terms]

    def arguments(self) -> dict[str, Any]:
        return {"order": self.order, "total_degree": self.total_degree}

    def complexity(self) -> list[float]:
        return [sum(term) for term in self.terms]

    def keeping(self, names: Collection[str]) -> "Hermite":
        kept = [term for term, name in zip(self.terms, self.names, strict=True) if name in names]
        return Products(kept).bind(self.space)

    def extra_repr(self) -> str:
        return f"order={self.order}, total_degree={self.total_degree}"

    def _polynomials(self, s: Value, one: Value, let: Let = lambda value: value) -> list[Value]:
        table = [one, s]
        for k in range(1, self.order):
            table.append(let(s * table[k] - (k * table[k - 1] if k > 1 else 1)))
        return table

    def _all_degrees(self, n: int) -> list[tuple[int, ...]]:
        check_size(math.comb(n + self.order, n) if self.total_degree else (self.order + 1) ** n)
        if self.total_degree:
            picks = itertools.combinations_with_replacement(range(n + 1), self.order)
            terms = [tuple(pick.count(i) for i in range(n)) for pick in picks]
        else:
            terms = list(itertools.product(range(self.order + 1), repeat=n))
        return sorted(terms, key=lambda term: (sum(term), [-degree for degree in term]))

    def _name(self, term: tuple[int, ...]) -> str:
        factors = [(k, name) for k, name in zip(term, self.space.names, strict=True) if k]
        # Only a state by itself spans the same as the formula of that name: x1*x2 is not the centred product.
        if sum(term) == 1 and factors[0][1].isidentifier():
            return factors[0][1]
        return "*".join(f"He{k}({name})" for k, name in factors) or "1"


class Products(Hermite):
    """The products that a search has kept, each given by its degree in every state."""

    def __init__(self, degrees: Sequence[Sequence[int]]) -> None:
        super().__init__(max(map(max, degrees)))
        self.degrees = [tuple(term) for term in degrees]

    def arguments(self) -> dict[str, Any]:
        return {"degrees": self.degrees}

    def _all_degrees(self, n: int) -> list[tuple[int, ...]]:
        return self.degrees
