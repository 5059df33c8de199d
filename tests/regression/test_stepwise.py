import numpy as np
import pytest

from kgfl_torch.regression.least_squares import least_squares
from kgfl_torch.regression.neighbours import Neighbourhood
from kgfl_torch.regression.stepwise import Search


def search(table):
    columns = table.shape[1] - 1
    return Search(
        table, np.array_split(table, 4), np.ones(columns), np.full(columns, 0.04), 0.0, 0.0, 50
    ).best()


@pytest.mark.parametrize("seed", range(10))
def test_the_true_support_is_found_among_correlated_columns(seed):
    generator = np.random.default_rng(seed)
    columns = (generator.normal(size=(400, 40)) + 2 * generator.normal(size=(400, 1))) * np.logspace(
        -4, 4, 40
    )
    support = generator.choice(40, 4, replace=False)
    target = (columns[:, support] / columns[:, support].std(0)) @ [1, -1, 0.5, -0.3]
    assert sorted(search(np.c_[columns, target + 0.02 * generator.normal(size=400)]).support) == sorted(
        support
    )


def test_noise_selects_nothing():
    assert search(np.random.default_rng(0).normal(size=(400, 21))).support == []


def test_least_squares_is_numpys():
    table = np.random.default_rng(0).normal(size=(30, 6))
    expected, (squares,), *_ = np.linalg.lstsq(table[:, [3, 1]], table[:, -1])
    fit = least_squares(table, [3, 1])
    np.testing.assert_allclose(fit.coefficients, [0, expected[1], 0, expected[0], 0])
    assert fit.error == pytest.approx(squares**0.5)


def test_of_terms_that_all_pay_those_that_cancel_are_dropped():
    generator = np.random.default_rng(0)
    first, difference, other, noise = generator.normal(size=(4, 400))
    table = np.c_[other, first, first + 1e-3 * difference, other + difference + 0.01 * noise]
    around = Neighbourhood(np.array_split(table, 4), np.full(3, 0.01), np.array([False, True, True]))
    assert around.better_than([0]) == []
    assert len(around.untangled([0, 1, 2])) == 2
