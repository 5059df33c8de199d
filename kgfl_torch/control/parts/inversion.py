"""The inversion: zeta + eta u = v, solved for an input that stays bounded where eta is singular."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from sympy import Expr

from kgfl_torch.control.learned_plant import input_reach
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.program import Program, Where

SINGULAR_BELOW = 0.02  # of eta's usual size


@dataclass(frozen=True)
class Inversion:
    """The equation E s = w, which is eta (u - centre) = v - zeta - eta centre on the scales of the data.

    Eta is singular where E's least singular value is under `floor`. Even there the solution is exact while
    it is sure to lie within the data's inputs. Beyond that it is damped, so |s| <= max(1, |w| / floor).
    With more inputs than chains it is the shortest s.
    """

    centre: list[float]
    reach: list[float]  # of each input from the centre, in the data
    authority: list[float]  # how far those inputs move each v
    floor: float

    @classmethod
    def of(cls, model: Linearization, states: np.ndarray) -> Self:
        centre, reach = model.transform.input_centre.cpu().numpy(), input_reach(model).cpu().numpy()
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
        wanted = [a - b - program.dot(self.centre, row) for a, b, row in zip(v, zeta, eta, strict=True)]
        change, singular = self.change(program, wanted, eta)
        u = [program.let(centre + step) for centre, step in zip(self.centre, change, strict=True)]
        return u, singular

    def change(self, program: Program, wanted: list[Expr], eta: list[list[Expr]]) -> tuple[list[Expr], Expr]:
        """The least change of the input that adds this much to v, and the same flag."""
        let, dot, chains = program.let, program.dot, range(len(wanted))
        E = [
            [let(gain * (reach / self.authority[i])) for gain, reach in zip(eta[i], self.reach, strict=True)]
            for i in chains
        ]
        w = [let(let(wanted[i]) / self.authority[i]) for i in chains]
        gram = [[dot(left, right) for right in E] for left in E]

        # 1 / trace(gram^-1) is the least squared singular value, to within a factor of m.
        least = gram[0][0]
        if len(w) > 1:
            inverse = self._solve(program, gram, np.eye(len(w), dtype=int).tolist())
            least = let(1 / sum(inverse[i][i] for i in chains))
        demand, threshold = dot(w, w), self.floor**2
        enough = let(Where(demand, threshold, demand, threshold))
        damping = let(Where(least, enough, enough - least, 0))
        damped = [[let(gram[i][j] + damping) if i == j else gram[i][j] for j in chains] for i in chains]
        multipliers = [row[0] for row in self._solve(program, damped, [[value] for value in w])]
        columns = zip(self.reach, zip(*E, strict=True), strict=True)
        steps = [let(reach * dot(column, multipliers)) for reach, column in columns]
        return steps, let(Where(least, threshold, 1, 0))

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
