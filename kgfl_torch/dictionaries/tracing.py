"""Follows one state through a user's torch code, and writes down the arithmetic."""

import warnings
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.fx.node import map_aggregate, map_arg

from kgfl_torch.dictionaries.formula import FUNCTIONS
from kgfl_torch.dictionaries.steps import Operand, Steps
from kgfl_torch.errors import KGFLError

MOST_OPERANDS = 200_000  # an exported law spells out each one
# These only move entries about, so they can be run on the entries' places.
MOVES = {
    *("alias", "cat", "clone", "detach", "diagonal", "expand", "flip", "gather", "index", "index_select"),
    *("permute", "repeat", "select", "select_scatter", "slice", "slice_scatter", "split_with_sizes"),
    *("squeeze", "unsqueeze", "view", "copy"),
}
# Torch can write these in simpler operations, beside those that it always does.
LAYERS = ("elu", "gelu", "hardtanh", "leaky_relu", "linalg_vector_norm", "_softmax", "_log_softmax")


def traced(function: Callable[[Tensor], Tensor], x: Tensor, label: str) -> Steps:
    """The steps of a map from (batch, n) to (batch, terms). They are checked against it at the states x."""
    refusal = (
        f"{label} has no formula to export or to store: {{}}. Build it from ordinary layers and arithmetic."
    )
    try:
        with torch.inference_mode(False), torch.no_grad(), warnings.catch_warnings(action="ignore"):
            steps = Tracer(x.shape[1]).follow(graph_of(function, x[:1].clone()))
            ours, theirs = steps.on_tensors(x), function(x.clone())
    except Exception as error:  # the user's own code may raise anything under a tracer
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise KGFLError(
            refusal.format("it branches on the state" if "_local_scalar" in cause else cause)
        ) from error
    if ours.shape != theirs.shape or not torch.allclose(ours, theirs, rtol=1e-9, atol=1e-11, equal_nan=True):
        raise KGFLError(refusal.format("it computes something outside torch, or in single precision"))
    return steps


def graph_of(function: Callable[[Tensor], Tensor], x: Tensor) -> torch.fx.GraphModule:
    """In torch's core operations, none of them in place."""
    from torch._decomp import core_aten_decompositions, get_decompositions  # a second to import
    from torch.fx.experimental.proxy_tensor import make_fx

    table = {**core_aten_decompositions(), **get_decompositions([getattr(torch.ops.aten, n) for n in LAYERS])}
    simple = make_fx(lambda x: function(x), decomposition_table=table)(x.clone())
    return make_fx(torch.func.functionalize(simple), decomposition_table=table)(x)


class Places:
    """A tensor that depends on the state, as the place of each entry in the tracer's list of operands."""

    def __init__(self, places: Tensor) -> None:
        self.places = places


