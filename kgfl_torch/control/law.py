"""The control law: its parts in order, written once as a program that Python, torch, C and ONNX all run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from kgfl_torch.control.parts.actuator import Actuator
from kgfl_torch.control.parts.allocation import Demand, allocate
from kgfl_torch.control.parts.delay import Delay, Predictor
from kgfl_torch.control.parts.estimator import Estimator
from kgfl_torch.control.parts.feedforward import Feedforward
from kgfl_torch.control.parts.integrators import Integrators
from kgfl_torch.control.parts.inversion import Inversion
from kgfl_torch.control.parts.limits import Limits
from kgfl_torch.control.parts.memory import Cell, History, Memory
from kgfl_torch.control.parts.outer_loop import OuterLoop
from kgfl_torch.control.parts.substitution import Substitution
from kgfl_torch.control.parts.weighting import Weighting
from kgfl_torch.control.programs import ModelProgram
from kgfl_torch.model.brunovsky import chain_slices
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.program import Where

SINGULAR, SATURATED, INVALID = 1, 2, 4  # the bits of a step's status


class Step(NamedTuple):
    """One sample of the law: (measured, d, reference, memory) -> (u, status, next_memory)."""

    program: ModelProgram
    measured: list[Symbol]
    d: list[Symbol]
    reference: list[Symbol]
    memory: list[Symbol]
    u: list[Expr]
    status: Expr
    next_memory: list[Expr]

    def function(self) -> Callable:
        inputs = [self.measured, self.d, self.reference, self.memory]
        return self.program.compiled(inputs, [self.u, self.status, self.next_memory])


@dataclass(frozen=True)
class Law:
    """measured -> estimator -> predictor -> x -> outer loop -> v -> inversion -> limits -> actuator -> u."""

    model: Linearization  # behind the inputs' curves, and undisturbed
    estimator: Estimator
    predictor: Predictor
    outer_loop: OuterLoop
    inversion: Inversion
    limits: Limits
    delay: Delay  # as far as any part allows for it
    notes: tuple[str, ...]  # on the design
    actuator: Actuator
    feedforward: Feedforward | None
    substitution: Substitution | None
    integrators: Integrators | None
    weighting: Weighting | None

    @property
    def disturbance_names(self) -> tuple[str, ...]:
        return self.feedforward.model.disturbance_names if self.feedforward else ()

    @property
    def dt(self) -> float | None:
        return self.outer_loop.chains.dt

    @property
    def reference_names(self) -> list[str]:
        degrees = self.model.relative_degree
        outputs = self.model.signals.output_names or [f"h{i + 1}" for i in range(len(degrees))]
        return [outputs[i] + "'" * k for i, r in enumerate(degrees) for k in range(r + 1)]

    @property
    def cells(self) -> list[Cell]:
        parts = (
            self.outer_loop,
            self.estimator,
            self._inputs,
            self.predictor,
            self.integrators,
            self.weighting,
        )
        return [cell for part in parts if part for cell in part.cells]

    @property
    def layout(self) -> dict[str, slice]:
        """Where each cell lies in the flat memory."""
        places = chain_slices([len(cell.entries) for cell in self.cells])
        return {cell.name: place for cell, place in zip(self.cells, places, strict=True)}

    @property
    def memory_size(self) -> int:
        return sum(len(cell.entries) for cell in self.cells)

    def step(self, kind: type[ModelProgram]) -> Step:
        """Write one sample of the law into a program of this kind."""
        feedforward, integrators = self.feedforward, self.integrators
        program = kind(feedforward.model if feedforward else self.model)
        measured, stored = program.inputs(len(self.estimator.names)), program.inputs(self.memory_size)
        reference = program.inputs(len(self.outer_loop.setpoint))
        d = program.inputs(len(self.disturbance_names))
        program.d = feedforward.effective(program, d) if feedforward else []
        memory: dict[str, Sequence[Expr]] = {name: stored[place] for name, place in self.layout.items()}

        x = self.estimator.correct(program, measured, memory)
        earlier = self._earlier_inputs(program, x, memory)
        ahead = self.predictor.predict(program, x, earlier)
        transformed = (
            integrators.transform(program, ahead, memory) if integrators else program.transform(ahead)
        )
        z, zeta, eta = feedforward.shift(program, transformed) if feedforward else transformed
        wanted = self.substitution.wanted(program, reference) if self.substitution else reference
        outputs, predictions = self.predictor.outputs(
            program, program.outputs(ahead), self.estimator.outputs(program, measured), memory
        )
        if self.weighting:
            memory |= self.weighting.credit(program, outputs, reference, memory)
        v = self.outer_loop.command(program, z, wanted, memory)
        demand = program, self.inversion, self.limits, Demand(v, zeta, eta)
        (asked, u, shortfall, singular), integrated = (
            integrators.drive(*demand, memory) if integrators else (allocate(*demand), {})
        )

        excess = [program.let(a - b) for a, b in zip(asked, u, strict=True)]
        updates = {
            **memory,
            **self.outer_loop.update(program, outputs, reference, shortfall, singular, memory),
            **self.estimator.update(program, x, self.delay.acting([u, *earlier])),
            **self._inputs.update([u, *earlier]),
            **predictions,
            **integrated,
        }
        status = SINGULAR * singular + Where(0, program.let(sum(map(abs, excess))), SATURATED, 0)
        updated = [value for name in self.layout for value in updates[name]]
        command = self.actuator.command(program, u)
        return _checked(Step(program, measured, d, reference, stored, command, status, updated), asked)

    @property
    def _inputs(self) -> History:
        return History("inputs", self.delay.length, len(self.model.input_names), "on their way")

    def _earlier_inputs(self, program: ModelProgram, x: list[Expr], memory: Memory) -> list[list[Expr]]:
        """Those from before the first sample are taken to be what holds the plant where it is found."""
        if not self.delay.samples:
            return []
        if self.integrators:
            start = np.clip(self.integrators.extension.start, self.limits.low, self.limits.high).tolist()
            return self._inputs.read(program, memory, start)
        _, zeta, eta = program.transform(x)
        holding = allocate(
            program, self.inversion, self.limits, Demand([sympy.S.Zero] * len(zeta), zeta, eta)
        )
        return self._inputs.read(program, memory, holding.u)


def _checked(step: Step, asked: Sequence[Expr]) -> Step:
    """The step, which gives NaN and keeps its memory unless every value in it is finite."""
    let = step.program.let
    size = let(abs(let(sympy.Add(*step.measured, *step.d, *asked, *step.next_memory))))

    def if_finite(value: Expr, otherwise: object) -> Expr:
        return let(Where(size, sympy.oo, value, otherwise))

    return step._replace(
        status=if_finite(step.status, INVALID),
        u=[if_finite(value, sympy.nan) for value in step.u],
        next_memory=list(map(if_finite, step.next_memory, step.memory)),
    )
