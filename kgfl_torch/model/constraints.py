"""What rules out useless solutions: K = 0, a constant h and any conserved quantity all have no residual.

Each constraint is linear in the coefficients, and joins the least-squares problem as further rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

STRICT = 1e3  # a weight that makes a constraint hold, against relative residuals of at most 1


@dataclass(frozen=True)
class Candidate:
    """One chain at some coefficients. Leading axes run over several sets of them."""

    K: Tensor  # (..., rows, terms)
    G: Tensor  # (..., terms)
    J: Tensor  # (..., m, terms)
    residual: Tensor  # (..., degree, samples), weighted
    means: Tensor  # (samples, terms), of the features
    scale: tuple[float, ...]  # of the states
    pivots: list[int]  # h has the units of the last

    @cached_property
    def plane(self) -> tuple[Tensor, Tensor]:
        """The plane that best fits h over the data, in standardised states, and what it leaves of h."""
        h = self.K[..., 0, :] @ self.means.T / self.scale[self.pivots[-1]]
        return best_plane(self.means[:, : 1 + len(self.scale)], h)


class Constraint(Protocol):
    def __call__(self, chain: Candidate) -> tuple[Tensor, Tensor | float]:
        """The weighted left side (..., rows), and the right side that it should equal."""


@dataclass(frozen=True)
class Normalization:
    """h's plane has slope 1 along its last pivot and 0 along the others.

    Fixing an average, and not the slope at one point, stops h from going flat where the data is noisy.
    """

    weight: float = STRICT

    def __call__(self, chain: Candidate) -> tuple[Tensor, Tensor | float]:
        slopes = chain.plane[0][..., 1:][..., chain.pivots]
        wanted = slopes.new_tensor([0.0] * (len(chain.pivots) - 1) + [1.0])
        return self.weight * slopes, self.weight * wanted


@dataclass(frozen=True, eq=False)
class Instruments:
    """Each upper row's residual is uncorrelated with a first estimate of the next coordinate.

    Otherwise shrinking a coordinate would hide noise in the rows below it.
    """

    K: Tensor  # (degree - 1, terms), of those estimates
    weight: float = STRICT

    def __call__(self, chain: Candidate) -> tuple[Tensor, Tensor | float]:
        instruments = torch.nn.functional.normalize(
            self.K.to(chain.means) @ chain.means.T, dim=-1, eps=1e-300
        )
        return self.weight * (chain.residual[..., :-1, :] * instruments).sum(-1), 0.0


@dataclass(frozen=True)
class Simplicity:
    """h is close to a plane. The weight is light: it only picks among outputs that fit equally well."""

    weight: float = 3e-3

    def __call__(self, chain: Candidate) -> tuple[Tensor, Tensor | float]:
        return self.weight * chain.plane[1], 0.0


def best_plane(affine: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Coefficients (..., 1 + n) of the least-squares plane through values (..., rows), and what it leaves."""
    gram = affine.T @ affine
    gram = gram + 1e-12 * torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    plane = values @ torch.linalg.solve(gram, affine.T).T
    return plane, values - plane @ affine.T
