import numpy as np
import pytest
from scipy.signal import cont2discrete

from kgfl_torch.control.design import Chains, observer_gain
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.brunovsky import brunovsky


def sampled(degrees, dt):
    A, B = brunovsky(degrees)
    return cont2discrete((A, B, A, B), dt)[:2]


@pytest.mark.parametrize("seed", range(12))
def test_random_poles_are_placed(seed):
    rng = np.random.default_rng(seed)
    chains = Chains(tuple(rng.integers(1, 5, 2).tolist()), bool(seed % 2), [None, 0.1, 1e-3][seed % 3])
    poles = [-rng.uniform(0.5, 5, r + chains.integral).astype(complex) for r in chains.degrees]
    for chain in poles:
        chain[:2] = chain[0] + np.array([1j, -1j]) if len(chain) > 1 else chain
    A, B = chains.system()
    found = np.linalg.eigvals(A - B @ chains.place(poles)).astype(complex)
    found = np.log(found) / chains.dt if chains.dt else found
    np.testing.assert_allclose(np.poly(found), np.poly(np.concatenate(poles)), rtol=1e-6, atol=1e-6)


def test_the_sampled_system_is_scipys():
    for actual, expected in zip(Chains((3, 1), dt=0.2).system(), sampled((3, 1), 0.2), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-14)


@pytest.mark.parametrize("dt", [None, 1e-7])
def test_repeated_poles_give_binomial_gains(dt):
    np.testing.assert_allclose(Chains((6,), dt=dt).place([-1] * 6), [[1, 6, 15, 20, 15, 6]], rtol=1e-5)


def test_lqr_of_the_double_integrator_is_the_textbooks():
    np.testing.assert_allclose(Chains((2,)).lqr(None, 1), [[1, 3**0.5]])
    np.testing.assert_allclose(Chains((2,)).lqr([16, 0], 1), [[4, 8**0.5]])
    np.testing.assert_allclose(Chains((2,), dt=1e-4).lqr([16, 0], 1), [[4, 8**0.5]], rtol=1e-3)


def test_the_observers_error_has_its_poles_at_the_bandwidth():
    error = (np.eye(3) - observer_gain((3,), 0.01, 20) @ np.eye(3)[:1]) @ sampled((3,), 0.01)[0]
    np.testing.assert_allclose(np.poly(error), np.poly([np.exp(-0.2)] * 3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "neither"),
        ({"poles": [-1, -2], "Q": 1}, "both"),
        ({"poles": [1, -1]}, "unstable"),
        ({"poles": [1j, -1j]}, "unstable"),
        ({"poles": [-1 + 1j, -1]}, "unpaired"),
        ({"poles": [-1 + 1j, -2 - 1j]}, "unpaired"),
        ({"poles": [np.nan, -1]}, "finite"),
        ({"poles": [-np.inf, -1]}, "finite"),
        ({"poles": [-1]}, "Expected 2 poles"),
        ({"poles": "fast"}, "Expected 2 poles"),
        ({"poles": [[-1], [-2, -3]]}, "Expected 2 poles"),
        ({"poles": [-1, -2], "integral": True}, "Expected 3 poles.*one more for its integral"),
        ({"poles": [-1, -2, -3], "integral": 0.5}, "True or False"),
        ({"poles": [-1 + 40j, -1 - 40j], "dt": 0.1}, "beyond"),
        ({"poles": [-1, -2], "dt": 0}, "positive"),
        ({"Q": [1, 2, 3]}, r"shape \(3,\)"),
        ({"Q": [1, -1]}, "semidefinite"),
        ({"Q": [[1, 1], [0, 1]]}, "symmetric"),
        ({"Q": [0, 1]}, "no stable loop"),
        ({"R": 0}, "positive definite"),
        ({"Q": 1, "limits": (2, -2)}, "low < high"),
        ({"Q": 1, "limits": (np.nan, 1)}, "low < high"),
        ({"Q": 1, "limits": 2}, r"\(low, high\)"),
        ({"Q": 1, "setpoint": [0.5, 0.5]}, "not an equilibrium"),
        ({"Q": 1, "setpoint": [np.nan, 0]}, "finite"),
        ({"Q": 1, "setpoint": [1, 0, 0]}, "x1, x2"),
        ({"Q": 1, "observer": -1}, "positive"),
        ({"Q": 1, "limit": 2}, "Unknown option 'limit'.*limits"),
    ],
)
def test_bad_options_get_one_clear_error(van_der_pol, options, message):
    with pytest.raises(KGFLError, match=message):
        van_der_pol.controller(**options)


def test_several_inputs_need_a_list_for_each_chain(two_inputs):
    with pytest.raises(KGFLError, match="lengths 2, 1"):
        two_inputs.controller(poles=[-1, -2, -3])
