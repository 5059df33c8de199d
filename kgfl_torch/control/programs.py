"""Programs that can ask for the model's values: as formulas, or as calls into torch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.program import Program


class Transformed(NamedTuple):
    z: list[Expr]
    zeta: list[Expr]
    eta: list[list[Expr]]


class Element(Symbol):
    """One result of a call, such as t7[2]. It depends on the array t7."""

    @property
    def free_symbols(self) -> set[Symbol]:
        return {Symbol(self.name.partition("[")[0], real=True)}


class ModelProgram(Program, ABC):
    def __init__(self, model: Linearization) -> None:
        super().__init__()
        self.model = model
        self._transformed: dict[tuple[Expr, ...], Transformed] = {}

    def transform(self, x: Sequence[Expr]) -> Transformed:
        """z, zeta and eta at x. Several parts may ask for them, and they are computed once."""
        if tuple(x) not in self._transformed:
            self._transformed[tuple(x)] = self._transform(x)
        return self._transformed[tuple(x)]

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
        return self.function(inputs, outputs)

    def _transform(self, x: Sequence[Expr]) -> Transformed:
        return Transformed(*self.model.transform.symbolic(x, self))


class TorchCalls(ModelProgram):
    """The model left to torch, which is quicker on batches and takes any module."""

    def compiled(self, inputs: Sequence[Sequence[Symbol]], outputs: list) -> Callable:
        function = self.function(inputs, outputs, tensors=True)
        function.__globals__.update(transform=self._transform_tensors)
        return function

    def _transform(self, x: Sequence[Expr]) -> Transformed:
        degrees, m = self.model.relative_degree, len(self.model.input_names)
        values = iter(self.call("transform", x, sum(degrees) + len(degrees) * (1 + m)))
        z, zeta, *eta = (
            [next(values) for _ in range(k)] for k in (sum(degrees), len(degrees), *[m] * len(degrees))
        )
        return Transformed(z, zeta, eta)

    def _transform_tensors(self, *x: Tensor) -> tuple[Tensor, ...]:
        z, zeta, eta = self.model.transform(torch.stack(x, -1))
        return z.unbind(-1) + zeta.unbind(-1) + eta.flatten(-2).unbind(-1)
