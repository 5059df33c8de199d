"""Named functions of the states."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any, Self

import sympy
import torch
from torch import Tensor

from kgfl_torch.dictionaries.base import Dictionary, Let, check_size
from kgfl_torch.dictionaries.formula import Formula
from kgfl_torch.errors import KGFLError


class Functions(Dictionary):
    """One feature for each formula, in the user's names and units.

    >>> Functions(["sign(x2)", "x1^2"])(torch.tensor([3.0, -2.0]))
    tensor([-1.,  9.])
    """

    def __init__(self, formulas: Sequence[str]) -> None:
        super().__init__()
        if isinstance(formulas, str) or not isinstance(formulas, Iterable) or not len(formulas):
            raise KGFLError(f"Functions takes a list of formulas, such as ['sin(x1)'], not {formulas!r}.")
        check_size(len(formulas))
        self.texts = list(dict.fromkeys(Formula(text, names=None).text for text in formulas))

    def build(self) -> list[str]:
        self.formulas = [Formula(text, self.space.names) for text in self.texts]
        return [formula.name for formula in self.formulas]

    def features(self, x: Tensor) -> Tensor:
        return torch.stack([formula.on_tensors(x) for formula in self.formulas]).movedim(0, -1)

    def symbolic(self, x: Sequence[sympy.Expr], let: Let) -> list[sympy.Expr]:
        return [formula.on_symbols(x) for formula in self.formulas]

    def arguments(self) -> dict[str, Any]:
        return {"formulas": self.texts}

    def complexity(self) -> list[float]:
        return [1.5 + formula.mentions for formula in self.formulas]

    def keeping(self, names: Collection[str]) -> Self:
        return type(self)([formula.text for formula in self.formulas if formula.name in names]).bind(
            self.space
        )

    def extra_repr(self) -> str:
        return repr(self.texts)


class TamedFunctions(Functions):
    """Guesses at a law, such as a root or a ratio, which may not even be defined beyond the data."""

    tamed = True
