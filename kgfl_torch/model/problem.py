"""The least-squares problem: the residual, its free coefficients, and what rules out useless answers."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from kgfl_torch.model.brunovsky import chain_slices
from kgfl_torch.model.residual import Moments, chain_residual
from kgfl_torch.model.transform import Transform

CONSTRAINT = 1e3  # weight of a constraint, against relative residuals of at most 1


class Coefficients(NamedTuple):
    K: Tensor
    G: Tensor
    J: Tensor


class System(NamedTuple):
    """Minimise |matrix c - target| over one chain's free coefficients. `sizes` counts K's, G's and J's."""

    matrix: Tensor
    target: Tensor
    sizes: list[int]


@dataclass
class Problem:
    """Minimise the weighted residual over the `free` coefficients of `transform`. The rest stay fixed.

    K = 0, a constant h and conserved quantities all have no residual. Two linear constraints exclude them.
    The plane that best fits h has slope 1 along the last of the chain's `pivots`, and 0 along the others.
    And each upper row's residual is uncorrelated with a first estimate (`probes`) of the next coordinate, so
    that shrinking a coordinate cannot hide noise in the rows below it.
    """

    transform: Transform
    free: Coefficients  # masks
    weights: Tensor  # one for each coordinate
    pivots: list[list[int]]  # states, for each chain. Empty where h is fixed.
    probes: Tensor  # (coordinates, terms)
    simplicity: float = 0.0  # weight of h's nonlinear part, which picks one among outputs that fit equally

    @property
    def chains(self) -> range:
        return range(len(self.transform.degrees))

    @property
    def used(self) -> Tensor:
        """Which entries of the moments' table the problem touches."""
        transform = self.transform
        depth = max(transform.degrees) if transform.drift else 1
        phi = (self.free.K | (transform.K != 0)).any(0)
        means = phi | self.free.G.any(0) | (self.probes != 0).any(0)
        means[: 1 + len(transform.features.space.names)] = True
        rates = phi.clone()
        rates[0] = False
        return torch.cat(
            [rates.expand(depth, -1), means[None], phi.expand(depth - 1, -1), self.free.J.any(0)]
        )

    def to(self, device: torch.device) -> "Problem":
        free = Coefficients(*(mask.to(device) for mask in self.free))
        return replace(self, free=free, weights=self.weights.to(device), probes=self.probes.to(device))

    def loss(self, moments: Moments) -> Tensor:
        """The objective at the transform's present coefficients."""
        errors = [self._errors(moments, chain, self.coefficients(chain)) for chain in self.chains]
        gaps = [error - self._target(chain, error) for chain, error in enumerate(errors)]
        return torch.cat(gaps).square().sum()

    def row_norms(self, moments: Moments) -> tuple[Tensor, Tensor]:
        """|z' - A z - B v| and |z'| for each coordinate. Rows that hold by definition have no residual."""
        pairs = [
            chain_residual(moments, *self.coefficients(c), self.transform.degrees[c]) for c in self.chains
        ]
        residuals, rates = (torch.cat(rows).norm(dim=-1) for rows in zip(*pairs, strict=True))
        return residuals * (self.weights > 0), rates.clamp_min(1e-300)

    def row_residuals(self, moments: Moments) -> Tensor:
        return torch.div(*self.row_norms(moments))

    def residual(self, moments: Moments) -> Tensor:
        """The RMS of the rows' relative residuals."""
        return self.row_residuals(moments)[self.weights > 0].square().mean().sqrt()

    @torch.no_grad()
    def system(self, moments: Moments, chain: int) -> System:
        """The errors are linear in the coefficients, so their values at unit vectors are the matrix."""
        masks, present = self._of(self.free, chain), self.coefficients(chain)
        sizes = [int(mask.sum()) for mask in masks]
        units = torch.eye(sum(sizes), dtype=self.weights.dtype, device=self.weights.device).split(
            sizes, dim=1
        )
        basis = [values.new_zeros(sum(sizes), *values.shape) for values in present]
        for block, mask, unit in zip(basis, masks, units, strict=True):
            block[:, mask] = unit
        fixed = Coefficients(*(values * ~mask for values, mask in zip(present, masks, strict=True)))
        offset = self._errors(moments, chain, fixed)
        matrix = self._errors(moments, chain, Coefficients(*basis)).T
        return System(matrix, self._target(chain, offset) - offset, sizes)

    @torch.no_grad()
    def assign(self, chain: int, solution: Tensor) -> None:
        masks = self._of(self.free, chain)
        blocks = solution.split([int(mask.sum()) for mask in masks])
        for values, mask, block in zip(self.coefficients(chain), masks, blocks, strict=True):
            values[mask] = block

    def _of(self, coefficients: Coefficients, chain: int) -> Coefficients:
        rows = (
            slice(chain, chain + 1) if self.transform.drift else chain_slices(self.transform.degrees)[chain]
        )
        return Coefficients(coefficients.K[rows], coefficients.G[chain], coefficients.J[chain])

    def coefficients(self, chain: int) -> Coefficients:
        return self._of(Coefficients(self.transform.K, self.transform.G, self.transform.J), chain)

    def _errors(self, moments: Moments, chain: int, coefficients: Coefficients) -> Tensor:
        """The weighted residual and the constraints' left sides, (..., errors). The last is h's own slope."""
        rows, means = chain_slices(self.transform.degrees)[chain], moments.mean[:, 0]
        residual, _ = chain_residual(moments, *coefficients, self.transform.degrees[chain])
        residual = residual * self.weights[rows, None]
        probes = torch.nn.functional.normalize(self.probes[rows][1:] @ means.T, dim=-1, eps=1e-300)
        errors = [residual.flatten(-2), CONSTRAINT * (residual[..., :-1, :] * probes).sum(-1)]
        if pivots := self.pivots[chain]:
            scale = self.transform.features.space.scale
            h = coefficients.K[..., 0, :] @ means.T / scale[pivots[-1]]
            plane, bend = best_plane(means[:, : 1 + len(scale)], h)
            errors += [self.simplicity * bend, CONSTRAINT * plane[..., 1:][..., pivots]]
        return torch.cat(errors, dim=-1)

    def _target(self, chain: int, errors: Tensor) -> Tensor:
        target = torch.zeros_like(errors)
        target[-1] = CONSTRAINT * bool(self.pivots[chain])
        return target


def best_plane(affine: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Coefficients (..., 1 + n) of the least-squares plane through values (..., rows), and what it leaves."""
    gram = affine.T @ affine
    gram = gram + 1e-12 * torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    plane = values @ torch.linalg.solve(gram, affine.T).T
    return plane, values - plane @ affine.T
