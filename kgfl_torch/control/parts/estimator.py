"""State estimators: from what is measured to the model's state."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import ClassVar, Self

import numpy as np
import sympy
from sympy import Expr

from kgfl_torch.control.design import Chains, observer_gain
from kgfl_torch.control.parts.limits import Limits
from kgfl_torch.control.parts.memory import Cell, Memory
from kgfl_torch.control.programs import HeldInputs, ModelProgram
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
        return program.outputs(measured)

    def update(self, program: ModelProgram, x: list[Expr], acting: HeldInputs) -> Memory:
        """Predict the next sample."""
        return {}


@dataclass(frozen=True)
class Observer(Estimator):
    """estimate = prediction + gain innovations, where the learned plant x' = f + g u predicts.

    Further rows of the gain estimate a load on each chain. It takes up what the model misses there, which
    would otherwise bias the estimate, and the inversion cancels it along with zeta.
    """

    symbol = "y"
    places: tuple[int, ...]  # of the measured states in x
    gain: np.ndarray
    periods: list[float]  # of the measured states

    # The state at rest that goes with a first sample: an affine map of it, kept within bounds.
    rest: np.ndarray
    bounds: Limits

    @property
    def cells(self) -> list[Cell]:
        n = len(self.rest)
        cells = [Cell("started"), Cell("estimate", n, "of x at the next sample")]
        return cells + [Cell("load", len(self.gain) - n, "on each chain")] * (len(self.gain) > n)

    def correct(self, program: ModelProgram, measured: Sequence[Expr], memory: Memory) -> list[Expr]:
        (started,), prediction = memory["started"], [*memory["estimate"], *memory.get("load", ())]
        innovations = [
            program.let(wrapped(y - prediction[k], 0, period))
            for y, k, period in zip(measured, self.places, self.periods, strict=True)
        ]
        rows = zip(prediction, self.gain.tolist(), strict=True)
        corrected = [program.dot([1, *row], [value, *innovations]) for value, row in rows]
        states = zip_longest(corrected, self._first(program, measured), fillvalue=0)
        return [program.let(Where(0, started, value, first)) for value, first in states]

    def outputs(self, program: ModelProgram, measured: Sequence[Expr]) -> list[Expr]:
        return list(measured[: len(program.model.relative_degree)])

    def update(self, program: ModelProgram, x: list[Expr], acting: HeldInputs) -> Memory:
        prediction, n = self._predict(program, x, acting), len(self.rest)
        return {"started": [sympy.S.One], "estimate": prediction[:n], "load": prediction[n:]}

    def _predict(self, program: ModelProgram, x: list[Expr], acting: HeldInputs) -> list[Expr]:
        return program.advance(x, acting)

    def _first(self, program: ModelProgram, measured: Sequence[Expr]) -> list[Expr]:
        space, given = program.model.transform.features.space, dict(zip(self.places, measured, strict=True))
        y = [wrapped(value, space.centre[k], space.periods[k]) for k, value in given.items()]
        x = self.bounds.clip(program, [program.dot(row, [1, *y]) for row in self.rest.tolist()])
        return [given.get(k, value) for k, value in enumerate(x)]


@dataclass(frozen=True)
class Filter(Observer):
    """For a state that is measured whole, but with noise."""

    symbol = "x"
    outputs = Estimator.outputs


@dataclass(frozen=True)
class ChainObserver(Observer):
    """For the state [y, y', ...] alone, which it predicts as chains of integrators under a v that is held."""

    @classmethod
    def of(cls, model: Linearization, dt: float, bandwidth: float, periods: list[float]) -> Self:
        degrees, n = model.relative_degree, len(model.state_names)
        heads, unbounded = tuple(Chains(degrees).heads), Limits([-np.inf] * n, [np.inf] * n)
        names, rest = tuple(model.state_names[head] for head in heads), np.zeros((n, 1 + len(heads)))
        return cls(names, heads, observer_gain(degrees, dt, bandwidth), periods, rest, unbounded)

    def _predict(self, program: ModelProgram, x: list[Expr], acting: HeldInputs) -> list[Expr]:
        ((dt, u),), (_, zeta, eta) = acting, program.transform(x)
        v = [program.dot([1, *u], [drift, *row]) for drift, row in zip(zeta, eta, strict=True)]
        flow = np.hstack(Chains(program.model.relative_degree, dt=dt).system())
        return [program.dot(row, x + v) for row in flow.tolist()]
