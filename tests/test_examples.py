"""The worked examples, run as a user would."""

import runpy
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[1] / "scripts"


def run(script):
    return runpy.run_path(str(SCRIPTS / script))["main"]()


def test_gymnasiums_pendulum_is_balanced_within_its_torque_limit():
    pytest.importorskip("gymnasium")
    final_angles, peak_torques = run("gym_pendulum.py").T
    assert len(final_angles) == 10
    assert final_angles.max() < 1e-3
    assert peak_torques.max() <= 2


def test_the_mujoco_arm_tracks_five_times_better_than_under_linear_control():
    pytest.importorskip("mujoco")
    errors = run("mujoco_arm.py")
    assert errors["learned"] < errors["linear"] / 5
    assert errors["computed torque"] < errors["linear"] / 5


def test_rotorpys_own_controller_gets_its_best_gains_and_a_lost_flight_fails():
    pytest.importorskip("rotorpy", reason="needs the rotorpy extra")
    script = runpy.run_path(str(SCRIPTS / "rotorpy_quadrotor.py"))
    se3, score, eight = script["se3"], script["score"], script["EIGHT"]
    assert score(se3(eight, script["BEST_GAINS"]), 2)[0] < score(se3(eight), 2)[0] / 5 < 0.05
    assert score(lambda t, x: [0.0] * 4, 2)[0] == float("inf")