class Tracer:
    def __init__(self, states: int) -> None:
        self.states = states
        self.operands: list[Operand] = list(range(states))
        self.steps: list[list[Any]] = []
        self.size = 0

    def follow(self, graph: torch.fx.GraphModule) -> Steps:
        values: dict[torch.fx.Node, Any] = {}
        for node in graph.graph.nodes:
            arguments, keywords = map_arg((node.args, node.kwargs), values.__getitem__)
            if node.op == "placeholder":
                values[node] = Places(torch.arange(self.states, dtype=torch.float64)[None])
            elif node.op == "get_attr":
                values[node] = reduce(getattr, node.target.split("."), graph)
            elif node.op == "call_function":
                values[node] = self.call(node.target, arguments, keywords)
        return Steps(self.steps, self.entries(self.places(arguments[0])))

    def call(self, operation: Any, arguments: Any, keywords: Any) -> Any:
        leaves: list[Any] = []
        map_aggregate(arguments, leaves.append)
        name = operation.__name__.partition(".")[0].removesuffix("_copy")
        if name == "getitem" or not any(isinstance(leaf, Places) for leaf in leaves):
            return operation(*arguments, **keywords)
        if name in ("_to", "copy_"):  # a cast that loses digits fails the final check
            return arguments[0]
        if name in MOVES:
            moved = operation(*map_aggregate(arguments, self.places_of_reals), **keywords)
            return Places(moved) if isinstance(moved, Tensor) else list(map(Places, moved))
        if name.endswith("_like"):
            return operation(arguments[0].places, *arguments[1:], **keywords)
        if not (rule := getattr(self, f"on_{name.strip('_')}", None) or self.pointwise(name)):
            raise KGFLError(f"it uses {name}")
        return rule(*arguments, **keywords)

    def places(self, value: Any) -> Tensor:
        if isinstance(value, Places):
            return value.places
        constants = torch.as_tensor(value, dtype=torch.float64)
        return self.listed(constants.flatten().tolist()).reshape(constants.shape)

    def places_of_reals(self, value: Any) -> Any:
        """Indices and sizes stay as they are."""
        real = isinstance(value, Places) or (isinstance(value, Tensor) and value.is_floating_point())
        return self.places(value) if real else value

    def listed(self, operands: list[Operand]) -> Tensor:
        self.operands += operands
        return torch.arange(len(self.operands) - len(operands), len(self.operands), dtype=torch.float64)

    def entries(self, places: Tensor) -> list[Operand]:
        return [self.operands[int(place)] for place in places.flatten().tolist()]

    def step(self, name: str, *values: Any) -> Places:
        """One step for each entry of the values, which broadcast."""
        return self.along(name, torch.stack(torch.broadcast_tensors(*map(self.places, values)), dim=-1))

    def along(self, name: str, places: Tensor) -> Places:
        """One step for each row of operands along the last axis."""
        self.size += places.numel()
        if self.size > MOST_OPERANDS:
            raise KGFLError(f"it takes more than {MOST_OPERANDS // 2:,} operations")
        first = self.states + len(self.steps)
        self.steps += [[name, *self.entries(row)] for row in places.reshape(-1, places.shape[-1])]
        return Places(
            self.listed(list(range(first, self.states + len(self.steps)))).reshape(places.shape[:-1])
        )

    def pointwise(self, name: str) -> Callable[..., Places] | None:
        step = self.step
        rules: dict[str, Callable[..., Places]] = {
            "add": lambda a, b, alpha=1: step("dot", 1, a, alpha, b),
            "sub": lambda a, b, alpha=1: step("dot", 1, a, -alpha, b),
            "mul": lambda a, b: step("dot", a, b),
            "div": lambda a, b: step("dot", a, step("pow", b, -1) if isinstance(b, Places) else 1 / b),
            "neg": lambda a: step("dot", -1, a),
            "pow": lambda a, b: step("pow", a, b),
            "reciprocal": lambda a: step("pow", a, -1),
            "rsqrt": lambda a: step("pow", a, -0.5),
            "sigmoid": lambda a: step("dot", 0.5, 1, 0.5, step("tanh", step("dot", 0.5, a))),
            "log1p": lambda a: step("log", step("dot", 1, 1, 1, a)),
            "expm1": lambda a: step("dot", -1, 1, 1, step("exp", a)),
            "relu": lambda a: step("where", 0, a, a, 0),
            "maximum": lambda a, b: step("where", a, b, b, a),
            "minimum": lambda a, b: step("where", b, a, b, a),
            "lt": lambda a, b: step("where", a, b, 1, 0),
            "gt": lambda a, b: step("where", b, a, 1, 0),
            "le": lambda a, b: step("where", b, a, 0, 1),
            "ge": lambda a, b: step("where", a, b, 0, 1),
            "where": lambda condition, a, b: step("where", 0, condition, a, b),
        }
        return (lambda a: step(name, a)) if name in (*FUNCTIONS, "erf") else rules.get(name)

    # The other rules take the arguments of torch's operation of that name.

    def on_clamp(self, a: Places, min: Any = None, max: Any = None) -> Places:
        a = a if min is None else self.step("where", a, min, min, a)
        return a if max is None else self.step("where", max, a, max, a)

    def on_mm(self, a: Any, b: Any) -> Places:
        pairs = torch.broadcast_tensors(self.places(a).unsqueeze(-2), self.places(b).mT.unsqueeze(-3))
        return self.along("dot", torch.stack(pairs, dim=-1).flatten(-2))

    on_bmm = on_mm

    def on_addmm(self, bias: Any, a: Any, b: Any, beta: float = 1, alpha: float = 1) -> Places:
        return self.step("dot", beta, bias, alpha, self.on_mm(a, b))

    def on_sum(self, a: Places, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Places:
        axes = [axis % a.places.ndim for axis in dim or range(a.places.ndim)]
        terms = a.places.movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes))
        total = self.along("dot", torch.stack([self.places(1).expand_as(terms), terms], dim=-1).flatten(-2))
        return Places(total.places.reshape(a.places.sum(axes, keepdim).shape))

    def on_mean(self, a: Places, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Places:
        total = self.on_sum(a, dim, keepdim)
        return self.step("dot", total.places.numel() / a.places.numel(), total)

    def on_prod(self, a: Places, dim: int, keepdim: bool = False) -> Places:
        return self.folded(a, dim, keepdim, lambda p, q: self.step("dot", p, q))

    def on_amax(self, a: Places, dim: list[int], keepdim: bool = False) -> Places:
        (axis,) = dim
        return self.folded(a, axis, keepdim, lambda p, q: self.step("where", p, q, q, p))

    def on_cdist_forward(self, a: Any, b: Any, p: float, mode: Any) -> Places:
        gaps = self.step(
            "dot", 1, Places(self.places(a).unsqueeze(-2)), -1, Places(self.places(b).unsqueeze(-3))
        )
        return self.step("pow", self.on_sum(self.step("pow", self.step("abs", gaps), p), [-1]), 1 / p)

    def on_native_layer_norm(self, a: Places, shape: list[int], weight: Any, bias: Any, eps: float) -> Any:
        axes = list(range(-len(shape), 0))
        centred = self.step("dot", 1, a, -1, self.on_mean(a, axes, True))
        variance = self.on_mean(self.step("dot", centred, centred, eps, 1), axes, True)
        return (
            self.affine(self.step("dot", centred, self.step("pow", variance, -0.5)), weight, bias),
            None,
            None,
        )

    def on_native_batch_norm(
        self, a: Places, weight: Any, bias: Any, mean: Tensor, var: Tensor, *rest: Any
    ) -> Any:
        scale = (var + rest[-1]).rsqrt()
        return self.affine(self.affine(a, scale, -mean * scale), weight, bias), None, None

    on_native_batch_norm_legit = on_native_batch_norm_legit_no_training = on_native_batch_norm

    def affine(self, a: Places, weight: Any, bias: Any) -> Places:
        return self.step("dot", 1 if weight is None else weight, a, 1, 0 if bias is None else bias)

    def folded(
        self, a: Places, dim: int, keepdim: bool, combine: Callable[[Places, Places], Places]
    ) -> Places:
        places = reduce(combine, map(Places, a.places.unbind(dim))).places
        return Places(places.unsqueeze(dim) if keepdim else places)
