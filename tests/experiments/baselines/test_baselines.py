import numpy as np
import pytest
import torch
from scipy.linalg import expm, solve_discrete_are
from scipy.optimize import minimize

from kgfl_torch.errors import KGFLError
from kgfl_torch.experiments.baselines import FraileMarchiTabuada, KordaMezic, PeitzOttoRowley
from kgfl_torch.plants import Plant, VanDerPol, settled, simulate

A = np.array([[0.0, 1.0], [1.0, -0.3]])


class Bilinear(Plant):
    box = ((-1, 1), (-1, 1))

    def __init__(self, coupling):
        self.coupling = coupling

    def f(self, x):
        return x @ torch.tensor(A).T

    def g(self, x):
        return torch.stack([0 * x[..., 0], 1 + self.coupling * x[..., 0]], -1)[..., None]


def lqr(weight):
    a, b = np.hsplit(expm(0.1 * np.block([[A, np.array([[0], [1]])], [np.zeros((1, 3))]]))[:2], [2])
    cost = solve_discrete_are(a, b, np.eye(2), [[weight]])
    return cost, np.linalg.solve(weight + b.T @ cost @ b, b.T @ cost @ a)


def test_korda_is_lqr_on_a_linear_plant():
    controller = KordaMezic(Bilinear(0).collect(), order=2, input_weight=0.5)
    _, gain = lqr(0.5)
    x = Bilinear(0).starts(4)
    np.testing.assert_allclose(controller(x), -x.numpy() @ gain.T, atol=1e-5)


def test_mpc_keeps_within_the_inputs_of_the_data():
    data = Bilinear(0).collect()
    u = KordaMezic(data, order=1)(torch.tensor([[50.0, 50.0]], dtype=torch.float64))
    assert u.item() == pytest.approx(-np.abs(data.u).max())


def test_peitz_finds_the_generator_and_the_optimal_plan_of_a_bilinear_plant():
    plant = Bilinear(0.5)
    controller = PeitzOttoRowley(plant.collect(), order=1, horizon=5, input_weight=0.1)
    np.testing.assert_allclose(controller.generators[0, 1:, 1:], A, atol=1e-3)
    np.testing.assert_allclose(controller.generators[1, 1:], [[0, 0, 0], [1, 0.5, 0]], atol=1e-3)

    def true_cost(plan):
        z, cost = np.array([1.0, 0.8, 0.3]), 0.0
        for u in plan:
            z = expm(0.1 * np.array([[0, 0, 0], [0, 0, 1], [u, 1 + 0.5 * u, -0.3]])) @ z
            cost += z[1:] @ z[1:] + 0.1 * u**2
        return cost + z[1:] @ (lqr(0.1)[0] - np.eye(2)) @ z[1:]

    for _ in range(10):
        controller(torch.tensor([[0.8, 0.3]], dtype=torch.float64))
    np.testing.assert_allclose(controller.plan.ravel(), minimize(true_cost, np.zeros(5)).x, rtol=5e-3)


def test_fraile_rejects_an_unknown_load_from_the_output_alone():
    class Loaded(Bilinear):
        def f(self, x):
            return torch.stack([x[..., 1], 0 * x[..., 0] + 0.7], -1)

    controller = FraileMarchiTabuada(0.01)
    rollout = simulate(Loaded(0), lambda x: controller(x[:, :1]), [[1.0, 0.0]], hold=True)
    assert settled(Loaded(0), rollout).all()
    assert (controller.a / controller.b).item() == pytest.approx(0.7, abs=1e-3)


@pytest.mark.parametrize("method", [KordaMezic, PeitzOttoRowley])
def test_koopman_baselines_settle_van_der_pol(method):
    plant = VanDerPol()
    controller = method(plant.collect(), input_weight=0.3)
    assert settled(plant, simulate(plant, controller, plant.starts(), hold=True)).all()


def test_lifting_needs_the_state():
    with pytest.raises(KGFLError, match="full state"):
        KordaMezic(VanDerPol().collect(2, 10, states=False))
