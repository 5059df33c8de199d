"""Programs that can ask for the model's values: as formulas, or as calls into torch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, cast

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from kgfl_torch.control.design import Chains
from kgfl_torch.control.learned_plant import longest_step, plant_rate
from kgfl_torch.control.references import heads_of
from kgfl_torch.model.integration import runge_kutta, step_count
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.program import Program
from kgfl_torch.model.rate import rate_of

HeldInputs = Sequence[tuple[float, list[Expr]]]  # (seconds, u), in the order in which they act


class Transformed(NamedTuple):
    z: list[Expr]
    zeta: list[Expr]
    eta: list[list[Expr]]


class Routine(NamedTuple):
    """A function of scalars that a program calls, so that its formulas are written once."""

    program: Program
    arguments: list[Symbol]
    results: list[Expr]


class Element(Symbol):
    """One result of a call, such as t7[2]. It depends on the array t7."""

    @property
    def free_symbols(self) -> set[Symbol]:
        return {Symbol(self.name.partition("[")[0], real=True)}


class ModelProgram(Program, ABC):
    """Where x starts with z, it may be followed by a load on each chain: a constant that adds to zeta.

    So do the measured disturbances `d`, which the law sets before it asks for anything.
    """

    def __init__(self, model: Linearization) -> None:
        super().__init__()
        self.model, self.n = model, len(model.state_names)
        self.m, self.d = len(model.input_names), list[Expr]()
        self.tails = Chains(model.relative_degree).tails
        self._loads: int | None = None  # how many of them `advance` was given, if it was used
        self._transformed: dict[tuple[Expr, ...], Transformed] = {}

    def transform(self, state: Sequence[Expr]) -> Transformed:
        """z, zeta and eta. Several parts may ask for them, and they are computed once."""
        x, loads = tuple(state[: self.n]), state[self.n :]
        if x not in self._transformed:
            self._transformed[x] = self._transform(x)
        return self.disturbed(self._transformed[x], loads)

    def disturbed(self, transformed: Transformed, loads: Sequence[Expr] = ()) -> Transformed:
        """With the disturbances' columns of eta, and any loads, taken into zeta."""
        z, offsets, gains = transformed
        zeta = [
            self.dot([1, 1, *self.d], [offset, load, *row[self.m :]])
            for offset, load, row in zip(offsets, [*loads, *[0] * len(offsets)], gains, strict=False)
        ]
        return Transformed(z, zeta, [row[: self.m] for row in gains])

    def outputs(self, state: Sequence[Expr]) -> list[Expr]:
        """The steered ones."""
        if self.model.outputs:
            return self.model.outputs.symbolic(state[: self.n], self)[0]
        z = self.transform(state).z
        return [z[head] for head in heads_of(self.model)]

    def advance(self, state: list[Expr], inputs: HeldInputs) -> list[Expr]:
        """The state of the learned plant once these inputs have acted."""
        x, loads = state[: self.n], state[self.n :]
        for seconds, u in inputs:
            self._loads, count = len(loads), step_count(seconds, self._longest_step)
            for _ in range(count):
                x = self.call("advance", [*x, *u, *self.d, *loads, seconds / count], self.n)
        return x + loads

    @cached_property
    def _longest_step(self) -> float:
        return longest_step(self.model.undisturbed())

    def call(self, routine: str, arguments: Sequence[Any], width: int) -> list[Expr]:
        """The `width` results of a routine that takes these scalars."""
        array = self.let(sympy.Function(routine)(*map(self.let, arguments)))
        return [Element(f"{array}[{k}]", real=True) for k in range(width)]

    @abstractmethod
    def compiled(self, inputs: Sequence[Sequence[Symbol]], outputs: list) -> Callable:
        """`function`, with the routines that it calls."""

    @abstractmethod
    def _transform(self, x: Sequence[Expr]) -> Transformed: ...


class Formulas(ModelProgram):
    """The model written out, for floats, C and ONNX. A user's own module raises KGFLError."""

    def compiled(self, inputs: Sequence[Sequence[Symbol]], outputs: list) -> Callable:
        functions: dict[str, Callable] = {}
        for name, (program, arguments, results) in self.routines().items():
            functions[name] = _linked(program.function(cast(Any, arguments), results), functions)
        return _linked(self.function(inputs, outputs), functions)

    def routines(self) -> dict[str, Routine]:
        """What the program calls, each after those that it calls in turn."""
        if self._loads is None:
            return {}
        program = Formulas(self.model)
        x, u, loads, (step,) = map(program.inputs, (self.n, self.m + len(self.d), self._loads, 1))
        rate = rate_of(self.model, x, u, program)
        for tail, load in zip(self.tails, loads, strict=False):
            rate[tail] += load
        moved = runge_kutta(lambda x, held: program.call("rate", x + held, self.n), x, step, [u + loads] * 3)
        return {
            "rate": Routine(program, x + u + loads, rate),
            "advance": Routine(program, [*x, *u, *loads, step], moved),
        }

    def _transform(self, x: Sequence[Expr]) -> Transformed:
        return Transformed(*self.model.transform.symbolic(x, self))


class TorchCalls(ModelProgram):
    """The model left to torch, which is quicker on batches and takes any module."""

    def compiled(self, inputs: Sequence[Sequence[Symbol]], outputs: list) -> Callable:
        routines = {"transform": self._transform_tensors, "advance": self._advance_tensors}
        return _linked(self.function(inputs, outputs, tensors=True), routines)

    def _transform(self, x: Sequence[Expr]) -> Transformed:
        degrees, m = self.model.transform.degrees, self.m + len(self.d)
        values = iter(self.call("transform", x, sum(degrees) + len(degrees) * (1 + m)))
        z, zeta, *eta = (
            [next(values) for _ in range(k)] for k in (sum(degrees), len(degrees), *[m] * len(degrees))
        )
        return Transformed(z, zeta, eta)

    def _transform_tensors(self, *x: Tensor) -> tuple[Tensor, ...]:
        z, zeta, eta = self.model.transform(torch.stack(x, -1))
        return z.unbind(-1) + zeta.unbind(-1) + eta.flatten(-2).unbind(-1)

    def _advance_tensors(self, *arguments: Any) -> tuple[Tensor, ...]:
        *columns, step = arguments
        x, u, loads = torch.stack(columns, -1).tensor_split([self.n, self.n + self.m + len(self.d)], -1)
        load = loads @ torch.eye(self.n).to(x)[self.tails[: loads.shape[-1]]]
        return runge_kutta(lambda x, u: plant_rate(self.model, x, u) + load, x, step, [u] * 3).unbind(-1)


def _linked(function: Callable, routines: Mapping[str, Callable]) -> Callable:
    function.__globals__.update(routines)  # each generated function has a namespace of its own
    return function
