"""A user's own torch module as a dictionary."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from kgfl_torch.dictionaries.base import Dictionary
from kgfl_torch.dictionaries.steps import Operand, Steps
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
        self.module.eval()  # dropout or batch statistics would make z depend on more than the state
        return self._numbered(self._call)

    def features(self, x: Tensor) -> Tensor:
        return self._call(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:-1], len(self.names))

    @property
    def label(self) -> str:
        return type(self.module).__name__

    def train(self, mode: bool = True) -> "Custom":
        return super().train(False)

    def _call(self, x: Tensor) -> Tensor:
        return self.module(self.standardised(x) if self.scaled else x)


class Traced(Dictionary):
    """Stands in for a user's module, with the steps that a model file kept of it."""

    def __init__(
        self, names: Sequence[str], steps: Sequence[Sequence[Any]], results: Sequence[Operand]
    ) -> None:
        super().__init__()
        self.given, self.kept = list(map(str, names)), Steps(steps, results)

    def build(self) -> list[str]:
        return self.given

    def features(self, x: Tensor) -> Tensor:
        return self.kept.on_tensors(x)

    def steps(self) -> Steps:
        return self.kept

    def arguments(self) -> dict[str, Any]:
        return {"names": self.given, **self.kept._asdict()}


def as_dictionary(module: object) -> Dictionary:
    if not isinstance(module, nn.Module):
        raise KGFLError(
            "A dictionary must be Hermite(...), MLP(...), Functions([...]) or a torch module, not "
            f"{module!r}."
        )
    return module if isinstance(module, Dictionary) else Custom(module)
