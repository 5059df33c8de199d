import numpy as np
import pytest
import torch
from scipy.linalg import expm, solve_continuous_lyapunov

from kgfl_torch import plants
from kgfl_torch.errors import KGFLError
from kgfl_torch.plants import Plant, VanDerPol, simulate

CLOSED_LOOP = np.array([[0, 1], [-2, -2]])


@pytest.fixture(scope="module")
def exact():
    return simulate(VanDerPol(), VanDerPol().controller(), VanDerPol().starts())


def test_exact_loop_follows_the_matrix_exponential(exact):
    np.testing.assert_allclose(exact.x[:, 300], exact.x[:, 0].numpy() @ expm(3 * CLOSED_LOOP).T, atol=1e-8)
    assert plants.linearization_error(VanDerPol(), exact).max() < 1e-8
    assert plants.settled(VanDerPol(), exact).all()


def test_cost_is_the_lyapunov_form(exact):
    starts, gramian = exact.x[:, 0].numpy(), solve_continuous_lyapunov(CLOSED_LOOP.T, -np.eye(2))
    expected = np.einsum("bi,ij,bj->b", starts, gramian, starts)
    np.testing.assert_allclose(plants.closed_loop_cost(exact), expected, rtol=1e-3)


def test_q_t_sums_the_squared_distance_between_two_loops(exact):
    other = simulate(VanDerPol(), VanDerPol().controller([-1, -2]), exact.x[:, 0])
    gaps = [expm(t * CLOSED_LOOP) - expm(t * np.array([[0, 1], [-2, -3]])) for t in np.linspace(0, 10, 1001)]
    expected = np.square(np.array(gaps) @ exact.x[:, 0].numpy().T).sum((0, 1))
    np.testing.assert_allclose(plants.trajectory_loss(other, exact), expected, rtol=1e-6)


@pytest.mark.parametrize(("hold", "order"), [(False, 4), (True, 1)])
def test_order_of_convergence(hold, order):
    errors = []
    for steps in (100, 200):
        rollout = simulate(VanDerPol(), VanDerPol().controller(), [[1, 0]], steps, 1 / steps, hold)
        errors.append(np.linalg.norm(rollout.x[0, -1].numpy() - expm(CLOSED_LOOP)[:, 0]))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def test_a_diverged_run_fails_alone(exact):
    law = VanDerPol().controller()

    def faulty(x):
        assert x.isfinite().all()
        return law(x).index_fill(0, torch.tensor([1]), torch.nan)

    rollout = simulate(VanDerPol(), faulty, exact.x[:, 0])
    assert rollout.diverged.tolist() == [False, True, False]
    assert plants.trajectory_loss(rollout, exact).tolist() == [0, np.inf, 0]
    assert plants.settled(VanDerPol(), rollout).tolist() == [True, False, True]
    assert plants.linearization_error(VanDerPol(), rollout)[1] == np.inf
    assert plants.closed_loop_cost(rollout)[1] == np.inf


@pytest.mark.parametrize("plant", [plants.TwoLinkArm(), plants.UnequalChains()], ids=["arm", "unequal"])
def test_exact_law_settles_two_inputs(plant):
    rollout = simulate(plant, plant.controller(), plant.starts(), steps=700)
    assert plants.settled(plant, rollout).all()
    assert plants.linearization_error(plant, rollout).max() < 1e-6


@pytest.mark.parametrize(("cubic", "comparable"), [(0.0, True), (1.0, False)])
def test_score_gives_q_t_only_for_thesame_output(cubic, comparable):
    class OtherOutput(VanDerPol):
        z, zeta, eta = Plant.z, Plant.zeta, Plant.eta

        def h(self, x):
            return -3 * (x[..., :1] + cubic * x[..., :1] ** 3)

    scores = plants.score(VanDerPol(), OtherOutput(), steps=10)
    assert scores["linearization_error"] < 1e-6 and scores["settled"] == 0
    assert ("q_t" in scores) == comparable
    assert scores.get("q_t", 0) < 1e-20


def test_default_poles_fit_any_chains():
    assert plants.default_poles((2,)) == [-1 + 1j, -1 - 1j]
    assert plants.default_poles((3, 1)) == [[-1 + 1j, -1 - 1j, -2], [-2]]


def test_bad_loops_are_refused():
    with pytest.raises(KGFLError, match="2 poles"):
        VanDerPol().controller([-1])
    with pytest.raises(KGFLError, match="unpaired"):
        VanDerPol().controller([-1 + 1j, -1])
    with pytest.raises(KGFLError, match=r"\(batch, 2\)"):
        simulate(VanDerPol(), VanDerPol().controller(), [[1, 2, 3]])
    with pytest.raises(KGFLError, match=r"shape \(3, 1\)"):
        simulate(VanDerPol(), lambda x: x[:, 0], VanDerPol().starts())
