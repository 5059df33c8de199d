"""The law as C99 that needs only libm, and no heap."""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import sympy
from sympy import Expr, Symbol
from sympy.core.function import AppliedUndef

from kgfl_torch.control.design import listed
from kgfl_torch.control.law import INVALID, SATURATED, SINGULAR, Law, Step
from kgfl_torch.control.programs import Formulas, Routine
from kgfl_torch.control.references import output_derivatives, output_places, padding
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.brunovsky import chain_slices
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.program import Printer, Program, Where, wrapped

HEADER = """\
/* {mark}. The next export replaces this file.
 *
{legend}
 */
#ifndef {NAME}_KGFL_H
#define {NAME}_KGFL_H

#ifdef __cplusplus
extern "C" {{
#endif

{defines}

{declarations}

#ifdef __cplusplus
}}
#endif

#endif
"""
SOURCE = """\
/* {mark}. The next export replaces this file. */
#include "{stem}.h"

#include <math.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "This controller tests for NaN. Compile it without -ffast-math and -ffinite-math-only."
#endif

{definitions}
"""
STEP = """Writes the input for one sample, and returns 0 or a sum of the flags.
 * A null reference is the set point. With the INVALID flag, u is NaN: do not apply it."""

Function = tuple[str, str, list[str]]  # comment, signature, statements
Routines = dict[str, tuple[str, int]]


class CPrinter(Printer):
    """`routines` holds the name in C, and the number of results, of each routine that may be called."""

    def __init__(self, real: str, names: dict[Symbol, str], routines: Routines | None = None) -> None:
        super().__init__()
        self.routines = routines or {}
        self.real, self.names, self.suffix = real, names, "f" * (real == "float")

    def number(self, value: float) -> str:
        if not math.isfinite(value):
            return f"({self.real}){'NAN' if math.isnan(value) else 'INFINITY'}"
        if self.suffix and abs(value) > float(np.finfo(np.float32).max):
            raise KGFLError(f"The law's constant {value:g} does not fit a float. Export it as double.")
        return repr(float(str(np.float32(value))) if self.suffix else value) + self.suffix

    def call(self, name: str, *arguments: str) -> str:
        if name == "where":
            return "({} < {} ? {} : {})".format(*arguments)
        if name == "sign":
            return "({1})(({0} > 0) - ({0} < 0))".format(*arguments, self.real)
        return super().call(("fabs" if name == "abs" else name) + self.suffix, *arguments)

    def _print_Symbol(self, expr: Symbol) -> str:
        return self.names.get(expr, expr.name)

    def statements(self, program: Program, results: dict[str, Expr]) -> list[str]:
        """Each result is the start of a statement, such as "u[0] =", and the value that ends it."""
        steps = [self._step(symbol, value) for symbol, value in program.steps(results.values())]
        return steps + [f"{start} {self.doprint(value)};" for start, value in results.items()]

    def _step(self, symbol: Symbol, value: Expr) -> str:
        if not isinstance(value, AppliedUndef):
            return f"const {self.real} {symbol} = {self.doprint(value)};"
        name, width = self.routines[value.name]
        return f"{self.real} {symbol}[{width}]; {name}({', '.join(map(self.doprint, value.args))}, {symbol});"


def translate(law: Law, stem: str, real: str, mark: str) -> tuple[str, str]:
    """The source and the header. Every name in them starts with the file's own."""
    if not re.fullmatch(r"[\w .+-]+", stem) or stem.lower() == "math":
        raise KGFLError(f"C cannot include a header called {stem!r}. Choose a name such as controller.c.")
    name = re.sub(r"^(?![A-Za-z])", "kgfl_", re.sub(r"\W", "_", stem, flags=re.ASCII))
    step = law.step(Formulas)
    routines = cast(Formulas, step.program).routines()
    calls = {key: (f"{name}_{key}", len(routine.results)) for key, routine in routines.items()}
    functions = [
        _step(law, step, name, real, calls),
        _reference(law, name, real),
        _inside_data(law.model, name, real),
    ]
    declarations = [f"/* {comment} */\n{signature};" for comment, signature, _ in functions]
    if law.memory_size:
        reset = f"void {name}_reset({name}_memory *memory)"
        functions.append(("", reset, [f"{cell} = 0;" for cell in _memory_cells(law)]))
        declarations[:0] = [_memory_type(law, name, real), f"/* Call this before each run. */\n{reset};"]
    functions[:0] = [_routine(routine, calls[key][0], real, calls) for key, routine in routines.items()]
    definitions = [
        "\n".join([signature, "{", *map(_indented, body), "}"]) for _, signature, body in functions
    ]
    header = HEADER.format(
        mark=mark,
        NAME=name.upper(),
        legend=_legend(law),
        defines="\n".join(f"#define {name.upper()}_{key} {value}" for key, value in _constants(law).items()),
        declarations="\n\n".join(declarations),
    )
    return SOURCE.format(mark=mark, stem=stem, definitions="\n\n".join(definitions)), header


def _routine(routine: Routine, name: str, real: str, calls: Routines) -> Function:
    arguments = ", ".join(f"{real} {symbol}" for symbol in routine.arguments)
    body = CPrinter(real, {}, calls).statements(routine.program, _assign("result", routine.results))
    unused = " ".join(f"(void){symbol};" for symbol in routine.arguments)  # a rate need not use them all
    return "", f"static void {name}({arguments}, {real} result[{len(routine.results)}])", [unused, *body]


