"""State estimators: from what is measured to the model's state."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import sympy
from sympy import Expr

from kgfl_torch.control.design import Chains, observer_gain
from kgfl_torch.control.parts.memory import Cell, Memory
from kgfl_torch.control.programs import ModelProgram
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.program import Where, wrapped


@dataclass(frozen=True)
class Estimator:
    """The whole state is measured, and is taken as it comes."""

    symbol: ClassVar[str] = "x"
    names: tuple[str, ...]  # of what is measured

    @property
    def cells(self) -> list[Cell]:
        return []

    def correct(self, program: ModelProgram, measured: Sequence[Expr], memory: Memory) -> list[Expr]:
        """The state at this sample."""
        return list(measured)

    def outputs(self, program: ModelProgram, measured: Sequence[Expr]) -> list[Expr]:
        """The steered outputs as measured. Unlike their estimates, they are not biased by a wrong model."""
        z = program.transform(measured).z
        return [z[head] for head in Chains(program.model.relative_degree).heads]

    def update(self, program: ModelProgram, x: list[Expr], u: list[Expr]) -> Memory:
        """Predict the next sample."""
        return {}


@dataclass(frozen=True)
class ChainObserver(Estimator):
    """estimate = prediction + gain innovations, for the state [y, y', ...] under a v that is held."""

    symbol = "y"
    chains: Chains
    gain: np.ndarray
    periods: list[float]

    @classmethod
    def of(cls, model: Linearization, dt: float, bandwidth: float, periods: list[float]) -> Self:
        chains = Chains(model.relative_degree, dt=dt)
        names = tuple(model.state_names[head] for head in chains.heads)
        return cls(names, chains, observer_gain(chains.degrees, dt, bandwidth), periods)

    @property
    def cells(self) -> list[Cell]:
        return [Cell("started"), Cell("estimate", len(self.gain), "of x at the next sample")]

    def correct(self, program: ModelProgram, measured: Sequence[Expr], memory: Memory) -> list[Expr]:
        """The first sample is taken to be at rest."""
        (started,), prediction = memory["started"], memory["estimate"]
        first = dict(zip(self.chains.heads, measured, strict=True))
        innovations = [
            program.let(wrapped(first[k] - prediction[k], 0, period))
            for k, period in zip(first, self.periods, strict=True)
        ]
        rows = zip(prediction, self.gain.tolist(), strict=True)
        corrected = [program.dot([1, *row], [value, *innovations]) for value, row in rows]
        return [program.let(Where(0, started, value, first.get(k, 0))) for k, value in enumerate(corrected)]

    def outputs(self, program: ModelProgram, measured: Sequence[Expr]) -> list[Expr]:
        return list(measured)

    def update(self, program: ModelProgram, x: list[Expr], u: list[Expr]) -> Memory:
        _, zeta, eta = program.transform(x)
        v = [program.dot([1, *u], [drift, *row]) for drift, row in zip(zeta, eta, strict=True)]
        flow = np.hstack(self.chains.system()).tolist()
        return {"started": [sympy.S.One], "estimate": [program.dot(row, x + v) for row in flow]}
