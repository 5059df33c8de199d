"""Lie derivatives by forward-mode autograd, and the paper's D(x)."""

from collections.abc import Callable

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def lie_derivative(function: Map, field: Map, order: int = 1) -> Map:
    """L_field^order function, for maps that act on each state of a batch (..., n) alone."""
    if order == 0:
        return function
    inner = lie_derivative(function, field, order - 1)
    return lambda x: torch.func.jvp(inner, (x.contiguous(),), (field(x).contiguous(),))[1]


def derivative_rows(function: Map, field: Map, depth: int) -> Map:
    """D(x): phi, L_f phi, ..., L_f^(depth - 1) phi, as (..., depth, terms)."""
    if depth == 1:
        return lambda x: function(x).unsqueeze(-2)
    inner = derivative_rows(function, field, depth - 1)

    def rows(x: Tensor) -> Tensor:
        values, rates = torch.func.jvp(inner, (x.contiguous(),), (field(x).contiguous(),))[:2]
        return torch.cat([values, rates[..., -1:, :]], dim=-2)

    return rows


def jacobian(function: Map, x: Tensor) -> Tensor:
    """d function / dx at each state, (..., outputs, n), for a function with values (..., outputs)."""
    # The graph is kept if anything that the values depend on wants a gradient, be it x or a coefficient.
    keep = torch.is_grad_enabled() and (x.requires_grad or function(x).requires_grad)
    with torch.inference_mode(False), torch.enable_grad():
        point = x if keep and x.requires_grad else x.detach().clone().requires_grad_()
        values = function(point).movedim(-1, 0)
        rows = [torch.autograd.grad(v.sum(), point, retain_graph=True, create_graph=keep)[0] for v in values]
    return torch.stack(rows, dim=-2)
