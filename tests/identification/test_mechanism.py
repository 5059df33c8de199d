"""Plants of many joints, against equations of motion that are written out here."""

import numpy as np
import pytest
import torch

import kgfl_torch as kgfl
from kgfl_torch.data.dataset import dataset_of
from kgfl_torch.dictionaries.rigid_bodies import BASE
from kgfl_torch.identification.inverse_dynamics import Equations
from kgfl_torch.identification.kinematics import assembled, placements, rearrangements
from kgfl_torch.identification.linkage import Linkage
from kgfl_torch.identification.mechanism import identify_mechanism
from kgfl_torch.options import Options

DT = 0.01


def relative_error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def test_an_arms_law_is_found_over_the_whole_box_of_its_data(planar_arm, arm_model):
    x = np.random.default_rng(1).uniform(-1, 1, (200, 6)) * abs(planar_arm.log[0]).max((0, 1))
    zeta, eta = planar_arm.law(x)
    assert arm_model.relative_degree == (2, 2, 2)
    np.testing.assert_allclose(arm_model.z(x), x[:, [0, 3, 1, 4, 2, 5]], atol=1e-12)
    assert relative_error(arm_model.zeta(x), zeta) < 0.03
    assert relative_error(arm_model.eta(x), eta) < 0.03
    assert not arm_model.diagnosis.warnings
    assert "x1 on the base, x2 on x1, x3 on x2" in str(arm_model.diagnosis)


def test_units_signs_and_the_order_of_columns_do_not_matter_and_an_mlp_gives_way(planar_arm):
    x, u = planar_arm.log
    states, inputs = [4, 2, 0, 5, 3, 1], [1, 2, 0]
    units, zeros, gains = np.array([57.3, -650, 1, 9.55, 1, 0.01]), np.r_[90, 0, -2, 0, 0, 0], [-20, 1, 0.03]
    y = 2 * x[..., [2, 0, 1]] + np.random.default_rng(1).normal(1, 2e-3, (*x.shape[:2], 3))
    data = kgfl.Trajectories(x=(x * units + zeros)[..., states], u=(u * gains)[..., inputs], y=y, dt=DT)
    model, x = kgfl.fit(data, dictionary=kgfl.MLP()), x[:, 50]
    assert [finding.code for finding in model.diagnosis.findings] == ["unused_option"]
    logged, (zeta, eta) = (x * units + zeros)[:, states], planar_arm.law(x)
    assert relative_error(model.z(logged), 2 * x[:, [2, 5, 0, 3, 1, 4]] + [1, 0] * 3) < 0.01
    assert relative_error(model.zeta(logged), 2 * zeta[:, [2, 0, 1]]) < 0.02
    assert relative_error(model.eta(logged)[..., np.argsort(inputs)] * gains, 2 * eta[:, [2, 0, 1]]) < 0.02


def test_the_model_predicts_and_is_written_out(planar_arm, arm_model):
    x, u = planar_arm.log
    validation = kgfl.validate(arm_model, kgfl.Trajectories(x=x[:2], u=u[:2], dt=DT), horizon=20)
    assert max(validation.relative.values()) < 0.05
    assert "zeta3 = learned features" in kgfl.equations(arm_model).text


def test_a_drive_that_clips_is_not_passed_in_silence(planar_arm, record):
    def rate(*signals):
        return planar_arm.rate(*signals[:-1], np.clip(signals[-1], -0.5, 0.5))

    x, u = record(rate, *planar_arm.box, runs=30, std=planar_arm.input_std, hold=5)
    warnings = kgfl.fit(kgfl.Trajectories(x=x, u=u, dt=DT)).diagnosis.warnings
    assert any("Rigid bodies leave" in warning for warning in warnings)


@pytest.mark.parametrize(
    "rate",
    [
        lambda a, b, c, p, q, r, u, v, w: (p, q, r, b - 9 * np.sin(a) + u, a - 5 * np.sin(b) + v, b - c + w),
        lambda a, b, c, p, q, r, u, v, w: (p, q, r, u - a * a * p, v * (2 + a) - b, w - c**3 + p * q),
        lambda a, b, c, p, q, r, u, v, w: (u - a, v - b, w - c, a - p, b - q, c - r),
    ],
    ids=["coupled pendulums", "no mechanism", "lags"],
)
def test_what_the_library_spans_is_left_to_it(record, rate):
    x, u = record(rate, [-1] * 6, [1] * 6, runs=30, std=[2, 2, 2], hold=5)
    x += np.random.default_rng(0).normal(0, 1e-3, x.shape)
    assert identify_mechanism(dataset_of(kgfl.Trajectories(x=x, u=u, dt=DT)), Options()) is None


