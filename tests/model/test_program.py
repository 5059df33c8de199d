import numpy as np
import pytest
import sympy
import torch

from kgfl_torch.dictionaries.base import Space
from kgfl_torch.dictionaries.functions import Functions
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.dictionaries.mlp import MLP
from kgfl_torch.dictionaries.sum import Sum
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.features import Features
from kgfl_torch.model.lie import lie_derivative
from kgfl_torch.model.program import Program
from kgfl_torch.model.transform import Fields, LieForm, RowForm

SPACE = Space(("a", "b", "c"), (0.3, -1.0, 2.0), (0.7, 2.0, 1.5), (2 * np.pi, 0.0, 0.0))
FORMULAS = ["sin(a)*cos(b)", "tan(a/4)", "atan(b)", "sinh(b/3)", "cosh(a)/(1 + c^2)", "sign(b)", "abs(c)^1.5"]
FORMULAS += ["log(1 + b^2)", "sqrt(2 + c^2)^-3", "-sin(4)*exp(-a)", "2^tanh(c)", "b^5/100"]
DICTIONARIES = {
    "hermite": lambda: Hermite(4, total_degree=True),
    "functions": lambda: Functions(FORMULAS),
    "mlp": lambda: MLP([5, 4]),
}


def random_transform(dictionary, lie, degrees):
    torch.manual_seed(0)
    features = Features(Sum([Hermite(1, total_degree=True), dictionary()]).bind(SPACE))
    features.freeze()
    centre = torch.linspace(1, 2, len(degrees), dtype=torch.float64)
    transform = (
        LieForm(features, degrees, Fields(features, centre)) if lie else RowForm(features, degrees, centre)
    )
    for name, parameter in transform.named_parameters():
        if not name.startswith("features"):
            parameter.normal_().mul_(torch.rand(parameter.shape) < 0.6)
    return transform


@pytest.mark.parametrize("dictionary", DICTIONARIES)
@pytest.mark.parametrize(("lie", "degrees"), [(False, (2, 1)), (True, (2, 1)), (True, (3,))])
def test_program_matches_torch_and_autograd(dictionary, lie, degrees):
    transform, program = random_transform(DICTIONARIES[dictionary], lie, degrees), Program()
    x = program.inputs(3)
    z, zeta, eta = transform.symbolic(x, program)
    function = program.function([x], [z, zeta, eta, program.jacobian(z, x)])
    states = 3 * torch.randn(20, 3, dtype=torch.float64)
    slopes = [lie_derivative(transform.z, axis.expand_as)(states) for axis in torch.eye(3).double()]
    found = zip(*map(function, states.tolist()), strict=True)
    for actual, expected in zip(found, [*transform(states), torch.stack(slopes, -1)], strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-10)


def test_repeated_derivatives_match_sympy():
    program = Program()
    a, b = program.inputs(2)
    field, exact = sympy.Matrix([b, -sympy.sin(a) * b**2]), a * sympy.exp(b)
    rate, value = program.along([a, b], field), program.let(exact)
    for _ in range(5):
        value, exact = rate(value), sympy.Matrix([exact]).jacobian([a, b]).dot(field)
    expected = float(exact.subs({a: 0.4, b: -0.9}))
    assert program.function([[a, b]], [value])([0.4, -0.9]) == pytest.approx([expected], rel=1e-12)


def test_constants_keep_every_digit():
    program = Program()
    x = program.inputs(1)
    assert program.function([x], [program.let((0.1 + 0.2) * x[0])])([1.0]) == [0.1 + 0.2]


def test_a_sum_of_thousands_of_terms_compiles():
    program = Program()
    x = program.inputs(4000)
    assert program.function([x], [program.dot([2] * 4000, x)])([1.0] * 4000) == [8000.0]


class Gamma(torch.nn.Module):
    def forward(self, x):
        return (1 + x**2).lgamma()


def test_a_module_of_rare_functions_has_no_formula():
    program = Program()
    with pytest.raises(KGFLError, match="no formula"):
        random_transform(Gamma, False, (3,)).symbolic(program.inputs(3), program)
