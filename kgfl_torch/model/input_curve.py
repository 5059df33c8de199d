"""How an input acts if it does not enter linearly: the plant is x' = f(x) + g(x) curve(u)."""

from collections.abc import Sequence

from sympy import Expr
from torch import Tensor, nn

from kgfl_torch.model.program import Program

STRAIGHT = 1e-9  # a change of slope that is only rounding


class InputCurve(nn.Module):
    """For each input, a rising broken line through `nodes` and `values`, (m, points): (..., m) -> (..., m).

    It is scaled so that its best straight line over the data is u itself, and it has slope 1 beyond its ends.
    """

    nodes: Tensor
    values: Tensor

    def __init__(self, nodes: Tensor, values: Tensor) -> None:
        super().__init__()
        self.register_buffer("nodes", nodes)
        self.register_buffer("values", values)

    def __getitem__(self, inputs: slice) -> "InputCurve":
        return InputCurve(self.nodes[inputs], self.values[inputs])

    def inverse(self) -> "InputCurve":
        return InputCurve(self.values, self.nodes)

    def forward(self, u: Tensor) -> Tensor:
        slopes = self.values.diff() / self.nodes.diff()
        spans = u[..., None].clamp(self.nodes[:, :-1], self.nodes[:, 1:]) - self.nodes[:, :-1]
        return u + (self.values - self.nodes)[:, 0] + (spans * (slopes - 1)).sum(-1)

    def symbolic(self, u: Sequence[Expr], program: Program) -> list[Expr]:
        curves = []
        for value, nodes, values in zip(u, self.nodes, self.values, strict=True):
            slopes = values.diff() / nodes.diff()
            corners = [0, *(1 + (slopes.diff().abs() > STRAIGHT).nonzero()[:, 0]).tolist(), len(slopes)]
            starts, stops = nodes[corners[:-1]].tolist(), nodes[corners[1:]].tolist()
            spans = [program.let(program.clamp(value, a, b) - a) for a, b in zip(starts, stops, strict=True)]
            excess = [slope * (abs(slope) > STRAIGHT) for slope in (slopes[corners[:-1]] - 1).tolist()]
            curves.append(program.dot([1, float(values[0] - nodes[0]), *excess], [value, 1, *spans]))
        return curves
