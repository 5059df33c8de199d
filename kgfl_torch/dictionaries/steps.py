"""A user's module as plain data: a list of arithmetic steps, which runs on tensors and on symbols."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import sympy
import torch
from sympy import Expr
from torch import Tensor

from kgfl_torch.dictionaries.formula import SYMPY, TORCH

# An int is the place of a state, or of an earlier step after the states. A float is a constant.
Operand = int | float
# Names an intermediate value, so that generated code computes it once.
Let = Callable[[Expr], Expr]


class Where(sympy.Function):
    """Where(a, b, p, q) is p if a < b, and otherwise q, also when a or b is NaN."""

    @classmethod
    def eval(cls, a: Expr, b: Expr, p: Expr, q: Expr) -> Expr | None:
        return (p if a < b else q) if a.is_Number and b.is_Number else None


ON_TENSORS: dict[str, Callable[..., Any]] = TORCH | {
    "dot": lambda *pairs: sum(map(operator.mul, pairs[::2], pairs[1::2])),
    "erf": torch.erf,
    "pow": torch.pow,
    "where": lambda a, b, p, q: torch.where(a < b, p, q),
}
ON_SYMBOLS: dict[str, Callable[..., Any]] = {
    name: partial(function, evaluate=False) for name, function in (SYMPY | {"erf": sympy.erf}).items()
} | {
    "dot": lambda *pairs: sympy.Add(*map(operator.mul, pairs[::2], pairs[1::2])),
    "pow": operator.pow,
    "where": Where,
}


class Steps(NamedTuple):
    steps: Sequence[Sequence[Any]]  # each is an operation's name, and then its operands
    results: Sequence[Operand]

    def on_tensors(self, x: Tensor) -> Tensor:
        values = self._run(x.unbind(-1), ON_TENSORS, x.new_tensor, lambda value: value)
        return torch.stack([value.expand(x.shape[:-1]) for value in values], dim=-1)

    def on_symbols(self, x: Sequence[Expr], let: Let) -> list[Expr]:
        return self._run([let(state) for state in x], ON_SYMBOLS, exact_if_small, let)

    def _run(
        self, x: Sequence[Any], operations: dict[str, Any], number: Callable, let: Callable
    ) -> list[Any]:
        values = list(x)

        def value(operand: Operand) -> Any:
            return values[operand] if isinstance(operand, int) else number(float(operand))

        for name, *operands in self.steps:
            values.append(let(operations[name](*map(value, operands))))
        return [value(result) for result in self.results]


def exact_if_small(number: float) -> Expr:
    """So that x^2 is a product, and 1 x is x."""
    return sympy.Integer(number) if number.is_integer() and abs(number) <= 4 else sympy.Float(number)
