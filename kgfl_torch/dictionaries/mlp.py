"""A learnable feature map."""

from collections.abc import Sequence
from itertools import pairwise
from numbers import Integral
from typing import Any

import sympy
import torch
from torch import Tensor, nn

from kgfl_torch.dictionaries.base import Dictionary, Let, check_size
from kgfl_torch.errors import KGFLError, check_choice

# All smooth, because D(x) differentiates the features again and again.
ACTIVATIONS = {"tanh": (torch.tanh, sympy.tanh), "sin": (torch.sin, sympy.sin)}
MAX_LAYERS = 64
MAX_WEIGHTS = 5_000_000  # training keeps several copies, and an exported law spells out each one


class MLP(Dictionary):
    """The last hidden layer of a perceptron on the standardised states: (..., n) -> (..., hidden[-1]).

    `fit` sets 1 and x beside these features, and draws the first weights from its `seed`.
    """

    def __init__(self, hidden: Sequence[int] = (32, 32), activation: str = "tanh") -> None:
        super().__init__()
        widths = list(hidden) if isinstance(hidden, Sequence) else []
        if not widths or not all(isinstance(width, Integral) and width > 0 for width in widths):
            raise KGFLError(f"hidden must list positive layer widths, such as [32, 32], not {hidden!r}.")
        check_size(max(widths))
        weights = sum(int(a) * int(b) for a, b in pairwise(widths))
        if len(widths) > MAX_LAYERS or weights > MAX_WEIGHTS:
            raise KGFLError(
                f"The MLP has {len(widths):,} layers with {weights:,} weights, and the limits are "
                f"{MAX_LAYERS} and {MAX_WEIGHTS:,}. Use fewer or narrower layers, such as [64, 64]."
            )
        check_choice("activation", activation, ACTIVATIONS)
        self.hidden, self.activation = [int(width) for width in widths], activation

    def build(self) -> list[str]:
        shapes = pairwise([len(self.centre), *self.hidden])
        self.layers = nn.Sequential(*(nn.Linear(*shape, dtype=torch.float64) for shape in shapes))
        return [f"mlp{k + 1}" for k in range(self.hidden[-1])]

    def features(self, x: Tensor) -> Tensor:
        activate, _ = ACTIVATIONS[self.activation]
        values = self.standardised(x)
        for layer in self.layers:
            values = activate(layer(values))
        return values

    def symbolic(self, x: Sequence[sympy.Expr], let: Let) -> list[sympy.Expr]:
        _, activate = ACTIVATIONS[self.activation]
        values = self.standardised_symbols(x, let)
        for layer in self.layers:
            weights, biases = (parameter.tolist() for parameter in layer.parameters())
            sums = [
                sympy.Add(bias, *(weight * value for weight, value in zip(row, values, strict=True)))
                for row, bias in zip(weights, biases, strict=True)
            ]
            values = [let(activate(let(total), evaluate=False)) for total in sums]
        return values

    def arguments(self) -> dict[str, Any]:
        return {"hidden": self.hidden, "activation": self.activation}
