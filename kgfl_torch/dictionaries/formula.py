"""Formulas such as sin(x1), read into a tree of known operations. The text is never run."""

import ast
import operator
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import sympy
import torch

from kgfl_torch.errors import KGFLError

MAX_LENGTH = 400
MAX_NESTING = 6  # of functions and powers; SymPy's effort grows exponentially with it
MAX_NUMBER = 1e300  # float64 ends soon after
MAX_EXACT = 1000  # SymPy raises exact numbers to exact powers, however many digits that takes
FUNCTIONS = ("sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs", "sign")
TORCH = {name: getattr(torch, name) for name in FUNCTIONS}
SYMPY = {name: getattr(sympy, "Abs" if name == "abs" else name) for name in FUNCTIONS}
HYPERBOLIC = ("sinh", "cosh", "tanh")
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
        if _nesting(self.tree) > MAX_NESTING:
            raise KGFLError(f"The function {text!r} is nested over {MAX_NESTING} deep. Write it more simply.")
        self.on_tensors(torch.ones(len(names or "x"), dtype=torch.float64))
        if names is not None:
            self.on_symbols(sympy.symbols(f"x:{len(names)}", real=True))

    @property
    def name(self) -> str:
        return MENTION.sub(lambda m: self.names[int(m[2]) - 1] if m[2] and self.names else m[0], self.text)

    def on_tensors(self, x: torch.Tensor) -> torch.Tensor:
        value = self._walk(x.unbind(-1), TORCH, x.new_tensor)
        return value.expand(x.shape[:-1])

    def on_symbols(self, x: Sequence[sympy.Expr]) -> sympy.Expr:
        def number(value: float) -> sympy.Expr:
            return sympy.Integer(value) if value.is_integer() and value < 100 else sympy.Float(value)

        functions = SYMPY | {name: partial(_hyperbolic, SYMPY[name]) for name in HYPERBOLIC}
        return self._walk(x, functions | {"exp": _exponential}, number, self._bounded)

    def _bounded(self, value: sympy.Expr) -> sympy.Expr:
        """With long exact numbers rounded. A constant that float64 cannot hold is refused."""
        for constant in [value] if value.is_number else value.atoms(sympy.Number, type(sympy.zoo)):
            size = constant.evalf()
            if not (size.is_zero or (size.is_Float and 1 / MAX_NUMBER < abs(size) < MAX_NUMBER)):
                raise KGFLError(
                    f"A constant in the function {self.text!r} is not a real number of a size between "
                    f"{1 / MAX_NUMBER:g} and {MAX_NUMBER:g}. Check its powers, roots and divisions."
                )
        long = [n for n in value.atoms(sympy.Rational) if max(abs(n.p), n.q) > MAX_EXACT]
        return value.xreplace({n: sympy.Float(n) for n in long})

    def _walk(
        self, x: Sequence[Any], functions: dict[str, Any], number: Callable, check: Callable = lambda v: v
    ) -> Any:
        """The value of the tree. `check` sees that of each node."""

        def walk(node: ast.AST) -> Any:
            match node:
                case ast.Constant(value=int() | float() as value) if value < MAX_NUMBER:
                    return number(float(value))
                case ast.Name(id=placeholder) if re.fullmatch(r"_\d+", placeholder):
                    return x[int(placeholder[1:])]
                case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
                    return OPERATORS[type(op)](walk(operand))
                case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int() as n)) if n < 100:
                    return check(walk(left) ** n)  # a tensor as exponent has no gradient at a negative base
                case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                    return check(OPERATORS[type(op)](walk(left), walk(right)))
                case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in functions:
                    return check(functions[name](walk(argument)))
            raise self._refusal()

        return walk(self.tree)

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


class exp(sympy.Function):
    """SymPy's own would write exp(300*(x - 5)) as 1e-652*exp(300*x), and float64 holds neither factor."""

    is_positive = True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return self


def _exponential(argument: sympy.Expr) -> sympy.Expr:
    return (exp if argument.is_Add else sympy.exp)(argument)


def _hyperbolic(function: type[sympy.Function], argument: sympy.Expr) -> sympy.Expr:
    """SymPy multiplies out each whole power in an argument that may be complex, but no decimal one."""
    whole = [power for power in argument.atoms(sympy.Pow) if power.exp.is_Integer and not power.base.is_Atom]
    if whole:
        argument = argument.replace(lambda part: part in whole, lambda power: power.base ** float(power.exp))
    return function(argument)


def _nesting(tree: ast.AST) -> int:
    """How deep functions and powers lie within each other."""
    deepest, pending = 0, [(tree, 0)]
    while pending:
        node, depth = pending.pop()
        match node:
            case ast.Call() | ast.BinOp(op=ast.Pow()) | ast.UnaryOp(operand=ast.UnaryOp()):
                depth += 1
        deepest = max(deepest, depth)
        pending += [(child, depth) for child in ast.iter_child_nodes(node)]
    return deepest


def derivative_name(name: str, order: int) -> str:
    """y, y_dot, y_ddot, y_dddot, ..."""
    return f"{name}_{'d' * order}ot" if order else name
