"""The inversion: zeta + eta u = v, solved for an input that stays bounded where eta is singular."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from sympy import Expr

from kgfl_torch.errors import KGFLError
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.program import Program, Where

SINGULAR_BELOW = 0.02  # of eta's usual size


@dataclass(frozen=True)
class Inversion:
    """The equation E s = w, which is eta (u - centre) = v - zeta - eta centre on the scales of the data.

    Eta is singular where E's least singular value is under `floor`. Even there the solution is exact while
    it is sure to lie within the data's inputs. Beyond that it is damped, so |s| <= max(1, |w| / floor).
    """

    centre: list[float]
    reach: list[float]  # of each input from the centre, in the data
    authority: list[float]  # how far those inputs move each v
    floor: float

    @classmethod
    def of(cls, model: Linearization, states: np.ndarray) -> Self:
        centre = model.transform.input_centre.cpu().numpy()
        reach = abs(model.input_range.cpu().numpy() - centre).max(0)
        authority = np.linalg.norm(model.typical_eta.cpu().numpy() * reach, axis=1)
        if not (authority > 0).all():
            raise KGFLError(
                f"In this model no input acts on chain {np.argmin(authority > 0) + 1}: its eta is zero. "
                "Fit again with a higher relative degree, or with data in which the input varies more."
            )
        # Strongly coupled inputs keep E far from the identity everywhere, and that is no singularity.
        E = np.nan_to_num(model.eta(states) * reach / authority[:, None], posinf=0, neginf=0)
        usual = np.median(np.linalg.svd(E, compute_uv=False)[:, -1])
        floor = SINGULAR_BELOW * float(np.clip(usual, 1e-4, 1))
        return cls(centre.tolist(), reach.tolist(), authority.tolist(), floor)

    def invert(
        self, program: Program, v: list[Expr], zeta: list[Expr], eta: list[list[Expr]]
    ) -> tuple[list[Expr], Expr]:
        """The input, and 1 where eta is singular or else 0."""
        let, dot, inputs = program.let, program.dot, range(len(v))
        E = [[let(eta[i][j] * (self.reach[j] / self.authority[i])) for j in inputs] for i in inputs]
        w = [let(let(v[i] - zeta[i] - dot(self.centre, eta[i])) / self.authority[i]) for i in inputs]
        columns = list(zip(*E, strict=True))
        gram = [[dot(left, right) for right in columns] for left in columns]

        # 1 / trace(gram^-1) is the least squared singular value, to within a factor of m.
        least = gram[0][0]
        if len(v) > 1:
            inverse = self._solve(program, gram, np.eye(len(v), dtype=int).tolist())
            least = let(1 / sum(inverse[i][i] for i in inputs))
        demand, threshold = dot(w, w), self.floor**2
        wanted = let(Where(demand, threshold, demand, threshold))
        damping = let(Where(least, wanted, wanted - least, 0))
        damped = [[let(gram[i][j] + damping) if i == j else gram[i][j] for j in inputs] for i in inputs]
        s = self._solve(program, damped, [[dot(column, w)] for column in columns])
        u = [let(self.centre[j] + self.reach[j] * s[j][0]) for j in inputs]
        return u, let(Where(least, threshold, 1, 0))

    def _solve(self, program: Program, matrix: list[list[Expr]], right: list[list]) -> list[list[Expr]]:
        """Gauss-Jordan elimination on a positive semidefinite matrix, with its pivots kept off zero."""
        let, smallest = program.let, (1e-3 * self.floor) ** 2
        rows = [[*row, *extra] for row, extra in zip(matrix, right, strict=True)]
        for k in range(len(rows)):
            pivot = let(Where(rows[k][k], smallest, smallest, rows[k][k]))
            unit = [let(entry / pivot) for entry in rows[k]]
            rows = [[let(a - row[k] * b) for a, b in zip(row, unit, strict=True)] for row in rows]
            rows[k] = unit
        return [row[len(rows) :] for row in rows]
