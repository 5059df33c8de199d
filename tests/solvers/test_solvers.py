import lightning
import numpy as np
import pytest
import torch

import kgfl_torch as kgfl
from kgfl_torch.model.residual import compressed
from kgfl_torch.plants import VanDerPol, WarpedPendulum, linearization_error, settled, simulate

STATES = np.random.default_rng(0).uniform(-0.8, 0.8, (50, 2))
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}


@pytest.fixture(scope="module")
def data():
    return VanDerPol().collect()


@pytest.mark.parametrize("form", ["rows", "lie"])
@pytest.mark.parametrize("solver", ["single_step", "iterative", "lightning"])
def test_every_solver_finds_the_model_based_law(data, solver, form):
    model = kgfl.fit(data, dictionary=kgfl.Hermite(2), solver=solver, form=form)
    a, b = STATES.T
    np.testing.assert_allclose(model.z(STATES), STATES, atol=5e-4)
    np.testing.assert_allclose(model.zeta(STATES)[:, 0], -a + 0.5 * (1 - a**2) * b, atol=1e-3)
    np.testing.assert_allclose(model.eta(STATES)[:, 0, 0], 1 - b**2, atol=1e-3)


@pytest.mark.parametrize("sparse", [True, False])
def test_algorithm_1_converges_to_the_single_step_solution(data, sparse):
    one, other = (
        kgfl.fit(data, dictionary=kgfl.Hermite(2), solver=s, sparse=sparse)
        for s in ("single_step", "iterative")
    )
    for values, others in zip(
        one.transform(torch.tensor(STATES)), other.transform(torch.tensor(STATES)), strict=True
    ):
        torch.testing.assert_close(values, others, atol=1e-6, rtol=0)


def test_chunked_qr_keeps_digits_that_normal_equations_lose():
    matrix = torch.linspace(0, 1, 20_000, dtype=torch.float64)[:, None] ** torch.arange(12)
    factor, rows = compressed(torch.cat([matrix, matrix.sum(1, keepdim=True)], dim=1).split(97))
    assert rows == 20_000
    assert (torch.linalg.solve(factor[:-1, :-1], factor[:-1, -1]) - 1).abs().max() < 1e-6


def test_an_mlp_linearizes_the_warped_pendulum_where_hermite_cannot():
    plant = WarpedPendulum()
    data = plant.collect(seed=3)

    def closed_loop(dictionary):
        model = kgfl.fit(data, dictionary=dictionary, seed=3)
        rollout = simulate(plant, model.controller(poles=[-1 + 1j, -1 - 1j]), plant.starts())
        return np.median(linearization_error(model, rollout).tolist()), settled(plant, rollout).all()

    (learned, settles), (fixed, _) = map(closed_loop, [kgfl.MLP(), kgfl.Hermite(7)])
    assert settles
    assert learned <= min(1e-2, fixed / 5)


def test_an_mlp_keeps_a_linear_output_and_trains_in_mini_batches(data):
    solver = kgfl.Training(batch_size=2000, trainer={"max_epochs": 2})
    model = kgfl.fit(data, dictionary=kgfl.MLP([16]), solver=solver)
    np.testing.assert_allclose(model.z(STATES), STATES, atol=2e-3)
    np.testing.assert_allclose(model.eta(STATES)[:, 0, 0], 1 - STATES[:, 1] ** 2, atol=0.02)


def test_the_seed_decides_and_nothing_of_the_callers_changes(data):
    network, state = kgfl.MLP([4]), torch.get_rng_state()
    solver = kgfl.Training(trainer={"max_epochs": 1})
    first, again, other = (
        kgfl.fit(data, dictionary=network, seed=s, solver=solver).zeta(STATES) for s in (0, 0, 1)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert not list(network.parameters())
    assert torch.equal(state, torch.get_rng_state())


def test_a_users_trainer_trains_a_users_module_and_validates_in_inference_mode():
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(2, 12), torch.nn.Tanh())
    data = kgfl.KGFLDataModule(WarpedPendulum().collect(runs=80), phi=network, form="lie")
    module = kgfl.KGFLModule(data)
    with pytest.raises(kgfl.KGFLError, match="not been trained"):
        module.to_model()
    trainer = lightning.Trainer(max_epochs=1, **QUIET)
    trainer.fit(module, data)
    (validated,) = trainer.validate(module, data, verbose=False)
    assert validated["val/residual"] == pytest.approx(module.to_model().diagnosis.residual, rel=1e-2)
    assert validated["val/row_1"] < 0.2


def test_a_linear_solver_refuses_a_learnable_dictionary(data):
    with pytest.raises(kgfl.KGFLError, match="solver='lightning'"):
        kgfl.fit(data, dictionary=kgfl.MLP(), solver="single_step")
