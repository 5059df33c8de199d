"""Dynamic extension: integrators before the inputs that reach the outputs too early."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sympy import Expr, S

from kgfl_torch.model.program import Program
from kgfl_torch.model.transform import Fields

Gains = list[list[Expr]]


@dataclass(frozen=True)
class Extension:
    """u = start + mixing s, where each s is a new input w behind its integrators.

    Their states follow x. Each is the rate of the one before it over `speed`, so all are of size 1.
    """

    start: tuple[float, ...]
    mixing: tuple[tuple[float, ...], ...]
    integrators: tuple[int, ...]
    speed: float
    degrees: tuple[int, ...]  # from w to the outputs

    @property
    def places(self) -> list[range]:
        """Of each s and its derivatives, among the integrators' states."""
        stops = np.cumsum(self.integrators).tolist()
        return [range(stop - count, stop) for stop, count in zip(stops, self.integrators, strict=True)]

    def fields(self, plant: Fields, state: Sequence[Expr], program: Program) -> tuple[list[Expr], Gains]:
        """f of the extended plant at the usual disturbances, and its gains for w and then for those."""
        n, m = len(plant.degrees), len(self.start)
        (_, f, g), held = plant.symbolic(state[:n], program), state[n:]
        usual = [*self.start, *plant.input_centre[m:].tolist()]
        drift, gains = [], []
        for rate, row in zip(f, g, strict=True):
            mixed = [program.dot(column, row[:m]) for column in zip(*self.mixing, strict=True)]
            pairs = list(zip(mixed, self.places, strict=True))
            delayed = sum(gain * held[own[0]] for gain, own in pairs if own)
            drift.append(program.let(rate + program.dot(usual, row) + delayed))
            gains.append([S.Zero if own else gain for gain, own in pairs] + row[m:])
        for j, own in enumerate(self.places):
            for k in own:
                drift.append(program.let(self.speed * held[k + 1] if k + 1 in own else 0))
                gains.append([program.let(self.speed * (k == own[-1] and i == j)) for i in range(len(usual))])
        return drift, gains

    def chains(
        self, plant: Fields, outputs: Sequence[Expr], state: Sequence[Expr], program: Program
    ) -> tuple[list[Expr], list[Expr], Gains]:
        """z, zeta and the gains, as Lie derivatives of the outputs along those fields."""
        drift, gains = self.fields(plant, state, program)
        rate, pushes = (
            program.along(state, drift),
            [program.along(state, g) for g in zip(*gains, strict=True)],
        )
        z, zeta, eta = [], [], []
        for output, degree in zip(outputs, self.degrees, strict=True):
            z.append(output)
            for _ in range(degree - 1):
                z.append(rate(z[-1]))
            zeta.append(rate(z[-1]))
            eta.append([push(z[-1]) for push in pushes])
        return z, zeta, eta
