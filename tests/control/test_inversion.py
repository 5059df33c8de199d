import numpy as np
import pytest

POLES = [-1 + 1j, -1 - 1j]


def test_the_input_is_bounded_and_continuous_across_a_singularity(van_der_pol):
    controller, x2 = van_der_pol.controller(POLES), 1 + np.linspace(-0.05, 0.05, 10001)
    u = controller(np.stack([0.5 + 0 * x2, x2], -1))[:, 0]
    singular = controller.status.singular
    assert singular[abs(x2 - 1) < 0.005].all()
    assert not singular[abs(x2 - 1) > 0.02].any()
    assert abs(u).max() < 300
    assert abs(np.diff(u)).max() < 1


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_the_guard_does_not_depend_on_units(exact_model, two_inputs, size):
    eta = [[f"{size}*(2 + cos(x1))", f"{size}*x3/2000"], ["0.3", "0.001"]]
    z, zeta = [f"{size}*x1", f"{size}*(x2 + x1^2)", "x3"], [f"{size}*(sin(x1) + x3)", "x1*x2 - 1"]
    scaled = exact_model((2, 1), z, zeta, eta, n=3, reach=[3.0, 3000.0]).controller([POLES, [-1]])
    plain = two_inputs.controller([POLES, [-1]])
    x = np.array([[0.3, 0.1, -1], [0, 0.5, 19.9], [0, 0.5, 20]])
    np.testing.assert_allclose(scaled(x) / [1, 1000], plain(x), rtol=1e-6)
    assert scaled.status.singular.tolist() == plain.status.singular.tolist() == [False, True, True]


def test_a_healthy_chain_keeps_working_while_another_is_singular(exact_model):
    model = exact_model((1, 1), ["x1", "x2"], ["0*x1", "0*x1"], [["x2 - 1", "0*x1"], ["0*x1", "1"]])
    controller = model.controller([[-1], [-2]])
    np.testing.assert_allclose(controller([0.5, 1.0]), [0, -2], atol=1e-3)
    assert controller.status.singular


def test_strong_coupling_is_no_singularity(exact_model):
    controller = exact_model((1, 1), ["x1", "x2"], ["0*x1"] * 2, [["1", "1"], ["1", "1.01"]]).controller(Q=1)
    np.testing.assert_allclose(controller([0.0, 1.0]), [100, -100])
    assert not controller.status.singular


def test_an_output_whose_eta_vanishes_at_the_target_still_reaches_it(exact_model, run_loop):
    zeta = "x2^2 + x1*(-x1 + (1 - x1^2)*x2/2)"
    controller = exact_model((2,), ["x1^2/2", "x1*x2"], [zeta], ["x1*(1 - x2^2)"]).controller([-1, -2])

    def rate(x, u):
        return [x[1], -x[0] + (1 - x[0] ** 2) * x[1] / 2 + (1 - x[1] ** 2) * u[0]]

    x, u = run_loop(rate, lambda x, t: controller(x), [0.2, 0], 1500)
    assert controller.status.singular
    assert (x[-1, 0] / x[0, 0]) ** 2 < 1e-5
    assert abs(u).max() < 1


def test_three_inputs_get_the_exact_law_or_a_flag_and_a_bound(exact_model):
    eta = [["x1", "x2", "1"], ["x3", "1", "x1*x2"], ["1", "x1*x3", "x2"]]
    model = exact_model((1, 1, 1), ["x1", "x2", "x3"], ["0*x1"] * 3, eta, n=3)
    controller, x = model.controller([[-1]] * 3), np.random.default_rng(0).uniform(-2, 2, (5000, 3))
    x[0] = 1  # eta has rank 1 here
    u, singular = controller(x), controller.status.singular
    assert singular[0]
    assert 0 < singular.mean() < 0.05
    np.testing.assert_allclose(np.einsum("bij,bj->bi", model.eta(x), u)[~singular], -x[~singular], atol=1e-8)
    assert abs(u).max() < 500
