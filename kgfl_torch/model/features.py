"""A dictionary as the model sees it."""

import torch
from torch import Tensor, nn

from kgfl_torch.dictionaries.sum import Sum


class Features(nn.Module):
    """1, then the other features less their values at the operating point: (..., n) -> (..., terms).

    The shift keeps offsets out of every term but the first, so a sparse plant has sparse coefficients.
    The n standardised states always follow the 1. Angles are wrapped about the operating point first.
    """

    origin: Tensor
    periods: Tensor

    def __init__(self, dictionary: Sum) -> None:
        super().__init__()
        self.dictionary, self.space, self.names = dictionary, dictionary.space, dictionary.names
        self.register_buffer("periods", dictionary.centre.new_tensor(self.space.periods), persistent=False)
        self.register_buffer("origin", self.at_centre().detach())

    @property
    def learnable(self) -> bool:
        return any(parameter.requires_grad for parameter in self.parameters())

    def forward(self, x: Tensor) -> Tensor:
        return self.dictionary.features(self.wrapped(x)) - (
            self.at_centre() if self.learnable else self.origin
        )

    def wrapped(self, x: Tensor) -> Tensor:
        if not any(self.space.periods):
            return x
        turns = (x - self.dictionary.centre) / torch.where(self.periods > 0, self.periods, torch.inf)
        return x - self.periods * torch.floor(turns + 0.5)

    def freeze(self) -> None:
        self.requires_grad_(False)
        self.origin = self.at_centre()

    def at_centre(self) -> Tensor:
        values = self.dictionary.features(self.dictionary.centre).nan_to_num(0.0, 0.0, 0.0)
        return torch.cat([torch.zeros_like(values[:1]), values[1:]])
