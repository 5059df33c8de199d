"""Several dictionaries side by side."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import sympy
import torch
from torch import Tensor, nn

from kgfl_torch.dictionaries.base import Dictionary, Let
from kgfl_torch.dictionaries.custom import as_dictionary
from kgfl_torch.dictionaries.functions import Functions
from kgfl_torch.dictionaries.hermite import Hermite, Products


class Sum(Dictionary):
    """The features of each part in turn, which is what `a + b` builds. A term in two parts counts once."""

    def __init__(self, parts: Iterable[nn.Module]) -> None:
        super().__init__()
        self.parts: list[Dictionary] = list(dict.fromkeys(leaf for part in parts for leaf in leaves(part)))
        self.submodules = nn.ModuleList(self.parts)

    def build(self) -> list[str]:
        for part in self.parts:
            if not part.names or part.space != self.space:
                part.bind(self.space)
        taken: set[str] = set()
        for index, part in enumerate(self.parts):
            # A formula's name says what it computes. Two networks only happen to share names.
            if not isinstance(part, Hermite | Functions) and not taken.isdisjoint(part.names):
                part.names = tuple(f"{name}#{index}" for name in part.names)
            taken.update(part.names)
        first: dict[str, int] = {}
        for column, name in enumerate(name for part in self.parts for name in part.names):
            first.setdefault(name, column)
        self.columns = list(first.values())
        return list(first)

    def features(self, x: Tensor, bounded: Tensor | None = None) -> Tensor:
        """The parts that are tamed see the `bounded` states."""
        bounded = x if bounded is None else bounded
        blocks = [part.features(bounded if part.tamed else x).movedim(-1, 0) for part in self.parts]
        stacked = torch.cat(blocks) if len(blocks) > 1 else blocks[0]
        if len(stacked) > len(self.columns):
            stacked = stacked.index_select(0, torch.tensor(self.columns, device=x.device))
        return stacked.movedim(0, -1)

    def symbolic(
        self, x: Sequence[sympy.Expr], let: Let, bounded: Sequence[sympy.Expr] = ()
    ) -> list[sympy.Expr]:
        terms = [t for part in self.parts for t in part.symbolic((bounded or x) if part.tamed else x, let)]
        return [terms[column] for column in self.columns]

    def arguments(self) -> dict[str, Any]:
        return {"parts": self.parts}

    def complexity(self) -> list[float]:
        costs = [cost for part in self.parts for cost in part.complexity()]
        return [costs[column] for column in self.columns]

    def keeping(self, names: Collection[str]) -> "Sum":
        wanted, parts = set(names), []
        for part in self.parts:
            if not wanted.isdisjoint(part.names):
                parts.append(part.keeping(wanted))
                wanted -= set(part.names)
        if polynomials := [part for part in parts if isinstance(part, Hermite)]:
            # One table of polynomials serves them all.
            degrees = [term for part in polynomials for term in part.terms]
            rest = [part for part in parts if part not in polynomials]
            parts = [Products(degrees), *rest]
        return Sum(parts).bind(self.space)


def names_of(module: Dictionary) -> set[str]:
    """The names of a dictionary's features, once the sum that it belongs to is bound."""
    return {name for leaf in leaves(module) for name in leaf.names}


def leaves(module: nn.Module) -> list[Dictionary]:
    return module.parts if isinstance(module, Sum) else [as_dictionary(module)]
