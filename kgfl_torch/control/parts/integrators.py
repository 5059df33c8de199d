"""The integrators of a dynamic extension, between the inversion's w and the plant's input."""

from dataclasses import dataclass
from math import factorial

import numpy as np
from sympy import Expr

from kgfl_torch.control.parts.allocation import Allocation, Demand
from kgfl_torch.control.parts.inversion import Inversion
from kgfl_torch.control.parts.limits import Limits
from kgfl_torch.control.parts.memory import Cell, Memory
from kgfl_torch.control.programs import ModelProgram, Transformed
from kgfl_torch.model.extension import Extension
from kgfl_torch.model.program import Program, Where
from kgfl_torch.model.transform import Transform


@dataclass(frozen=True)
class Integrators:
    """Their state is that of the moment when this sample's input takes effect."""

    extension: Extension
    extended: Transform  # of x and that state
    dt: float

    @property
    def cells(self) -> list[Cell]:
        return [Cell("extension", sum(self.extension.integrators), "the integrators before the inputs")]

    def transform(self, program: ModelProgram, x: list[Expr], memory: Memory) -> Transformed:
        return program.disturbed(Transformed(*self.extended.symbolic([*x, *memory["extension"]], program)))

    def drive(
        self, program: Program, inversion: Inversion, limits: Limits, demand: Demand, memory: Memory
    ) -> tuple[Allocation, Memory]:
        """The input, which is the mean over the sample of what the integrators give; and their next state."""
        extension, let = self.extension, program.let
        w, singular = inversion.invert(program, *demand)
        chains = [
            [*(memory["extension"][k] for k in own), new]
            for own, new in zip(extension.places, w, strict=True)
        ]
        s = [self._taylor(program, chain, mean=True) for chain in chains]
        asked = [
            let(start + program.dot(row, s))
            for start, row in zip(extension.start, extension.mixing, strict=True)
        ]
        u, excess = limits.cut(program, asked)
        cuts = [program.dot(row, excess) for row in np.linalg.inv(extension.mixing).tolist()]

        # Against windup, an integrator gives up what the limits cut off, and stops moving further out.
        following = []
        for chain, cut in zip(chains, cuts, strict=True):
            for k in range(len(chain) - 1):
                value = self._taylor(program, chain[k:], mean=False)
                following.append(let(Where(0, let(cut * value), 0, value) if k else value - cut))
        shortfall = [program.dot(row, cuts) for row in demand.eta]
        return Allocation(asked, u, shortfall, singular), {"extension": following}

    def _taylor(self, program: Program, chain: list[Expr], mean: bool) -> Expr:
        """The first of these derivatives at the end of the sample, or its mean until then."""
        step = self.extension.speed * self.dt
        return program.dot([step**k / factorial(k + mean) for k in range(len(chain))], chain)
