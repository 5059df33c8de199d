"""Formulas such as sin(x1), read into a tree of known operations. The text is never run."""

import ast
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any

import sympy
import torch

from kgfl_torch.errors import KGFLError

MAX_LENGTH = 400
FUNCTIONS = ("sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs", "sign")
TORCH = {name: getattr(torch, name) for name in FUNCTIONS}
SYMPY = {name: getattr(sympy, "Abs" if name == "abs" else name) for name in FUNCTIONS}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
# A state's name in backquotes, its position after a dollar sign, or a word that is not being called.
MENTION = re.compile(r"`([^`]+)`|\$(\d+)|(?<![\w.])([^\W\d]\w*'*)(?![\w']|\s*\()")


class Formula:
    """One parsed formula. With `names` unknown (None), only its syntax is checked."""

    def __init__(self, text: str, names: Sequence[str] | None) -> None:
        if not isinstance(text, str) or len(text) > MAX_LENGTH:
            raise KGFLError(f"A function must be text of at most {MAX_LENGTH} characters, such as 'sin(x1)'.")
        self.text, self.names = text, names
        source, self.mentions = MENTION.subn(self._placeholder, text)
        try:
            self.tree = ast.parse(source.replace("^", "**").strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal() from None
        self.on_tensors(torch.ones(len(names or "x"), dtype=torch.float64))

    @property
    def name(self) -> str:
        return MENTION.sub(lambda m: self.names[int(m[2]) - 1] if m[2] and self.names else m[0], self.text)

    def on_tensors(self, x: torch.Tensor) -> torch.Tensor:
        value = self._walk(self.tree, x.unbind(-1), TORCH, x.new_tensor)
        return value.expand(x.shape[:-1])

    def on_symbols(self, x: Sequence[sympy.Expr]) -> sympy.Expr:
        def number(value: float) -> sympy.Expr:
            return sympy.Integer(value) if value.is_integer() and value < 100 else sympy.Float(value)

        return self._walk(self.tree, x, SYMPY, number)

    def _walk(self, node: ast.AST, x: Sequence[Any], functions: dict[str, Any], number: Callable) -> Any:
        def walk(child: ast.AST) -> Any:
            return self._walk(child, x, functions, number)

        match node:
            case ast.Constant(value=int() | float() as value) if value < 1e300:
                return number(float(value))
            case ast.Name(id=placeholder) if re.fullmatch(r"_\d+", placeholder):
                return x[int(placeholder[1:])]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
                return OPERATORS[type(op)](walk(operand))
            case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int() as power)) if power < 100:
                return walk(left) ** power  # a tensor as exponent has no gradient at a negative base
            case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                return OPERATORS[type(op)](walk(left), walk(right))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in functions:
                return functions[name](walk(argument))
        raise self._refusal()

    def _placeholder(self, mention: re.Match[str]) -> str:
        if self.names is None:
            return "_0"
        known = {f"x{i + 1}": i for i in range(len(self.names))}
        known |= {f"${i + 1}": i for i in range(len(self.names))}
        known |= {name: i for i, name in enumerate(self.names)}
        word = mention[1] or mention[0]
        if word not in known and (primes := word.count("'")):
            word = derivative_name(word.rstrip("'"), primes)
        if word in known:
            return f"_{known[word]}"
        if word == "pi":
            return repr(torch.pi)
        raise KGFLError(
            f"The function {self.text!r} mentions {mention[0]!r}, which is not a state. The states are "
            f"{', '.join(self.names)}. Put a name with spaces or signs in `backquotes`."
        )

    def _refusal(self) -> KGFLError:
        return KGFLError(
            f"Cannot read the function {self.text!r}. Write it with states, numbers, pi, + - * / ^ "
            f"and {', '.join(FUNCTIONS)}."
        )


def derivative_name(name: str, order: int) -> str:
    """y, y_dot, y_ddot, y_dddot, ..."""
    return f"{name}_{'d' * order}ot" if order else name
