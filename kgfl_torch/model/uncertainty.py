"""What the data leaves open about a model's coefficients."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from kgfl_torch.model.transform import Coefficients, Transform


class Uncertainty(nn.Module):
    """Independent changes of K, G and J, each one standard error long: a square root of the covariance."""

    K: Tensor
    G: Tensor
    J: Tensor

    def __init__(self, transform: Transform, changes: Sequence[Coefficients]) -> None:
        super().__init__()
        for k, (name, values) in enumerate(transform.coefficients._asdict().items()):
            stack = (
                torch.stack([change[k] for change in changes])
                if changes
                else values.new_zeros(0, *values.shape)
            )
            self.register_buffer(name, stack)

    def __len__(self) -> int:
        return len(self.K)

    def __iter__(self) -> Iterator[Coefficients]:
        return map(Coefficients, self.K, self.G, self.J)

    def of_input_map(self, transform: Transform, x: Tensor) -> tuple[Tensor, Tensor]:
        """The standard errors of zeta (..., chains) and of eta (..., chains, m)."""
        features = transform.features(x)
        eta = torch.einsum("pijt,...t->p...ij", self.J, features)
        zeta = torch.einsum("pit,...t->p...i", self.G, features) - eta @ transform.input_centre
        return zeta.norm(dim=0), eta.norm(dim=0)
