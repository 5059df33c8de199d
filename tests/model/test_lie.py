import numpy as np
import pytest
import sympy
import torch

import kgfl_torch as kgfl
from kgfl_torch.model.brunovsky import brunovsky
from kgfl_torch.model.lie import derivative_rows

a, b = sympy.symbols("a b")


def drift(x):
    return torch.stack([x[..., 1], -x[..., 0].sin() + 0.5 * (1 - x[..., 0] ** 2) * x[..., 1]], dim=-1)


def hermite():
    terms = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (2, 1), (1, 2), (2, 2)]
    return kgfl.Hermite(2), [sympy.hermite_prob(i, a) * sympy.hermite_prob(j, b) for i, j in terms]


def mlp():
    torch.manual_seed(0)
    network = kgfl.MLP([2, 2])
    network(torch.zeros(2))
    values = sympy.Matrix([a, b])
    for layer in network.layers:
        values = (sympy.Matrix(layer.weight.tolist()) * values + sympy.Matrix(layer.bias.tolist())).applyfunc(
            sympy.tanh
        )
    return network, list(values)


@pytest.mark.parametrize("build", [hermite, mlp])
def test_rows_of_D_are_sympys_lie_derivatives(build):
    dictionary, formulas = build()
    rows = [formulas]
    for _ in range(3):
        rows.append([f.diff(a) * b + f.diff(b) * (-sympy.sin(a) + (1 - a**2) * b / 2) for f in rows[-1]])
    exact = sympy.lambdify([a, b], rows, cse=True)
    x = torch.tensor(np.random.default_rng(0).normal(size=(5, 2)))
    D = derivative_rows(dictionary, drift, 4)(x).detach()
    np.testing.assert_allclose(D, [exact(*point) for point in x.tolist()], rtol=1e-11, atol=1e-12)


def test_block_brunovsky_form():
    A, B = brunovsky([2, 1])
    assert A.tolist() == [[0, 1, 0], [0, 0, 0], [0, 0, 0]]
    assert B.tolist() == [[0, 0], [1, 0], [0, 1]]
