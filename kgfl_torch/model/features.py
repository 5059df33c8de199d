"""A dictionary as the model sees it."""

import torch
from torch import Tensor, nn

from kgfl_torch.dictionaries.sum import Sum

Bounds = tuple[tuple[float, float], ...]  # (low, high) of each state, or none at all


class Features(nn.Module):
    """1, then the other features less their values at the operating point: (..., n) -> (..., terms).

    The shift keeps offsets out of every term but the first, so a sparse plant has sparse coefficients.
    The n standardised states always follow the 1. Angles are wrapped about the operating point first.
    Beyond the `bounds` only the states themselves go on growing, so the model continues tamely.
    """

    origin: Tensor
    periods: Tensor

    def __init__(self, dictionary: Sum, bounds: Bounds = ()) -> None:
        super().__init__()
        self.bounds = bounds
        self.dictionary, self.space, self.names = dictionary, dictionary.space, dictionary.names
        self.register_buffer("periods", dictionary.centre.new_tensor(self.space.periods), persistent=False)
        self.register_buffer("origin", self.at_centre().detach())

    @property
    def learnable(self) -> bool:
        return any(parameter.requires_grad for parameter in self.parameters())

    def forward(self, x: Tensor) -> Tensor:
        return self._unshifted(self.wrapped(x)) - (self.at_centre() if self.learnable else self.origin)

    def wrapped(self, x: Tensor) -> Tensor:
        if not any(self.space.periods):
            return x
        turns = (x - self.dictionary.centre) / torch.where(self.periods > 0, self.periods, torch.inf)
        return x - self.periods * torch.floor(turns + 0.5)

    def within_bounds(self, x: Tensor) -> Tensor:
        return (x == (x.clamp(*x.new_tensor(self.bounds).T) if self.bounds else x)).all(-1)

    def freeze(self) -> None:
        self.requires_grad_(False)
        self.origin = self.at_centre()

    def _unshifted(self, x: Tensor) -> Tensor:
        if not self.bounds:
            return self.dictionary.features(x)
        values = self.dictionary.features(x, x.clamp(*x.new_tensor(self.bounds).T))
        return torch.cat(
            [values[..., :1], self.dictionary.standardised(x), values[..., 1 + x.shape[-1] :]], -1
        )

    def at_centre(self) -> Tensor:
        values = self.dictionary.features(self.dictionary.centre).nan_to_num(0.0, 0.0, 0.0)
        return torch.cat([torch.zeros_like(values[:1]), values[1:]])
