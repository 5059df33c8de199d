"""The control law, written once as a program that Python, torch, C and ONNX all run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from kgfl_torch.control.design import Chains
from kgfl_torch.control.guard import Guard
from kgfl_torch.model.brunovsky import chain_slices
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.program import Program, Where, transform_of, wrapped

SINGULAR, SATURATED, INVALID = 1, 2, 4  # the bits of a step's status

# z, zeta and eta at a state.
Evaluate = Callable[[Sequence[Expr], Program], tuple[list[Expr], list[Expr], list[list[Expr]]]]


class Step(NamedTuple):
    """One sample of the law: (measured, reference, memory) -> (u, status, next_memory)."""

    program: Program
    measured: list[Symbol]
    reference: list[Symbol]
    memory: list[Symbol]
    u: list[Expr]
    status: Expr
    next_memory: list[Expr]


@dataclass(frozen=True)
class Law:
    """v = feedforward - gain [z - wanted z, integrals], and u = eta^-1 (v - zeta) within the limits.

    A reference lists each output and its derivatives, up to the relative degree: [y1, y1', ..., y2, ...].
    The memory starts as zeros. It holds the integrals, then the observer's started mark and its prediction.
    """

    model: Linearization
    chains: Chains
    gain: np.ndarray
    setpoint: list[float]  # as a reference
    periods: list[float]  # of each output that is an angle, and 0 for the others
    limits: np.ndarray  # (2, m)
    guard: Guard
    observer: np.ndarray | None  # its gain

    @property
    def measured_names(self) -> tuple[str, ...]:
        names = self.model.state_names
        return names if self.observer is None else tuple(names[head] for head in self._heads)

    @property
    def reference_names(self) -> list[str]:
        degrees = self.chains.degrees
        outputs = self.model.signals.output_names or [f"h{i + 1}" for i in range(len(degrees))]
        return [name + "'" * k for name, r in zip(outputs, degrees, strict=True) for k in range(r + 1)]

    @property
    def integrals(self) -> int:
        return len(self.chains.degrees) * self.chains.integral

    @property
    def memory_size(self) -> int:
        return self.integrals + (0 if self.observer is None else 1 + len(self.observer))

    @property
    def _heads(self) -> list[int]:
        return [chain.start for chain in chain_slices(self.chains.degrees)]

    def step(self, evaluate: Evaluate | None = None) -> Step:
        """The law on the model's own formulas, or on whatever `evaluate` puts in their place."""
        program = Program()
        measured, memory = program.inputs(len(self.measured_names)), program.inputs(self.memory_size)
        reference = program.inputs(len(self.setpoint))
        integrals = memory[: self.integrals]
        x = measured if self.observer is None else self._estimate(program, measured, memory)
        z, zeta, eta = evaluate(x, program) if evaluate else transform_of(self.model.transform, x, program)

        wanted = [reference[chain] for chain in chain_slices([r + 1 for r in self.chains.degrees])]
        targets = [value for chain in wanted for value in chain[:-1]]
        errors = [program.let(value - target) for value, target in zip(z, targets, strict=True)]
        for head, period in zip(self._heads, self.periods, strict=True):
            errors[head] = program.let(wrapped(errors[head], 0, period))
        feedback = [program.dot(row, errors + integrals) for row in self.gain.tolist()]
        v = [chain[-1] - term for chain, term in zip(wanted, feedback, strict=True)]

        free, singular = self.guard.invert(program, v, zeta, eta)
        u = [_clipped(program, *arguments) for arguments in zip(free, *self.limits.tolist(), strict=True)]
        excess = [program.let(asked - given) for asked, given in zip(free, u, strict=True)]
        saturated = Where(0, program.let(sum(map(abs, excess))), SATURATED, 0)

        updated = []
        for i, integral in enumerate(integrals):
            # A wrong model biases the estimate, so the integral takes the measured output.
            error = errors[self._heads[i]]
            if self.observer is not None:
                error = program.let(wrapped(measured[i] - wanted[i][0], 0, self.periods[i]))
            # It stands still while it would only ask for more of what the actuators cannot give.
            pushes = (-self.gain[:, len(z) + i]).tolist()
            windup = program.let(error * program.dot(pushes, [program.dot(row, excess) for row in eta]))
            change = program.let(Where(0, windup, 0, error * self.chains.dt))
            updated.append(program.let(Where(0, singular, integral, integral + change)))
        if self.observer is not None:
            achieved = [program.dot([1, *u], [drift, *row]) for drift, row in zip(zeta, eta, strict=True)]
            flow = np.hstack(Chains(self.chains.degrees, dt=self.chains.dt).system())
            updated += [sympy.S.One, *(program.dot(row, x + achieved) for row in flow.tolist())]

        size = program.let(abs(program.let(sympy.Add(*measured, *free, *updated))))

        def if_finite(value: Expr, otherwise: object) -> Expr:
            return program.let(Where(size, sympy.oo, value, otherwise))

        status = if_finite(SINGULAR * singular + saturated, INVALID)
        u = [if_finite(value, sympy.nan) for value in u]
        return Step(program, measured, reference, memory, u, status, list(map(if_finite, updated, memory)))

    def _estimate(self, program: Program, y: list[Symbol], memory: list[Symbol]) -> list[Expr]:
        """[y, y', ...], from the last prediction and this sample. The first sample is taken to be at rest."""
        started, *prediction = memory[self.integrals :]
        first = dict(zip(self._heads, y, strict=True))
        surprises = [
            program.let(wrapped(first[head] - prediction[head], 0, period))
            for head, period in zip(self._heads, self.periods, strict=True)
        ]
        rows = zip(prediction, np.asarray(self.observer).tolist(), strict=True)
        corrected = [program.dot([1, *row], [value, *surprises]) for value, row in rows]
        return [program.let(Where(0, started, value, first.get(k, 0))) for k, value in enumerate(corrected)]


def _clipped(program: Program, value: Expr, low: float, high: float) -> Expr:
    value = program.let(Where(value, low, low, value)) if low > -np.inf else value
    return program.let(Where(high, value, high, value)) if high < np.inf else value
