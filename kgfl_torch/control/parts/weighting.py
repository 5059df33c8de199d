"""Set-point weighting: a jump in the reference does not wind the integrals up, and so does not overshoot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from sympy import Expr

from kgfl_torch.control.design import Chains
from kgfl_torch.control.parts.memory import Cell, History, Memory
from kgfl_torch.model.program import Program, wrapped


@dataclass(frozen=True)
class Weighting:
    """On its way to a new set point, an output gathers an error of the jump times the loop's mean lag.

    The integrals are given that much in advance, so no overshoot has to take it back. This cancels their own
    poles in the response. A reference that moves as its derivatives say has no jumps, and no lag.
    """

    lag: np.ndarray  # (outputs, outputs), in seconds
    chains: Chains
    periods: list[float]  # of each output

    @classmethod
    def of(cls, chains: Chains, gain: np.ndarray, bandwidth: float, periods: list[float]) -> Self | None:
        if not (chains.integral and chains.dt):
            return None
        proportional = gain[:, chains.heads] @ np.linalg.inv(chains.C[:, chains.heads])
        all_poles = np.linalg.solve(gain[:, sum(chains.degrees) :], proportional)
        one_pole = -chains.dt / math.expm1(-bandwidth * chains.dt)
        return cls(all_poles - one_pole * np.eye(len(gain)), chains, periods)

    @property
    def cells(self) -> list[Cell]:
        return self._expected.cells

    def credit(
        self, program: Program, outputs: Sequence[Expr], reference: Sequence[Expr], memory: Memory
    ) -> Memory:
        """The integrals after any jump, and where the reference is heading. It starts from the outputs.

        Two samples' references are compared midway, where their Taylor series' errors largely cancel.
        """
        wanted = [reference[chain] for chain in self.chains.in_reference]
        behind, ahead = ([self._moved(program, own, share) for own in wanted] for share in (-0.5, 0.5))
        first = [y + back - own[0] for y, back, own in zip(outputs, behind, wanted, strict=True)]
        (expected,) = self._expected.read(program, memory, first)
        jumps = [
            program.let(wrapped(program.let(now - before), 0, period))
            for now, before, period in zip(behind, expected, self.periods, strict=True)
        ]
        rows = zip(memory["integral"], self.lag.tolist(), strict=True)
        integrals = [program.dot([1, *row], [integral, *jumps]) for integral, row in rows]
        return {"integral": integrals, **self._expected.update([ahead])}

    def _moved(self, program: Program, derivatives: Sequence[Expr], samples: float) -> Expr:
        seconds = samples * (self.chains.dt or 0.0)
        return program.dot([seconds**k / math.factorial(k) for k in range(len(derivatives))], derivatives)

    @property
    def _expected(self) -> History:
        return History("expected", 1, len(self.periods), "of the outputs' references half a sample on")
