"""The model as a straight-line program: one list of assignments behind the Python step, C and ONNX.

Every symbol is our own, so no text of the user's reaches the generated code.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import count
from typing import Any

import sympy
import torch
from sympy import Expr, Symbol
from sympy.printing.str import StrPrinter
from torch import Tensor

from kgfl_torch.dictionaries.formula import FUNCTIONS, TORCH
from kgfl_torch.dictionaries.functions import Functions
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.dictionaries.steps import Where as Where
from kgfl_torch.model.features import Features

LONGEST_SUM = 64  # compilers recurse once for each term of a sum


class Program:
    """Assignments in the order in which they run. An expression that is named twice is computed once."""

    def __init__(self) -> None:
        self.definitions: dict[Symbol, Expr] = {}
        self._symbols: dict[Expr, Symbol] = {}
        self._numbers = count()

    def inputs(self, width: int) -> list[Symbol]:
        return [Symbol(f"t{next(self._numbers)}", real=True) for _ in range(width)]

    def let(self, value: Any) -> Expr:
        """A symbol that holds the value."""
        value = sympy.sympify(value, strict=True)
        if value.is_Mul and value.args[0] == 1.0:
            value = sympy.Mul(*value.args[1:])
        if value.is_Atom:
            return value
        if value.is_Add and len(value.args) > LONGEST_SUM:
            starts = range(0, len(value.args), LONGEST_SUM)
            value = sympy.Add(*(self.let(sympy.Add(*value.args[i : i + LONGEST_SUM])) for i in starts))
        if value not in self._symbols:
            self._symbols[value] = self.inputs(1)[0]
            self.definitions[self._symbols[value]] = value
        return self._symbols[value]

    def dot(self, weights: Iterable[Any], values: Iterable[Any]) -> Expr:
        return self.let(sympy.Add(*(w * value for w, value in zip(weights, values, strict=True) if w)))

    def terms(self, features: Features, x: Sequence[Expr]) -> list[Expr]:
        """The dictionary's terms at x, with the angles wrapped and the bounds applied."""
        space, dictionary = features.space, features.dictionary
        x = [self.let(wrapped(*state)) for state in zip(x, space.centre, space.periods, strict=True)]
        bounded = [self.clamp(value, *bounds) for value, bounds in zip(x, features.bounds, strict=False)]
        terms = dictionary.symbolic(x, self.let, bounded)
        terms[1 : 1 + len(x)] = dictionary.standardised_symbols(x, self.let)
        return terms

    def clamp(self, value: Expr, low: float, high: float) -> Expr:
        value = self.let(Where(value, low, low, value)) if low > -math.inf else value
        return self.let(Where(high, value, high, value)) if high < math.inf else value

    def along(self, x: Sequence[Expr], field: Sequence[Any]) -> Callable[[Expr], Expr]:
        """The derivative along x' = field, in forward mode. Apply it again for higher Lie derivatives."""
        seeds = dict(zip(x, map(self.let, field), strict=True))

        @cache
        def rate(value: Expr) -> Expr:
            parts = value.args
            if value in seeds:
                return seeds[value]
            if value in self.definitions:
                return self.let(rate(self.definitions[value]))
            if not parts or isinstance(value, sympy.sign | sympy.floor):
                return sympy.S.Zero
            if isinstance(value, Where):
                rates = [self.let(rate(part)) for part in parts[2:]]
                return Where(*parts[:2], *rates) if any(rates) else sympy.S.Zero
            if value.is_Add:
                return sympy.Add(*map(rate, parts))
            moving = [(i, rate(part)) for i, part in enumerate(parts) if rate(part) != 0]
            return sympy.Add(*(_partial(value, i) * inner for i, inner in moving))

        return lambda value: self.let(rate(value))

    def jacobian(self, values: Sequence[Expr], x: Sequence[Expr]) -> list[list[Expr]]:
        columns = [self.along(x, direction) for direction in sympy.eye(len(x)).tolist()]
        return [[column(value) for column in columns] for value in values]

    def steps(self, outputs: Any) -> list[tuple[Symbol, Expr]]:
        """The assignments that the outputs, in nested lists, depend on."""
        needed = {symbol for value in sympy.flatten(outputs) for symbol in value.free_symbols}
        for symbol, value in reversed(self.definitions.items()):
            if symbol in needed:
                needed |= value.free_symbols
        return [step for step in self.definitions.items() if step[0] in needed]

    def function(self, inputs: Sequence[Sequence[Symbol]], outputs: list, tensors: bool = False) -> Callable:
        """A Python function of one sequence for each group of inputs, that returns lists like `outputs`.

        On floats it raises ArithmeticError or ValueError where a tensor would hold infinity or NaN.
        """
        return sympy.lambdify(
            inputs,
            outputs,
            modules=[ON_TENSORS if tensors else ON_FLOATS],
            printer=Printer() if tensors else FloatPrinter(),
            cse=lambda outputs: (self.steps(outputs), outputs),
            use_imps=False,
            docstring_limit=0,
        )

    def on_tensors(self, x: Sequence[Symbol], values: list[Expr]) -> Callable[[Tensor], Tensor]:
        """The values as a function (..., n) -> (..., values)."""
        # Adding 0 x gives a constant the batch's shape.
        function = self.function([x], values, tensors=True)
        return lambda x: torch.stack([value + 0 * x[..., 0] for value in function(x.unbind(-1))], -1)


