"""Each stage of `fit` by itself, on a pendulum whose input acts two samples late."""

import copy
import dataclasses
from dataclasses import replace

import numpy as np
import pytest
import torch

import kgfl_torch as kgfl
from kgfl_torch.data.dataset import dataset_of
from kgfl_torch.data.windows import concatenated
from kgfl_torch.fit import conclude, formulate
from kgfl_torch.identification.operating_point import identify_about_rest
from kgfl_torch.identification.plant import identify
from kgfl_torch.identification.sample import choose_sampling
from kgfl_torch.identification.scan import Scan
from kgfl_torch.model.constraints import Normalization
from kgfl_torch.model.residual import measure
from kgfl_torch.options import Options
from kgfl_torch.solvers.iterative import iterative
from kgfl_torch.solvers.single_step import single_step
from kgfl_torch.structure.chains import choose_chains

STATES = torch.tensor([[0.5, 0.3], [-1.5, 1.0]], dtype=torch.float64)
SOLVERS = {"single_step": single_step, "iterative": iterative, "lightning": kgfl.Training()}


@pytest.fixture(scope="module")
def data(swings):
    x, u = swings
    return kgfl.Trajectories(x[:, :-2], u[:, 2:], dt=0.01)


@pytest.fixture(scope="module")
def stages(data):
    return formulate(data, Options())


def solved(stages, solver, problem=None):
    return solver(problem or stages.problem, stages.sample.windows, Scan(stages.dataset, stages.sample))


def test_the_dataset_keeps_a_bounded_sample_and_streams_every_row(data):
    dataset = dataset_of([data] * 40)
    assert len(dataset.sample.u) == len(dataset_of([data] * 400).sample.u)
    assert sum(len(chunk.log.u) for chunk in dataset.chunks()) == 40 * len(data)


def test_the_sampling_has_the_delay(data):
    sampling = choose_sampling(dataset_of(data), Options()).sampling
    assert (sampling.hold, sampling.delay, sampling.window) == ("held", 2, 1)


def test_the_identified_fields_are_the_plants(stages, pendulum):
    plant = identify(stages.sample, np.zeros(2), Options())
    np.testing.assert_allclose(plant.fields.f(STATES).T, pendulum(*STATES.numpy().T, 0), rtol=1e-3)
    np.testing.assert_allclose(plant.fields.g(STATES)[..., 0], [[0, 2], [0, 2]], atol=1e-3)


def test_the_operating_point_is_an_equilibrium_inside_the_data(swings):
    x, u = swings
    dataset = dataset_of(kgfl.Trajectories(x + np.array([40, 7]), u, dt=0.01))
    _, plant = identify_about_rest(dataset, choose_sampling(dataset, Options()), Options())
    assert plant.local.at_rest
    assert plant.operating_point == pytest.approx([40, 7], abs=0.3)
    assert plant.operating_point[1] == pytest.approx(7, abs=1e-3)


def test_the_chain_starts_with_the_angle(stages):
    (chain,), _ = choose_chains(stages.dataset, stages.sample, stages.plant, Options())
    z = stages.plant.regressors.features(STATES).numpy() @ chain.K.T
    np.testing.assert_allclose(z, STATES, rtol=1e-3)


@pytest.mark.parametrize("name", SOLVERS)
def test_solvers_share_a_signature_and_change_nothing(stages, name):
    before = copy.deepcopy(stages.problem.transform.state_dict())
    solution = solved(stages, SOLVERS[name])
    model = conclude(stages, solution, Scan(stages.dataset, stages.sample).extent())
    assert model.eta(STATES).ravel() == pytest.approx([2, 2], rel=1e-3)
    assert (model.hold, model.delay) == ("held", 2)
    torch.testing.assert_close(stages.problem.transform.state_dict(), before, rtol=0, atol=0)


def test_a_constraint_of_your_own_changes_the_solution(stages):
    def twice(trial):
        left, right = Normalization()(trial)
        return left, 2 * right

    problem = replace(stages.problem, constraints=[[twice]])
    np.testing.assert_allclose(
        solved(stages, single_step, problem).transform.z(STATES), 2 * STATES, rtol=1e-3
    )


def test_the_extent_covers_all_the_data(stages, data):
    extent = Scan(stages.dataset, stages.sample).extent()
    assert extent.region.contains(torch.from_numpy(data.x)).all()
    assert extent.input_range.ravel().tolist() == [data.u.min(), data.u.max()]


@pytest.mark.parametrize("halved", [False, True])
def test_concatenated_windows_have_the_moments_of_their_parts(stages, halved):
    sample = replace(stages.sample, midpoints=stages.plant.fields if halved else None)
    log = stages.dataset.sample
    parts = [sample.windows_of(log), sample.windows_of(replace(log, dt=1.04 * log.dt, u=-log.u))]
    transform, used = stages.problem.transform, stages.problem.used
    apart, together = (
        measure(transform, each, used).table.flatten(1) for each in (parts, [concatenated(parts)])
    )
    torch.testing.assert_close(apart.T @ apart, together.T @ together, rtol=1e-4, atol=1e-5)


def test_every_result_is_frozen(stages):
    solution = solved(stages, single_step)
    for value in (stages.dataset, stages.sample, stages.plant, stages.chains[0], stages.problem, solution):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(value, dataclasses.fields(value)[0].name, None)
