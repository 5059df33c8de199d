"""The paper's problem (4): the least residual over the free coefficients, under the constraints."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from kgfl_torch.model.brunovsky import chain_slices
from kgfl_torch.model.constraints import Candidate, Constraint
from kgfl_torch.model.lie import jacobian
from kgfl_torch.model.residual import Moments, chain_residual
from kgfl_torch.model.transform import Coefficients, Transform

FLAT = 0.05  # a slope of h at the operating point, against 1 over the data, that is too small to scale by


class System(NamedTuple):
    """Minimise |matrix c - target| over one chain's free coefficients. `sizes` counts K's, G's and J's."""

    matrix: Tensor
    target: Tensor
    sizes: list[int]


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the weighted residual and the constraints over the `free` coefficients of `transform`."""

    transform: Transform  # the start, and the values of the coefficients that are not free
    free: Coefficients  # masks
    weights: Tensor  # one for each coordinate. Rows that hold by definition have none.
    constraints: Sequence[Sequence[Constraint]]  # for each chain
    first_residual: float  # relative, of the sparse estimate
    equations: float  # how many independent ones the training folds hold
    pivots: Mapping[int, list[int]] = field(default_factory=dict)  # of each chain whose h is learned
    drift: "Problem | None" = None  # to be solved first, for the f that D(x) differentiates along

    @property
    def chains(self) -> range:
        return range(len(self.transform.degrees))

    @property
    def learnable(self) -> bool:
        return self.transform.features.learnable or self.drift is not None

    @property
    def used(self) -> Tensor:
        """Which entries of the moments' table the problem touches."""
        depth, states = self.transform.depth, len(self.transform.features.space.names)
        phi = (self.free.K | (self.transform.K != 0)).any(0)
        means, rates = phi | self.free.G.any(0), phi.clone()
        means[: 1 + states], rates[0] = True, False
        return torch.cat(
            [rates.expand(depth, -1), means[None], phi.expand(depth - 1, -1), self.free.J.any(0)]
        )

    def at(self, transform: Transform) -> "Problem":
        """The same problem at other coefficients or weights, and on their device."""
        free = Coefficients(*(mask.to(transform.K.device) for mask in self.free))
        return replace(self, transform=transform, free=free, weights=self.weights.to(transform.K.device))

    def loss(self, moments: Moments) -> Tensor:
        sides = [self._sides(moments, c, self._of(self.transform.coefficients, c)) for c in self.chains]
        return torch.cat([left - right for left, right in sides]).square().sum()

    def row_norms(self, moments: Moments) -> tuple[Tensor, Tensor]:
        """|z' - A z - B v| and |z'| for each coordinate."""
        transform = self.transform
        pairs = [
            chain_residual(transform, c, self._of(transform.coefficients, c), moments) for c in self.chains
        ]
        residuals, rates = (torch.cat(rows).norm(dim=-1) for rows in zip(*pairs, strict=True))
        return residuals * (self.weights > 0), rates.clamp_min(1e-300)

    def row_residuals(self, moments: Moments) -> Tensor:
        return torch.div(*self.row_norms(moments))

    def residual(self, moments: Moments) -> Tensor:
        """The RMS of the rows' relative residuals."""
        return self.row_residuals(moments)[self.weights > 0].square().mean().sqrt()

    @torch.no_grad()
    def solved(self, moments: Moments, method: Callable[[System], Tensor]) -> Coefficients:
        """The coefficients with each chain's free ones found by a method for linear least squares."""
        solution = Coefficients(*(values.clone() for values in self.transform.coefficients))
        for chain in self.chains:
            system = self._system(moments, chain)
            blocks = method(system).split(system.sizes)
            for values, mask, block in zip(
                self._of(solution, chain), self._of(self.free, chain), blocks, strict=True
            ):
                values[mask] = block
        return solution

    def in_pivot_units(self) -> Transform:
        """With each learned h scaled to a slope of 1 along its pivot at the operating point."""
        transform = self.transform.having()
        slopes = jacobian(transform.z, transform.features.dictionary.centre)
        for chain, pivots in self.pivots.items():
            if (slope := slopes[sum(transform.degrees[:chain]), pivots[-1]]) > FLAT:
                for values in self._of(transform.coefficients, chain):
                    values /= slope
        return transform

    def _system(self, moments: Moments, chain: int) -> System:
        """The left sides are linear in the coefficients, so their values at unit vectors are the matrix."""
        masks, present = self._of(self.free, chain), self._of(self.transform.coefficients, chain)
        sizes = [int(mask.sum()) for mask in masks]
        units = torch.eye(sum(sizes)).to(self.weights).split(sizes, dim=1)
        basis = Coefficients(*(values.new_zeros(sum(sizes), *values.shape) for values in present))
        for block, mask, unit in zip(basis, masks, units, strict=True):
            block[:, mask] = unit
        fixed = Coefficients(*(values * ~mask for values, mask in zip(present, masks, strict=True)))
        offset, right = self._sides(moments, chain, fixed)
        return System(self._sides(moments, chain, basis)[0].T, right - offset, sizes)

    def _sides(self, moments: Moments, chain: int, coefficients: Coefficients) -> tuple[Tensor, Tensor]:
        """The left (..., rows) and right (rows,) sides of the residual and then of each constraint."""
        transform = self.transform
        weights = self.weights[chain_slices(transform.degrees)[chain], None]
        residual = chain_residual(transform, chain, coefficients, moments)[0] * weights
        scale = transform.features.space.scale
        trial = Candidate(*coefficients, residual, moments.mean[:, 0], scale, self.pivots.get(chain, []))
        sides = [(residual.flatten(-2), 0.0), *(constraint(trial) for constraint in self.constraints[chain])]
        right = [left.new_zeros(left.shape[-1]) + right for left, right in sides]
        return torch.cat([left for left, _ in sides], dim=-1), torch.cat(right)

    def _of(self, coefficients: Coefficients, chain: int) -> Coefficients:
        K, G, J = coefficients
        return Coefficients(K[self.transform.rows(chain)], G[chain], J[chain])
