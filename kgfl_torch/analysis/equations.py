"""The learned z, zeta and eta as formulas in the user's names and units."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import sympy
import torch
from sympy import Expr, Symbol
from sympy.core.function import AppliedUndef
from sympy.polys.rings import PolyElement

from kgfl_torch.dictionaries.functions import Functions
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.model.features import Features
from kgfl_torch.model.lie import jacobian
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.program import Program

DIGITS = 5
MOST_TERMS = 24  # in one line of text


@dataclass(frozen=True, repr=False)
class Equations:
    """z' = A z + B (zeta + eta u), as SymPy matrices in the symbols `states`.

    The matrices keep every digit, and `text` rounds them. An entry that rests on a network or on a user's own
    module is an undefined function of the states, and its text is its tangent at the operating point.
    """

    states: tuple[Symbol, ...]
    z: sympy.Matrix
    zeta: sympy.Matrix
    eta: sympy.Matrix
    text: str

    def __repr__(self) -> str:
        return self.text


def equations(model: Linearization) -> Equations:
    """Write the model out. `print` the result, or use its SymPy matrices."""
    states, m = tuple(map(Symbol, model.state_names)), len(model.input_names)
    x = [sympy.Dummy(real=True) for _ in states]
    z, zeta, eta = model.transform.symbolic(x, Inline())
    labels = [f"z{k + 1}" for k in range(len(z))] + [f"zeta{k + 1 if m > 1 else ''}" for k in range(m)]
    labels += [f"eta{i + 1}{j + 1}" if m > 1 else "eta" for i in range(m) for j in range(m)]
    writer, entries, lines = Writer(model, x), [], []
    for label, value, tangent in zip(labels, [*z, *zeta, *chain(*eta)], tangents(model, x), strict=True):
        if value.has(AppliedUndef):
            entries.append(sympy.Function(label)(*states))
            lines.append(f"{label} = learned features; near the operating point, {writer(tangent)[1]}")
        else:
            exact, text = writer(value)
            entries.append(exact.xreplace(dict(zip(x, states, strict=True))))
            lines.append(f"{label} = {text}")
    space = model.transform.features.space
    lines += [
        f"{name} is taken between {centre - period / 2:.{DIGITS}g} and {centre + period / 2:.{DIGITS}g}"
        for name, centre, period in zip(space.names, space.centre, space.periods, strict=True)
        if period
    ]
    z, zeta, eta = entries[: len(z)], entries[len(z) : len(z) + m], entries[len(z) + m :]
    return Equations(states, sympy.Matrix(z), sympy.Matrix(zeta), sympy.Matrix(m, m, eta), "\n".join(lines))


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


def tangents(model: Linearization, x: Sequence[Symbol]) -> Iterator[Expr]:
    def entries(x: torch.Tensor) -> torch.Tensor:
        return torch.cat([value.flatten() for value in model.transform(x)])

    point = model.transform.features.dictionary.centre
    offsets = sympy.Matrix(x) - sympy.Matrix(model.operating_point)
    for value, slopes in zip(entries(point).tolist(), jacobian(entries, point).tolist(), strict=True):
        yield value + offsets.dot(slopes)


class Writer:
    """Multiplies a formula out. A state far from zero stays (x - c): rounded, its powers would cancel."""

    def __init__(self, model: Linearization, x: Sequence[Symbol]) -> None:
        space = model.transform.features.space
        self.x, self.names = x, dict(zip(x, map(Symbol, space.names), strict=True))
        self.shifts = {
            state: round(centre, 1 - math.floor(math.log10(scale))) if abs(centre) > 2 * scale else 0.0
            for state, centre, scale in zip(x, space.centre, space.scale, strict=True)
        }
        self.points = np.random.default_rng(0).uniform(*model.region.box, (64, len(x))).T

    def __call__(self, value: Expr) -> tuple[Expr, str]:
        """The expanded formula, and its text."""
        factors = sorted(set(self._factors(value)) | set(self.x), key=self._rank)
        bases = [factor - self.shifts.get(factor, 0) for factor in factors]
        with np.errstate(all="ignore"):
            values = np.array(sympy.lambdify(self.x, bases, "numpy")(*self.points))
            terms = sorted(self._expander(factors)(value).terms(), key=lambda t: (sum(t[0]), t[0][::-1]))
            sizes = [abs(float(c) * (values.T**powers).prod(1)) for powers, c in terms]
        size = np.array([np.nan_to_num(values).max() for values in sizes])
        exact = sympy.Add(
            *(
                float(c) * sympy.Mul(*map(sympy.Pow, bases, powers))
                for (powers, c), large in zip(terms, size > 1e-13 * size.max(initial=0), strict=True)
                if large
            )
        )
        visible = np.flatnonzero(size > 10.0**-DIGITS * size.max(initial=0))
        shown = np.sort(visible[np.argsort(-size[visible])[:MOST_TERMS]])
        text = " + ".join(self._term(factors, *terms[k]) for k in shown).replace("+ -", "- ") or "0"
        return exact, text + (
            f" + {len(visible) - len(shown)} smaller terms" if len(visible) > len(shown) else ""
        )

    def _factors(self, value: Expr) -> Iterator[Expr]:
        """What the formula is a polynomial in."""
        if value.is_Add or value.is_Mul or is_whole_power(value):
            for part in value.args:
                yield from self._factors(part)
        elif not value.is_number:
            yield value

    def _rank(self, factor: Expr) -> tuple[int, str]:
        return (self.x.index(factor), "") if factor in self.x else (len(self.x), str(factor))

    def _expander(self, factors: list[Expr]) -> Callable[[Expr], PolyElement]:
        ring, *generators = sympy.ring(sympy.symbols(f"g:{len(factors)}"), sympy.RR)

        @cache
        def expand(value: Expr) -> PolyElement:
            if value.is_number:
                return ring(float(value))
            if value in factors:
                return generators[factors.index(value)] + self.shifts.get(value, 0)
            if value.is_Pow:
                return expand(value.base) ** int(value.exp)
            return (sum if value.is_Add else math.prod)(map(expand, value.args))

        return expand

    def _term(self, factors: list[Expr], powers: Sequence[int], coefficient: float) -> str:
        parts = [f"{float(coefficient):.{DIGITS}g}"]
        for factor, power in zip(factors, powers, strict=True):
            if power:
                name = sympy.sstr(factor.xreplace(self.names), full_prec=False).replace("**", "^")
                if shift := self.shifts.get(factor):
                    name = f"({name} {'-' if shift > 0 else '+'} {abs(shift):.12g})"
                elif factor.is_Pow:
                    name = f"({name})"
                parts.append(name if power == 1 else f"{name}^{power}")
        return "*".join(parts).removeprefix("1*") if len(parts) > 1 else parts[0]


def is_whole_power(value: Expr) -> bool:
    return bool(value.is_Pow and value.exp.is_Integer and value.exp > 0)