def _step(law: Law, step: Step, name: str, real: str, calls: Routines) -> Function:
    measured, cells = law.estimator.symbol, _memory_cells(law)
    names = _array(measured, step.measured) | _array("d", step.d) | _array("wanted", step.reference)
    printer = CPrinter(real, names | dict(zip(step.memory, cells, strict=True)), calls)
    results = _assign("u", step.u) | {
        f"{c} =": value for c, value in zip(cells, step.next_memory, strict=True)
    }
    d = f"const {real} d[{len(step.d)}], " if step.d else ""
    signature = (
        f"int {name}_step({f'{name}_memory *memory, ' if cells else ''}"
        f"const {real} {measured}[{len(step.measured)}], {d}const {real} *reference, {real} u[{len(step.u)}])"
    )
    body = [
        f"static const {real} setpoint[] = {{{', '.join(map(printer.number, law.outer_loop.setpoint))}}};",
        f"const {real} *wanted = reference ? reference : setpoint;",
        *printer.statements(step.program, results | {"return (int)": step.status}),
    ]
    return STEP, signature, body


def _reference(law: Law, name: str, real: str) -> Function:
    program, n = Program(), len(law.model.state_names)
    x, x_dot = program.inputs(n), program.inputs(n)
    z, rate = law.model.transform.symbolic(x, program)[0], program.along(x, x_dot)
    values = [
        value
        for chain in chain_slices(law.model.transform.degrees)
        for value in (*z[chain], rate(z[chain][-1]))
    ]
    if law.model.extension:
        values = [program.dot(row, values) for row in padding(law.model).tolist()]
    if law.model.outputs:
        rows = output_derivatives(law.model.relative_degree, law.outer_loop.chains.C).tolist()
        y = dict(zip(output_places(law.model), law.model.outputs.symbolic(x, program)[0], strict=True))
        values = [y.get(k, program.dot(row, values)) for k, row in enumerate(rows)]
    printer = CPrinter(real, _array("x", x) | _array("x_dot", x_dot))
    return (
        "Writes the reference for a wanted state and its rate. A set point is a state at rest, and zeros.",
        f"void {name}_reference(const {real} x[{n}], const {real} x_dot[{n}], "
        f"{real} reference[{len(values)}])",
        printer.statements(program, _assign("reference", values)),
    )


def _inside_data(model: Linearization, name: str, real: str) -> Function:
    program, space, region = Program(), model.transform.features.space, model.region
    x = program.inputs(len(space.names))
    state = [program.let(wrapped(*entry)) for entry in zip(x, space.centre, space.periods, strict=True)]
    inside = sympy.S.One
    for axis, low, high in zip(region.axes.tolist(), region.low.tolist(), region.high.tolist(), strict=True):
        distance = program.let(abs(program.let(program.dot(axis, state) - (low + high) / 2)))
        inside = program.let(Where(distance, (high - low) * (0.5 + 1e-9), inside, 0))
    return (
        "Returns 1 if the state lies where the data did. Elsewhere the model extrapolates.",
        f"int {name}_inside_data(const {real} x[{len(x)}])",
        CPrinter(real, _array("x", x)).statements(program, {"return (int)": inside}),
    )


def _memory_cells(law: Law) -> list[str]:
    return [f"memory->{entry}" for cell in law.cells for entry in cell.entries]


def _memory_type(law: Law, name: str, real: str) -> str:
    fields = [
        f"    {real} {cell.name}{f'[{cell.size}]; /* {cell.meaning} */' if cell.size else ';'}"
        for cell in law.cells
    ]
    return "\n".join(["typedef struct {", *fields, f"}} {name}_memory;"])


def _constants(law: Law) -> dict[str, Any]:
    lead = law.predictor.delay.seconds
    return {
        "STATES": len(law.model.state_names),
        **(
            {"SENSORS": f"{len(law.estimator.names)} /* entries of y */"}
            if law.estimator.symbol == "y"
            else {}
        ),
        "INPUTS": len(law.model.input_names),
        **({"DISTURBANCES": len(law.disturbance_names)} if law.feedforward else {}),
        "REFERENCE_SIZE": len(law.outer_loop.setpoint),
        **({"DT": f"{law.dt!r} /* seconds from one step to the next */"} if law.dt else {}),
        **({"LEAD": f"{lead!r} /* seconds from now at which the reference is wanted */"} if lead else {}),
        "SINGULAR": f"{SINGULAR} /* flag: eta is nearly singular */",
        "SATURATED": f"{SATURATED} /* flag: an input was cut to its limit */",
        "INVALID": f"{INVALID} /* flag: a value was not finite */",
    }


def _legend(law: Law) -> str:
    """The one place for users' names, without any character that could end, open or continue a comment."""
    arrays = {"x": law.model.state_names, "u": law.model.input_names, "reference": law.reference_names}
    arrays |= {law.estimator.symbol: law.estimator.names, "d": law.disturbance_names}
    lines = [f"{array}[{k}]: {name}" for array, names in arrays.items() for k, name in enumerate(names)]
    limits = enumerate(zip(law.actuator.limits.low, law.actuator.limits.high, strict=True))
    design = [
        *law.notes,
        *(f"The gain of chain {i + 1} is {listed(row)}." for i, row in enumerate(law.outer_loop.gain)),
        *(f"The limits of u[{j}] are {low!r} and {high!r}." for j, (low, high) in limits),
    ]
    lines += ["", *(line for sentence in design for line in textwrap.wrap(sentence, 100))]
    return "\n".join((" * " + re.sub(r"[^ -~]|[*?\\]", "_", line)[:100]).rstrip() for line in lines)


def _array(name: str, symbols: Sequence[Symbol]) -> dict[Symbol, str]:
    return {symbol: f"{name}[{k}]" for k, symbol in enumerate(symbols)}


def _assign(name: str, values: Sequence[Expr]) -> dict[str, Expr]:
    return {f"{name}[{k}] =": value for k, value in enumerate(values)}


def _indented(statement: str) -> str:
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(statement, 110, initial_indent=" " * 4, subsequent_indent=" " * 8, **options)