class Inline(Program):
    """Whole formulas in place of named steps. The features of a network are undefined functions."""

    def let(self, value: Any) -> Expr:
        return sympy.sympify(value, strict=True)

    def terms(self, features: Features, x: Sequence[Expr]) -> list[Expr]:
        terms: list[Expr] = []
        for part in features.dictionary.parts:
            opaque = [sympy.Function("learned")(len(terms) + k, *x) for k in range(len(part.names))]
            terms += part.symbolic(x, self.let) if isinstance(part, Hermite | Functions) else opaque
        return [terms[column] for column in features.dictionary.columns]


def wrapped(value: Expr, centre: Any, period: float) -> Expr:
    """The value, moved by whole periods to within half a period of the centre. A period of 0 leaves it."""
    return value - period * sympy.floor((value - centre) / period + 0.5, evaluate=False) if period else value


def _partial(value: Expr, i: int) -> Expr:
    """The derivative of an operation by its i-th argument."""
    if value.is_Mul:
        return sympy.Mul(*value.args[:i], *value.args[i + 1 :])
    if value.is_Pow:
        return value * sympy.log(value.base) if i else value.exp * value.base ** (value.exp - 1)
    return value.fdiff(i + 1)


class Printer(StrPrinter):
    """Arithmetic that reads alike in Python and C, with constants that lose no digit."""

    def __init__(self) -> None:
        super().__init__({"order": "none"})

    def number(self, value: float) -> str:
        return repr(value)

    def call(self, name: str, *arguments: str) -> str:
        return f"{name}({', '.join(arguments)})"

    def _print(self, expr: Any, **settings: Any) -> str:
        if isinstance(expr, Expr) and expr.is_number:
            return self.number(float(expr)) if expr.is_Atom else f"({self.number(float(expr))})"
        if isinstance(expr, sympy.Function):
            return self.call(type(expr).__name__.lower(), *map(self._print, expr.args))
        return super()._print(expr, **settings)

    def _print_Pow(self, expr: Expr, rational: bool = False) -> str:
        base = self._print(expr.base)
        if expr.exp.is_Integer and abs(expr.exp) <= 4:
            product = "*".join([base if expr.base.is_Symbol else f"({base})"] * abs(expr.exp))
            return f"({product})" if expr.exp > 0 else f"({self.number(1.0)}/({product}))"
        return self.call("pow", base, self._print(expr.exp))


class FloatPrinter(Printer):
    def call(self, name: str, *arguments: str) -> str:
        if name == "where":
            return "({2} if {0} < {1} else {3})".format(*arguments)
        return super().call(name, *arguments)


ON_FLOATS = {
    name: getattr(math, name, None) for name in (*FUNCTIONS, "erf", "floor", "pow", "inf", "nan")
} | {
    "abs": abs,
    "sign": lambda value: (value > 0) - (value < 0),
}
ON_TENSORS: dict[str, Any] = ON_FLOATS | TORCH | {"erf": torch.erf, "floor": torch.floor, "pow": torch.pow}
ON_TENSORS["where"] = lambda a, b, p, q: torch.where(a < b, p, q)
