"""The outer loop: linear feedback around the chains of integrators."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sympy import Expr

from kgfl_torch.control.design import Chains
from kgfl_torch.control.parts.memory import Cell, Memory
from kgfl_torch.model.program import Program, Where, wrapped


@dataclass(frozen=True)
class OuterLoop:
    """v = feedforward - gain [z - wanted z, integrals].

    A reference lists each output and its derivatives, up to the relative degree: [y1, y1', ..., y2, ...].
    """

    chains: Chains
    gain: np.ndarray
    setpoint: list[float]  # as a reference
    periods: list[float]  # of each output that is an angle, and 0 for the others

    @property
    def cells(self) -> list[Cell]:
        return [Cell("integral", len(self.periods), "of each output's error")] * self.chains.integral

    def errors(self, program: Program, z: Sequence[Expr], reference: Sequence[Expr]) -> list[Expr]:
        """z - wanted z. An angle turns the short way."""
        targets = [value for chain in self._split(reference) for value in chain[:-1]]
        errors = [program.let(value - target) for value, target in zip(z, targets, strict=True)]
        for head, period in zip(self.chains.heads, self.periods, strict=True):
            errors[head] = program.let(wrapped(errors[head], 0, period))
        return errors

    def command(
        self, program: Program, z: Sequence[Expr], reference: Sequence[Expr], memory: Memory
    ) -> list[Expr]:
        state = [*self.errors(program, z, reference), *memory.get("integral", ())]
        rows = zip(self._split(reference), self.gain.tolist(), strict=True)
        return [wanted[-1] - program.dot(row, state) for wanted, row in rows]

    def update(
        self,
        program: Program,
        outputs: Sequence[Expr],
        reference: Sequence[Expr],
        shortfall: Sequence[Expr],
        singular: Expr,
        memory: Memory,
    ) -> Memory:
        """Integrate the errors. `shortfall` is the part of v that the limits have cut off."""
        integrals = []
        for i, integral in enumerate(memory.get("integral", ())):
            error = program.let(outputs[i] - self._split(reference)[i][0])
            error = program.let(wrapped(error, 0, self.periods[i]))
            # It stands still while it would only ask for more of what the actuators cannot give.
            pushes = (-self.gain[:, sum(self.chains.degrees) + i]).tolist()
            windup = program.let(error * program.dot(pushes, shortfall))
            change = program.let(Where(0, windup, 0, error * self.chains.dt))
            integrals.append(program.let(Where(0, singular, integral, integral + change)))
        return {"integral": integrals}

    def _split(self, reference: Sequence[Expr]) -> list[Sequence[Expr]]:
        return [reference[chain] for chain in self.chains.in_reference]
