"""The contract that every dictionary keeps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, Self

import sympy
import torch
from torch import Tensor, nn

from kgfl_torch.dictionaries.steps import Let as Let
from kgfl_torch.dictionaries.steps import Steps
from kgfl_torch.dictionaries.tracing import traced
from kgfl_torch.errors import KGFLError

MAX_TERMS = 5000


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

    One of your own needs only `features`. There, `self.standardised(x)` is centred and scaled to the data.

    >>> class Waves(Dictionary):
    ...     def features(self, x):
    ...         return self.standardised(x).sin()
    >>> Waves()(torch.zeros(2))
    tensor([0., 0.])
    """

    names: tuple[str, ...] = ()
    tamed = False  # whether a model holds its terms' values beyond the data
    space: Space
    centre: Tensor
    scale: Tensor

    def build(self) -> Sequence[str]:
        """Set up for `self.space`, and return the features' names."""
        return self._numbered(self.features)

    @abstractmethod
    def features(self, x: Tensor) -> Tensor:
        """The features (..., terms) of states (..., n)."""

    def symbolic(self, x: Sequence[sympy.Expr], let: Let) -> list[sympy.Expr]:
        """The same features as SymPy expressions, for equations and export."""
        return self.steps().on_symbols(x, let)

    def steps(self) -> Steps:
        draws = torch.randn(32, len(self.centre), generator=torch.Generator().manual_seed(0))
        return traced(self.features, self.centre + 2 * self.scale * draws.to(self.centre), self.label)

    @property
    def label(self) -> str:
        return type(self).__name__

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments, for the model file. It needs them only of the package's own kinds."""
        return {}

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
        self.names = tuple(self.double().build())
        check_size(len(self.names))
        self.double()  # with the layers that `build` made
        if not type(self).__module__.startswith(f"{__package__}."):
            self._check_shapes()
        return self

    def _check_shapes(self) -> None:
        """A model asks for one state, for a batch and for a grid. x[:, 0] would suit only one of them."""
        for batch in [(), (2,), (2, 3)]:
            x, expected = self.centre.expand(*batch, -1), (*batch, len(self.names))
            try:
                found: object = tuple(self.features(x).shape)
            except (RuntimeError, IndexError, TypeError, AttributeError) as error:
                found = repr(error)
            if found != expected:
                raise KGFLError(
                    f"For states of shape {tuple(x.shape)}, {self.label}.features must give {expected}, but "
                    f"gave {found}. Index the states as x[..., k], and stack the features on the last axis."
                )

    def _numbered(self, function: Callable[[Tensor], Tensor]) -> list[str]:
        """A name for each of the function's values."""
        probe = torch.stack([self.centre, self.centre + self.scale])
        expected = f"A dictionary must map float64 states (batch, {len(self.centre)}) to (batch, terms)"
        try:
            output = function(probe)
        except (RuntimeError, IndexError, TypeError) as error:
            raise KGFLError(f"{expected}, but {self.label} failed: {error}") from error
        if not isinstance(output, Tensor) or output.ndim != 2 or len(output) != len(probe):
            raise KGFLError(f"{expected}, but {self.label} gave {getattr(output, 'shape', type(output))}.")
        return [f"{self.label}{k + 1}" for k in range(output.shape[1])]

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
