"""The learned z, zeta and eta as formulas in the user's names and units."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain

import numpy as np
import sympy
import torch
from sympy import Expr, Symbol
from sympy.core.function import AppliedUndef
from sympy.polys.rings import PolyElement

from kgfl_torch.model.lie import jacobian
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.program import Inline
from kgfl_torch.model.transform import Transform

DIGITS = 5
MOST_TERMS = 24  # in one line of text


@dataclass(frozen=True, repr=False)
class Equations:
    """z' = A z + B (zeta + eta u), as SymPy matrices in the symbols `states` and any disturbances.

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
    chains, columns = len(model.relative_degree), len(model.transform.input_centre)
    x = [sympy.Dummy(real=True) for _ in states]
    values = entries_of(model.transform, x)
    changes = [entries_of(model.transform.having(**change._asdict()), x) for change in model.uncertainty]
    r = sum(model.transform.degrees)
    labels = [f"z{k + 1}" for k in range(r)] + [f"zeta{k + 1 if chains > 1 else ''}" for k in range(chains)]
    labels += [f"eta{i + 1}{j + 1}" if columns > 1 else "eta" for i in range(chains) for j in range(columns)]
    writer, entries, lines = Writer(model, x), [], []
    for k, (label, value, tangent) in enumerate(zip(labels, values, tangents(model, x), strict=True)):
        if value.has(AppliedUndef):
            entries.append(sympy.Function(label)(*states))
            lines.append(f"{label} = learned features; near the operating point, {writer(tangent)[1]}")
        else:
            exact, text = writer(value, [change[k] for change in changes if change[k] != 0])
            entries.append(exact.xreplace(dict(zip(x, states, strict=True))))
            lines.append(f"{label} = {text}")
    lines += [*internal_rates(model, x, writer), *remarks(model)]
    z, zeta = sympy.Matrix(entries[:r]), sympy.Matrix(entries[r : r + chains])
    gains = sympy.Matrix(chains, columns, entries[r + chains :])
    if model.disturbance_names:
        zeta += gains[:, m:] * sympy.Matrix(list(map(Symbol, model.disturbance_names)))
    return Equations(states, z, zeta, gains[:, :m], "\n".join(lines))


def entries_of(transform: Transform, x: Sequence[Symbol]) -> list[Expr]:
    z, zeta, eta = transform.symbolic(x, Inline())
    return [*z, *zeta, *chain(*eta)]


def internal_rates(model: Linearization, x: Sequence[Symbol], writer: "Writer") -> Iterator[str]:
    """From outputs alone, the states that z leaves out have no other account."""
    if not model.signals.output_only or len(x) == sum(model.transform.degrees):
        return
    _, f, g = model.fields.symbolic(x, Inline())
    drivers = model.input_names + model.disturbance_names
    for k in range(sum(model.transform.degrees), len(x)):
        if not sympy.Tuple(f[k], *g[k]).has(AppliedUndef):
            gains = [
                f"({writer(gain)[1]})*{name}" for gain, name in zip(g[k], drivers, strict=True) if gain != 0
            ]
            yield f"{model.state_names[k]}' = {' + '.join([writer(f[k])[1], *gains])}"


def remarks(model: Linearization) -> Iterator[str]:
    """Where the model departs from its formulas."""
    features, space = model.transform.features, model.transform.features.space
    for name, centre, period in zip(space.names, space.centre, space.periods, strict=True):
        if period:
            first, last = (f"{centre + side * period / 2:.{DIGITS}g}" for side in (-1, 1))
            yield f"{name} is taken between {first} and {last}"
    tamed = sum(len(part.names) for part in features.dictionary.parts if part.tamed)
    if features.bounds and tamed > 1 + len(space.names):
        bounds = zip(space.names, features.bounds, strict=True)
        ranges = [f"{name} within [{low:.3g}, {high:.3g}]" for name, (low, high) in bounds if low > -math.inf]
        yield f"Polynomial, root, ratio and friction terms see {', '.join(ranges)}"
    if model.extension:
        yield "eta is singular, so a controller differentiates further, behind a dynamic extension"
    if model.outputs:
        steered = model.signals.output_names[: len(model.relative_degree)]
        yield f"z starts with a substitute for {', '.join(steered)}"
    if model.disturbance_names:
        yield f"The columns of eta multiply {', '.join(model.input_names + model.disturbance_names)}"
    if model.curve:
        yield "eta multiplies model.input_curve(u)"


