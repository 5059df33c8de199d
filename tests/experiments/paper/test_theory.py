"""The paper's remarks, end to end: relative degree from data, several inputs, and the obstacles."""

from functools import cache

import numpy as np
import pytest

import kgfl_torch as kgfl
from kgfl_torch import plants
from kgfl_torch.experiments.paper.batch_scoring import polynomial_law, q_t


@cache
def default_fit(name):
    return kgfl.fit(getattr(plants, name)().collect())


def test_relative_degree_and_law_from_300_samples_of_the_output():
    logs = [plants.VanDerPol().collect(1, 299, seed=seed, states=False) for seed in range(10)]
    models = [kgfl.fit(log, dictionary=kgfl.Hermite(order=2)) for log in logs]
    assert [model.relative_degree for model in models] == [(2,)] * 10
    assert np.median(q_t([polynomial_law(model, 2) for model in models])) <= 1e-3


@pytest.mark.parametrize("name", ["TwoLinkArm", "UnequalChains"])
def test_two_inputs_without_their_chain_lengths(name):
    plant, model = getattr(plants, name)(), default_fit(name)
    assert sorted(model.relative_degree) == sorted(plant.relative_degree)
    controller = model.controller(plants.default_poles(model.relative_degree))
    rollout = plants.simulate(plant, controller, plant.starts(), steps=700)
    assert plants.linearization_error(model, rollout).median() <= 2e-2
    assert plants.settled(plant, rollout).all()


@pytest.mark.parametrize(
    "name",
    ["VanDerPol", "Pendulum", "WarpedPendulum", "SixState", "TwoLinkArm", "UnequalChains", "NonInvolutive"],
)
def test_only_a_real_obstacle_is_reported(name):
    warnings = " ".join(default_fit(name).diagnosis.warnings)
    assert "not controllable" not in warnings
    assert ("not involutive" in warnings) == (name == "NonInvolutive")
