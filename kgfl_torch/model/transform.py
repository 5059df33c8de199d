"""The paper's z = D(x) K and v = G theta(x) + J gamma(x) u, on float64 tensors and as formulas."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from sympy import Expr
from torch import Tensor, nn

from kgfl_torch.model.brunovsky import chain_slices
from kgfl_torch.model.features import Features
from kgfl_torch.model.lie import derivative_rows
from kgfl_torch.model.program import Program


class Coefficients(NamedTuple):
    K: Tensor
    G: Tensor
    J: Tensor


class Transform(nn.Module, ABC):
    """Coordinates and input map, as coefficients of one set of features.

    phi, theta and gamma are the features where K, G and J are not zero. J multiplies u - input_centre, so
    that an offset in u costs no terms. Measured disturbances are the last columns of u.
    """

    form: str
    depth: int  # rows of D(x)
    input_centre: Tensor

    def __init__(self, features: Features, degrees: Sequence[int], input_centre: Tensor) -> None:
        super().__init__()
        self.features, self.degrees = features, tuple(degrees)
        self.register_buffer("input_centre", input_centre.clone())
        chains, terms = len(degrees), len(features.names)
        self.K = nn.Parameter(input_centre.new_zeros(self.rows(chains - 1).stop, terms), False)
        self.G = nn.Parameter(input_centre.new_zeros(chains, terms), False)
        self.J = nn.Parameter(input_centre.new_zeros(chains, len(input_centre), terms), False)

    @abstractmethod
    def rows(self, chain: int) -> slice:
        """The chain's rows of K."""

    @abstractmethod
    def D(self, x: Tensor) -> Tensor:
        """(..., depth, terms)"""

    @abstractmethod
    def chain_coordinates(self, D: Tensor, K: Tensor, chain: int) -> Tensor:
        """One chain's z (..., degree, samples), from D (samples, depth, terms) and its rows of K."""

    @abstractmethod
    def _coordinates(self, D: Tensor) -> Tensor: ...

    @abstractmethod
    def _symbolic_coordinates(self, rows: list[Expr], x: Sequence[Expr], program: Program) -> list[Expr]: ...

    @property
    def coefficients(self) -> Coefficients:
        return Coefficients(self.K, self.G, self.J)

    def having(self, **coefficients: Tensor) -> Self:
        """A transform on the same features, with another K, G or J."""
        shared = {id(module): module for module in self.children()}
        other = copy.deepcopy(self, shared)
        for name, values in coefficients.items():
            other.get_parameter(name).copy_(values)
        return other

    def of_inputs(self, count: int) -> Self:
        """With only the first columns of u. The others stay at their centres."""
        other = self.having()
        other.J, other.input_centre = (
            nn.Parameter(other.J[:, :count].clone(), False),
            other.input_centre[:count],
        )
        return other

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """z, zeta and eta, from one pass through the features."""
        D = self.D(x)
        return self._coordinates(D), *self._input_map(D[..., 0, :])

    def z(self, x: Tensor) -> Tensor:
        return self._coordinates(self.D(x))

    def input_map(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """zeta (..., chains) and eta (..., chains, m)."""
        return self._input_map(self.features(x))

    def symbolic(
        self, x: Sequence[Expr], program: Program
    ) -> tuple[list[Expr], list[Expr], list[list[Expr]]]:
        """z, zeta and eta as steps of a program. A module that cannot be traced raises KGFLError."""
        terms, origin = program.terms(self.features, x), self.features.origin

        def combination(row: Tensor) -> Expr:
            used = row.nonzero()[:, 0].tolist()
            values = [program.let(terms[k]) for k in used]
            return program.dot([*row[used].tolist(), -float(row @ origin)], [*values, 1])

        rows = [combination(row) for row in self.K]
        eta = [[combination(row) for row in gains] for gains in self.J]
        offsets = (-self.input_centre).tolist()
        zeta = [
            program.dot([1, *offsets], [combination(row), *gains])
            for row, gains in zip(self.G, eta, strict=True)
        ]
        return self._symbolic_coordinates(rows, x, program), zeta, eta

    def _input_map(self, features: Tensor) -> tuple[Tensor, Tensor]:
        eta = (features @ self.J.flatten(0, 1).T).unflatten(-1, self.J.shape[:2])
        return features @ self.G.T - eta @ self.input_centre, eta


class RowForm(Transform):
    """z = K phi(x), with a row of K for each coordinate. It needs no derivative of phi."""

    form, depth = "rows", 1

    def rows(self, chain: int) -> slice:
        return chain_slices(self.degrees)[chain]

    def D(self, x: Tensor) -> Tensor:
        return self.features(x).unsqueeze(-2)

    def chain_coordinates(self, D: Tensor, K: Tensor, chain: int) -> Tensor:
        return K @ D[:, 0].T

    def _coordinates(self, D: Tensor) -> Tensor:
        return D[..., 0, :] @ self.K.T

    def _symbolic_coordinates(self, rows: list[Expr], x: Sequence[Expr], program: Program) -> list[Expr]:
        return rows


class Fields(RowForm):
    """Learned f and g. x' = f + g u is the Brunovsky form with z = x and n chains of length 1."""

    def __init__(self, features: Features, input_centre: Tensor) -> None:
        super().__init__(features, (1,) * len(features.space.names), input_centre)
        self.K.copy_(state_coefficients(features))

    def f(self, x: Tensor) -> Tensor:
        return self.input_map(x)[0]

    def g(self, x: Tensor) -> Tensor:
        return self.input_map(x)[1]

    def rate(self, x: Tensor, u: Tensor) -> Tensor:
        f, g = self.input_map(x)
        return f + torch.linalg.vecdot(g, u[..., None, :])


class LieForm(Transform):
    """The paper's z = D(x) K, with a row of K for each chain. Row k of D is L_f^k phi, along the `drift`."""

    form = "lie"

    def __init__(self, features: Features, degrees: Sequence[int], drift: Fields) -> None:
        super().__init__(features, degrees, drift.input_centre)
        self.drift, self.depth = drift, max(degrees)

    def rows(self, chain: int) -> slice:
        return slice(chain, chain + 1)

    def D(self, x: Tensor) -> Tensor:
        return derivative_rows(self.features, self.drift.f, self.depth)(x)

    def chain_coordinates(self, D: Tensor, K: Tensor, chain: int) -> Tensor:
        return torch.einsum("wkt,...t->...kw", D[:, : self.degrees[chain]], K[..., 0, :])

    def _coordinates(self, D: Tensor) -> Tensor:
        return torch.cat([D[..., :r, :] @ self.K[chain] for chain, r in enumerate(self.degrees)], dim=-1)

    def _symbolic_coordinates(self, rows: list[Expr], x: Sequence[Expr], program: Program) -> list[Expr]:
        rate, z = program.along(x, self.drift.symbolic(x, program)[1]), []
        for output, degree in zip(rows, self.degrees, strict=True):
            z.append(output)
            for _ in range(degree - 1):
                z.append(rate(z[-1]))
        return z


def state_coefficients(features: Features) -> Tensor:
    """The K (n, terms) for which K features(x) = x."""
    centre, scale = features.dictionary.centre, features.dictionary.scale
    affine = torch.cat([centre[:, None], scale.diag()], dim=1)
    return nn.functional.pad(affine, (0, len(features.names) - affine.shape[1]))