def tangents(model: Linearization, x: Sequence[Symbol]) -> Iterator[Expr]:
    def entries(x: torch.Tensor) -> torch.Tensor:
        return torch.cat([value.flatten() for value in model.transform(x)])

    point = model.transform.K.new_tensor(model.operating_point)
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

    def __call__(self, value: Expr, changes: Sequence[Expr] = ()) -> tuple[Expr, str]:
        """The expanded formula, and its text. Each of the `changes` is one standard error long."""
        factors = sorted({*self.x, *chain(*map(self._factors, [value, *changes]))}, key=self._rank)
        expand = self._expander(factors, shifts := self._shifts(value))
        bases = [factor - shifts.get(factor, 0) for factor in factors]
        with np.errstate(all="ignore"):
            values = np.array(sympy.lambdify(self.x, bases, "numpy")(*self.points))
            terms = sorted(expand(value).terms(), key=lambda t: (sum(t[0]), t[0][::-1]))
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
        text = " + ".join(self._term(factors, shifts, *terms[k]) for k in shown).replace("+ -", "- ") or "0"
        if len(visible) > len(shown):
            text += f" + {len(visible) - len(shown)} smaller terms"
        moved = [expand(change) for change in changes]
        errors = [math.hypot(*(float(change.get(terms[k][0], 0)) for change in moved)) for k in shown]
        errors = [
            error * (error > 10.0 ** -(DIGITS + 1) * abs(terms[k][1]))
            for error, k in zip(errors, shown, strict=True)
        ]
        if any(errors):
            text += f"\n  standard errors: {', '.join(f'{error:.2g}' for error in errors)}"
        return exact, text

    def _shifts(self, value: Expr) -> dict[Symbol, float]:
        """A line in one state, such as an output, has nothing to cancel."""
        lone = len(value.free_symbols) == 1 and not value.diff(*value.free_symbols).free_symbols
        return {} if lone else self.shifts

    def _factors(self, value: Expr) -> Iterator[Expr]:
        """What the formula is a polynomial in."""
        if value.is_Add or value.is_Mul or is_whole_power(value):
            for part in value.args:
                yield from self._factors(part)
        elif not value.is_number:
            yield value

    def _rank(self, factor: Expr) -> tuple[int, str]:
        return (self.x.index(factor), "") if factor in self.x else (len(self.x), str(factor))

    def _expander(self, factors: list[Expr], shifts: dict[Symbol, float]) -> Callable[[Expr], PolyElement]:
        ring, *generators = sympy.ring(sympy.symbols(f"g:{len(factors)}"), sympy.RR)

        @cache
        def expand(value: Expr) -> PolyElement:
            if value.is_number:
                return ring(float(value))
            if value in factors:
                return generators[factors.index(value)] + shifts.get(value, 0)
            if value.is_Pow:
                return expand(value.base) ** int(value.exp)
            return (sum if value.is_Add else math.prod)(map(expand, value.args))

        return expand

    def _term(
        self, factors: list[Expr], shifts: dict[Symbol, float], powers: Sequence[int], coefficient: float
    ) -> str:
        parts = [f"{float(coefficient):.{DIGITS}g}"]
        for factor, power in zip(factors, powers, strict=True):
            if power:
                name = sympy.sstr(factor.xreplace(self.names), full_prec=False).replace("**", "^")
                if shift := shifts.get(factor):
                    name = f"({name} {'-' if shift > 0 else '+'} {abs(shift):.12g})"
                elif factor.is_Pow:
                    name = f"({name})"
                parts.append(name if power == 1 else f"{name}^{power}")
        return "*".join(parts).removeprefix("1*") if len(parts) > 1 else parts[0]


def is_whole_power(value: Expr) -> bool:
    return bool(value.is_Pow and value.exp.is_Integer and value.exp > 0)
