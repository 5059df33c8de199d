"""The contract that every dictionary keeps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, Self

import sympy
import torch
from torch import Tensor, nn

from kgfl_torch.errors import KGFLError

MAX_TERMS = 5000

# Names an intermediate value, so that generated code computes it once.
Let = Callable[[sympy.Expr], sympy.Expr]


@dataclass(frozen=True)
class Space:
    """The states that a dictionary is a function of. A period of 0 marks a state that does not wrap."""

    names: tuple[str, ...]
    centre: tuple[float, ...]
    scale: tuple[float, ...]
    periods: tuple[float, ...]

    @classmethod
    def standard(cls, width: int) -> Self:
        return cls(tuple(f"x{i + 1}" for i in range(width)), (0.0,) * width, (1.0,) * width, (0.0,) * width)


class Dictionary(nn.Module, ABC):
    """A map from states (..., n), in the user's units, to named features (..., terms).

    `fit` binds a copy to the data's states. Called unbound, a dictionary takes them as x1, x2, ..., unscaled.
    """

    names: tuple[str, ...] = ()
    tamed = False  # whether a model holds its terms' values beyond the data
    space: Space
    centre: Tensor
    scale: Tensor

    @abstractmethod
    def build(self) -> Sequence[str]:
        """Set up for `self.space`, and return the features' names."""

    @abstractmethod
    def features(self, x: Tensor) -> Tensor:
        """The features (..., terms) of states (..., n)."""

    @abstractmethod
    def symbolic(self, x: Sequence[sympy.Expr], let: Let) -> list[sympy.Expr]:
        """The same features as SymPy expressions, for equations and export."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments, for the model file."""

    def complexity(self) -> list[float]:
        """What each feature costs when terms compete, on the scale of a polynomial's degree."""
        return [2.5] * len(self.names)

    def keeping(self, names: Collection[str]) -> "Dictionary":
        """A bound dictionary with at least these features, and cheaper where it can be."""
        return self

    def bind(self, space: Space) -> Self:
        self.space = space
        self.register_buffer("centre", torch.tensor(space.centre, dtype=torch.float64), persistent=False)
        self.register_buffer("scale", torch.tensor(space.scale, dtype=torch.float64), persistent=False)
        self.names = tuple(self.build())
        check_size(len(self.names))
        return self

    def forward(self, x: Tensor) -> Tensor:
        if not self.names:
            self.bind(Space.standard(x.shape[-1])).to(x.device)
        if x.shape[-1] != len(self.centre):
            raise KGFLError(
                f"This dictionary takes {len(self.centre)} states, but x has shape {tuple(x.shape)}. "
                "Put the states along the last axis."
            )
        features = self.features(x.to(self.centre.dtype))
        return features.to(x.dtype) if x.is_floating_point() else features

    def standardised(self, x: Tensor) -> Tensor:
        return (x - self.centre) / self.scale

    def standardised_symbols(self, x: Sequence[sympy.Expr], let: Let) -> list[sympy.Expr]:
        return [let((x[i] - self.space.centre[i]) / self.space.scale[i]) for i in range(len(x))]

    def __add__(self, other: nn.Module) -> "Dictionary":
        from kgfl_torch.dictionaries.sum import Sum

        return Sum([self, other])

    def __radd__(self, other: nn.Module) -> "Dictionary":
        from kgfl_torch.dictionaries.sum import Sum

        return Sum([other, self])


def check_size(terms: int) -> None:
    if terms > MAX_TERMS:
        raise KGFLError(
            f"The dictionary has {terms:,} terms, and the limit is {MAX_TERMS:,}. "
            "Lower the order, use Hermite(order, total_degree=True), or use an MLP."
        )
