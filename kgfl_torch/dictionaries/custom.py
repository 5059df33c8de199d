"""A user's own torch module as a dictionary."""

from collections.abc import Sequence
from typing import Any

import sympy
import torch
from torch import Tensor, nn

from kgfl_torch.dictionaries.base import Dictionary, Let
from kgfl_torch.errors import KGFLError


class Custom(Dictionary):
    """Wraps a module that maps (batch, n) to (batch, terms).

    A module with parameters to train sees standardised states, which it trains best on. Any other is a fixed
    formula, and sees the user's units. That is settled once, so freezing it later changes nothing.
    """

    def __init__(self, module: nn.Module, scaled: bool | None = None) -> None:
        super().__init__()
        self.module = module
        self.scaled = any(p.requires_grad for p in module.parameters()) if scaled is None else scaled

    def build(self) -> list[str]:
        self.module.double().eval()  # dropout or batch statistics would make z depend on more than the state
        probe = torch.stack([self.centre, self.centre + self.scale])
        label = type(self.module).__name__
        expected = f"A dictionary must map float64 states (batch, {len(self.centre)}) to (batch, terms)"
        try:
            output = self._call(probe)
        except (RuntimeError, IndexError, TypeError) as error:
            raise KGFLError(f"{expected}, but {label} failed: {error}") from error
        if not isinstance(output, Tensor) or output.ndim != 2 or len(output) != len(probe):
            raise KGFLError(f"{expected}, but {label} gave {getattr(output, 'shape', type(output))}.")
        return [f"{label}{k + 1}" for k in range(output.shape[1])]

    def features(self, x: Tensor) -> Tensor:
        return self._call(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:-1], len(self.names))

    def symbolic(self, x: Sequence[sympy.Expr], let: Let) -> list[sympy.Expr]:
        raise KGFLError(
            f"{type(self.module).__name__} is your own module, so it has no formula to print or export. "
            "Fit with Hermite, Functions or MLP instead."
        )

    def arguments(self) -> dict[str, Any]:
        return {"module": type(self.module).__name__, "scaled": self.scaled}

    def train(self, mode: bool = True) -> "Custom":
        return super().train(False)

    def _call(self, x: Tensor) -> Tensor:
        return self.module(self.standardised(x) if self.scaled else x)


def as_dictionary(module: object) -> Dictionary:
    if not isinstance(module, nn.Module):
        raise KGFLError(
            "A dictionary must be Hermite(...), MLP(...), Functions([...]) or a torch module, not "
            f"{module!r}."
        )
    return module if isinstance(module, Dictionary) else Custom(module)