def test_linear_chains_of_three_are_not_read_as_joints_with_a_delay(record):
    def rate(*signals):
        y, speed, acceleration, u = np.reshape(signals, (4, 3, -1))
        return *speed, *acceleration, *(9 * (u - acceleration) - 27 * (y + speed) + y[[1, 2, 0]])

    x, u = record(rate, [-0.5] * 9, [0.5] * 9, runs=8, steps=500, std=[3, 3, 3], hold=20)
    y = x[..., :3] + np.random.default_rng(0).normal(0, 1e-3, x[..., :3].shape)
    assert identify_mechanism(dataset_of(kgfl.Trajectories(y=y, u=u, dt=DT)), Options()) is None


def test_an_output_that_is_only_nearly_a_position_is_not_taken_for_it(planar_arm):
    x, u = planar_arm.log
    y = x[..., :3] + [0.03, 0, 0] * x[..., 1:2]
    assert identify_mechanism(dataset_of(kgfl.Trajectories(x=x, u=u, y=y, dt=DT)), Options()) is None


@pytest.mark.parametrize("options", [{"dictionary": kgfl.Hermite(2)}, {"form": "lie"}, {"sparse": False}])
def test_a_model_that_was_asked_for_is_not_replaced(planar_arm, options):
    x, u = planar_arm.log
    assert identify_mechanism(dataset_of(kgfl.Trajectories(x=x, u=u, dt=DT)), Options(**options)) is None


def test_a_slide_on_a_turntable_needs_the_forces_of_the_textbook():
    twists = np.array([[0, 0, 1, 0, 0, 0], [0, 0, 0, 1, 0, 0.0]])
    linkage, inertias = Linkage((BASE, 0), twists, np.zeros(6), np.zeros(2)), np.zeros((2, 10))
    inertias[1, 0] = mass = 3.0
    motion = np.random.default_rng(0).normal(size=(3, 2, 9))
    (_, r), (w, r_rate), (w_rate, r_acceleration) = motion
    expected = mass * np.array([r * r * w_rate + 2 * r * r_rate * w, r_acceleration - r * w * w])
    np.testing.assert_allclose(linkage.forces(motion, inertias), expected, atol=1e-6)
    np.testing.assert_allclose(linkage.regressors(motion) @ inertias.ravel(), expected, atol=1e-6)


def test_a_trees_slopes_match_differences():
    draw = np.random.default_rng(0).normal
    linkage = Linkage((2, 0, BASE, 0), draw(size=(4, 6)), np.r_[0, 0, 0, draw(size=3)], np.zeros(4))
    motion, inertias, step = draw(size=(3, 4, 5)), draw(size=(4, 10)), 1e-6 * draw(size=31)
    ahead, behind = (linkage.moved(sign * step).forces(motion, inertias) for sign in (1, -1))
    np.testing.assert_allclose(linkage.slopes(motion, inertias) @ step[:-4], (ahead - behind) / 2, rtol=1e-5)


def test_a_joint_can_be_put_anywhere_in_a_tree():
    assert placements((BASE, 0, BASE), 2) == {
        (2, 0, BASE),
        (BASE, 2, 0),
        (BASE, 0, 1),
        (BASE, 0, 0),
        (BASE, 0, BASE),
    }
    assert (1, 2, BASE) in rearrangements((BASE, 0, 1))


def test_a_turntable_is_put_back_whatever_gain_it_had_in_the_wrong_place():
    rng = np.random.default_rng(0)
    twists = np.array([[0, 0, 1, 0, 0, 0], [0, 1, 0, 0, 0, 0], [0, 1, 0, 0, 0, 1.0]])
    true, inertias = Linkage((BASE, 0, 1), twists, 5 * np.eye(6)[5], np.zeros(3)), rng.uniform(0, 1, (3, 10))
    motion = rng.normal(size=(3, 3, 60))
    equations = Equations(motion, motion[2, ..., None], true.forces(motion, inertias))
    wrong = true._replace(parents=(1, BASE, 1), log_gains=np.r_[8.0, 0, 0])
    found = assembled(equations, wrong, [1, 2, 0], 2, np.ones(3), rng)
    assert found.linkage.parents == true.parents
    assert found.unexplained.max() < 1e-3


def test_the_inertia_stays_positive_definite_everywhere(arm_model):
    mechanism = arm_model.transform.features.dictionary.parts[1]
    broken = type(mechanism)(**mechanism.arguments()).bind(mechanism.space)
    broken.load_state_dict(mechanism.state_dict() | {"inertias": -mechanism.inertias})
    broken.drives = torch.eye(3, dtype=torch.float64)
    inverse, pivots = broken.solved(torch.linspace(-3, 3, 60, dtype=torch.float64).view(10, 6))
    assert (pivots < 0).any()
    assert (torch.linalg.eigvalsh(inverse[..., 1:]) > 0).all()
