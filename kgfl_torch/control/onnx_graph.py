"""The stateless law as an ONNX graph: x (batch, n) and any d -> u (batch, m) and status (batch, 1)."""

import json
import math
from functools import reduce
from typing import Any

import numpy as np
from sympy import Expr

from kgfl_torch.control.law import Law
from kgfl_torch.control.programs import Formulas
from kgfl_torch.errors import KGFLError, require

OPSET, IR_VERSION = 17, 8  # old enough for the runtimes on embedded boards


class Graph:
    """ONNX nodes for SymPy expressions. Each value is a column, (batch, 1), or a constant, (1, 1)."""

    def __init__(self, dtype: type) -> None:
        self.onnx, self.dtype = require("onnx", extra="onnx"), dtype
        self.real = self.onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        self.nodes: dict[tuple, Any] = {}
        self.constants: dict[tuple, Any] = {}
        self.values: dict[Expr, str] = {}

    def node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        key = (operator, inputs, *attributes.items())
        if key not in self.nodes:
            self.nodes[key] = self.onnx.helper.make_node(
                operator, inputs, [f"n{len(self.nodes)}"], **attributes
            )
        return self.nodes[key].output[0]

    def constant(self, value: Any, dtype: type | None = None) -> str:
        array: np.ndarray = np.array(value, dtype) if dtype else np.array(value, self.dtype).reshape(-1, 1)
        key = (array.dtype, array.tobytes())
        if key not in self.constants:
            self.constants[key] = self.onnx.numpy_helper.from_array(array, f"c{len(self.constants)}")
        return self.constants[key].name

    def value(self, expr: Expr) -> str:
        if expr in self.values:
            return self.values[expr]
        if expr.is_number:
            return self.constant(float(expr))
        if expr.is_Add:
            # A weighted sum is one product with a vector, so a layer of a network shares one Concat.
            offset, terms = expr.as_independent(*expr.free_symbols, as_Add=True)
            pairs = sorted((self.value(term), float(w)) for term, w in terms.as_coefficients_dict().items())
            columns, weights = zip(*pairs, strict=True)
            matrix = self.node("Concat", *columns, axis=1)
            total = self.node("MatMul", matrix, self.constant(weights))
            return self.node("Add", total, self.value(offset)) if offset else total
        arguments = [self.value(part) for part in expr.args]
        if expr.is_Mul:
            return reduce(lambda a, b: self.node("Mul", a, b), arguments)
        return self.function(type(expr).__name__.capitalize(), *arguments)

    def function(self, name: str, a: str, *others: str) -> str:
        """ONNX Runtime lacks several functions in double precision, so they are built from those it has."""
        node, constant = self.node, self.constant
        match name:
            case "Where":
                return node("Where", node("Less", a, others[0]), *others[1:])
            case "Cos":
                return node("Sin", node("Add", a, constant(math.pi / 2)))
            case "Tan":
                return node("Div", node("Sin", a), self.function("Cos", a))
            case "Cosh":
                return node("Mul", node("Add", node("Exp", a), node("Exp", node("Neg", a))), constant(0.5))
            case "Sinh":
                return node("Mul", node("Tanh", a), self.function("Cosh", a))
            case "Erf":  # in single precision only
                return node(
                    "Cast", node("Erf", node("Cast", a, to=self.onnx.TensorProto.FLOAT)), to=self.real
                )
            case "Atan":  # in single precision, plus the tangent of what that misses
                rough = node(
                    "Cast", node("Atan", node("Cast", a, to=self.onnx.TensorProto.FLOAT)), to=self.real
                )
                sin, cos = node("Sin", rough), self.function("Cos", rough)
                miss = node(
                    "Div", node("Sub", node("Mul", a, cos), sin), node("Add", cos, node("Mul", a, sin))
                )
                return node("Add", rough, miss)
        return node(name, a, *others)


def translate(law: Law, precision: str, mark: str) -> bytes:
    if law.memory_size:
        otherwise = "" if law.integrators else ", or build it from poles or Q, without integral and observer"
        raise KGFLError(
            f"ONNX holds the stateless law, but this controller has a memory. Export it as C{otherwise}."
        )
    graph, step = Graph(np.float64 if precision == "double" else np.float32), law.step(Formulas)
    given = {"x": step.measured} | ({"d": step.d} if step.d else {})
    for name, symbols in given.items():
        for k, symbol in enumerate(symbols):
            graph.values[symbol] = graph.node("Gather", name, graph.constant([k], np.int64), axis=1)
    rows = graph.node("Shape", graph.values[step.measured[0]])
    for symbol, value in zip(step.reference, law.outer_loop.setpoint, strict=True):
        graph.values[symbol] = graph.node("Expand", graph.constant(value), rows)
    for symbol, expr in step.program.steps([step.u, step.status]):
        graph.values[symbol] = graph.value(expr)

    helper, integer = graph.onnx.helper, graph.onnx.TensorProto.INT32
    u = helper.make_node("Concat", list(map(graph.value, step.u)), ["u"], axis=1)
    status = helper.make_node("Cast", [graph.value(step.status)], ["status"], to=integer)
    widths = {name: len(symbols) for name, symbols in given.items()} | {"u": len(step.u), "status": 1}
    ports = [
        helper.make_tensor_value_info(name, integer if name == "status" else graph.real, ["batch", width])
        for name, width in widths.items()
    ]
    nodes, constants = [*graph.nodes.values(), u, status], list(graph.constants.values())
    model = helper.make_model(
        helper.make_graph(nodes, "controller", ports[:-2], ports[-2:], constants),
        producer_name=mark,
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
    )
    names = {"x": law.estimator.names, "d": law.disturbance_names, "u": law.model.input_names}
    helper.set_model_props(model, {port: json.dumps(listed) for port, listed in names.items() if listed})
    return model.SerializeToString()
