"""The paper's z = D(x) K and v = G theta(x) + J gamma(x) u, on float64 tensors."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from kgfl_torch.model.features import Features
from kgfl_torch.model.lie import derivative_rows


class Transform(nn.Module):
    """Coordinates and input map, as coefficients of one set of features.

    phi, theta and gamma are the features where K, G and J are not zero. Without a `drift`, K has one row for
    each coordinate. With one, it has one for each chain, and the rest of z are Lie derivatives along it.
    J multiplies u - input_centre, so that an offset in u costs no terms.
    """

    input_centre: Tensor

    def __init__(
        self, features: Features, degrees: Sequence[int], input_centre: Tensor, drift: "Fields | None" = None
    ) -> None:
        super().__init__()
        self.features, self.degrees, self.drift = features, tuple(degrees), drift
        self.register_buffer("input_centre", input_centre.clone())
        chains, terms = len(degrees), len(features.names)
        self.K = nn.Parameter(input_centre.new_zeros(chains if drift else sum(degrees), terms), False)
        self.G = nn.Parameter(input_centre.new_zeros(chains, terms), False)
        self.J = nn.Parameter(input_centre.new_zeros(chains, len(input_centre), terms), False)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """z, zeta and eta, from one pass through the features."""
        D = self.D(x)
        return self._coordinates(D), *self._input_map(D[..., 0, :])

    def D(self, x: Tensor) -> Tensor:
        """(..., depth, terms). The depth is 1 without a drift."""
        if self.drift is None:
            return self.features(x).unsqueeze(-2)
        return derivative_rows(self.features, self.drift.f, max(self.degrees))(x)

    def z(self, x: Tensor) -> Tensor:
        return self._coordinates(self.D(x))

    def input_map(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """zeta (..., chains) and eta (..., chains, m)."""
        return self._input_map(self.features(x))

    def _coordinates(self, D: Tensor) -> Tensor:
        if self.drift is None:
            return D[..., 0, :] @ self.K.T
        return torch.cat([D[..., :r, :] @ self.K[chain] for chain, r in enumerate(self.degrees)], dim=-1)

    def _input_map(self, features: Tensor) -> tuple[Tensor, Tensor]:
        eta = (features @ self.J.flatten(0, 1).T).unflatten(-1, self.J.shape[:2])
        return features @ self.G.T - eta @ self.input_centre, eta


class Fields(Transform):
    """Learned f and g. x' = f + g u is the Brunovsky form with z = x and n chains of length 1."""

    def __init__(self, features: Features, input_centre: Tensor) -> None:
        super().__init__(features, (1,) * len(features.space.names), input_centre)
        self.K.copy_(state_coefficients(features))

    def f(self, x: Tensor) -> Tensor:
        return self.input_map(x)[0]

    def g(self, x: Tensor) -> Tensor:
        return self.input_map(x)[1]


def state_coefficients(features: Features) -> Tensor:
    """The K (n, terms) for which K features(x) = x."""
    centre, scale = features.dictionary.centre, features.dictionary.scale
    affine = torch.cat([centre[:, None], scale.diag()], dim=1)
    return nn.functional.pad(affine, (0, len(features.names) - affine.shape[1]))
