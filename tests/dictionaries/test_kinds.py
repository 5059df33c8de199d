import math

import numpy as np
import pytest
import torch
from scipy.special import eval_hermitenorm

import kgfl_torch as kgfl
from kgfl_torch.dictionaries.base import Space


def test_hermite_is_the_kronecker_product_of_scipys_polynomials():
    a, b = 0.7, -1.9
    expected = np.kron(eval_hermitenorm(range(5), a), eval_hermitenorm(range(5), b))
    features = kgfl.Hermite(4)(torch.tensor([a, b], dtype=torch.float64))
    np.testing.assert_allclose(np.sort(features), np.sort(expected))


def test_hermite_is_orthogonal_under_the_gaussian():
    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    values = kgfl.Hermite(6)(torch.tensor(nodes[:, None])).numpy()
    gram = values.T @ (weights[:, None] * values) / weights.sum()
    np.testing.assert_allclose(gram, np.diag([math.factorial(k) for k in range(7)]), atol=1e-9)


@pytest.mark.parametrize(("total_degree", "terms"), [(False, 4096), (True, 84)])
def test_number_of_terms_for_six_states(total_degree, terms):
    assert kgfl.Hermite(3, total_degree)(torch.zeros(6)).shape == (terms,)


def test_too_many_terms_are_refused_before_they_are_listed():
    with pytest.raises(kgfl.KGFLError, match=r"limit is 5,000.*total_degree"):
        kgfl.Hermite(9)(torch.zeros(30))


def test_a_sum_counts_a_shared_term_once():
    total = (kgfl.Hermite(1) + kgfl.Hermite(2, total_degree=True)).bind(Space.standard(2))
    assert total.names == ("1", "x1", "x2", "He1(x1)*He1(x2)", "He2(x1)", "He2(x2)")


def test_formulas_know_odd_names_positions_and_primes():
    space = Space(("T (°C)", "y", "y_dot"), (0.0,) * 3, (1.0,) * 3, (0.0,) * 3)
    functions = kgfl.Functions(["`T (°C)`^2", "sign(y')", "1e1*x2", "-2^2*y"]).bind(space)
    assert functions(torch.tensor([3.0, 0.5, -4.0])).tolist() == [9, -1, 5, -2]


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "x1.real",
        "x1[0]",
        "lambda: 1",
        "sin(x1, x2)",
        "foo(x1)",
        "x1 +",
        "",
        "(" * 300,
    ],
)
def test_text_that_is_no_formula_is_refused(text):
    with pytest.raises(kgfl.KGFLError, match="Cannot read the function"):
        kgfl.Functions([text])


def test_a_formula_is_never_run(tmp_path):
    with pytest.raises(kgfl.KGFLError):
        kgfl.Functions([f"open({str(tmp_path / 'made')!r}, 'w')"])
    assert not list(tmp_path.iterdir())


def test_an_unknown_state_lists_the_known_ones():
    with pytest.raises(kgfl.KGFLError, match=r"'speed'.*x1, x2"):
        kgfl.Functions(["sin(speed)"])(torch.zeros(2))


@pytest.mark.parametrize(
    "build",
    [
        lambda: kgfl.Hermite(-1),
        lambda: kgfl.Hermite(2.5),
        lambda: kgfl.MLP([]),
        lambda: kgfl.MLP([10**6]),
        lambda: kgfl.MLP(activation="relu"),
        lambda: kgfl.Functions("sin(x1)"),
        lambda: kgfl.Hermite(1) + "sin(x1)",
    ],
)
def test_bad_arguments(build):
    with pytest.raises(kgfl.KGFLError):
        build()
