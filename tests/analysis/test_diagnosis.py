"""Each cause is named when it is there, and only then."""

import numpy as np
import pytest

import kgfl_torch as kgfl
from kgfl_torch.errors import percent

CAUSES = [
    "not controllable",
    "not involutive",
    "too poor",
    "told apart",
    "singular",
    "zero dynamics",
    "equilibrium",
]
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]


def causes(x, u, noise=0.0, y=None, **options):
    x = x + noise * np.random.default_rng(1).normal(size=x.shape)
    text = " ".join(kgfl.fit(kgfl.Trajectories(x, u, y=y, dt=0.01), **options).diagnosis.warnings)
    return [cause for cause in CAUSES if cause in text]


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("mix", [np.eye(3), TURN], ids=["plain", "turned"])
@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (lambda a, b, c, u: (b + a**2 / 2, c + np.sin(a), -a * b + (2 + np.cos(b)) * u), []),
        (lambda a, b, c, u: (b, c - np.sin(a) + u, -c - 0.3 * c**3), ["not controllable"]),
        (lambda a, b, c, u: (b + c**2, c, u), ["not involutive"]),
    ],
    ids=["linearizable", "uncontrollable", "twisted"],
)
def test_obstacles_in_the_plant(record, rate, expected, mix, noise):
    x, u = record(rate, [-1] * 3, [1] * 3, 150, 40, hold=5)
    found = causes(x @ mix, u, noise)
    assert found[:1] == expected
    assert set(found[1:]) <= {"singular"}  # as the approximation to a twisted plant may well be


def test_a_poor_dictionary_is_not_blamed_on_the_plant(record):
    x, u = record(lambda a, b, c, u: (b + a**3, c + np.sin(2 * a), u), [-1] * 3, [1] * 3, 150, 20)
    assert causes(x, u, dictionary=kgfl.Hermite(1)) == ["too poor"]


def test_single_steps_cannot_rule_out_noise(record, pendulum):
    x, u = record(pendulum, [-2, -2], [2, 2], 1000, 1, 3.0)
    x = x + 1e-3 * np.random.default_rng(1).normal(size=x.shape)
    (warning,) = kgfl.fit(kgfl.Trajectories(x, u, dt=0.01)).diagnosis.warnings
    assert "too short to tell that from sensor noise" in warning


def test_a_singular_eta_is_located(record):
    x, u = record(lambda a, b, u: (b, -a + (1 - b**2) * u), [-1, -1.3], [1, 1.3], 100, 20)
    (warning,) = kgfl.fit(kgfl.Trajectories(x, u, dt=0.01)).diagnosis.warnings
    assert warning.startswith("eta becomes singular inside the data")
    assert 0.98 < abs(float(warning.split("x2 = ")[1].split(". ")[0])) < 1.15


def test_a_singular_jacobian(record):
    x, u = record(lambda a, b, u: (b - b**3 / 3, u), [-1, -1.4], [1, 1.4], 100, 20)
    warnings = kgfl.fit(kgfl.Trajectories(x, u, dt=0.01)).diagnosis.warnings
    assert any(warning.startswith("The Jacobian of z becomes singular") for warning in warnings)


@pytest.mark.parametrize("zero", [-1.5, 0.7])
def test_zero_dynamics(record, zero):
    x, u = record(lambda a, b, u: (np.sin(b) + u, zero * b + a), [-1, -1], [1, 1], 100, 30)
    model = kgfl.fit(kgfl.Trajectories(x, u, y=x[..., :1], dt=0.01))
    assert model.relative_degree == (1 + (zero > 0),)
    assert model.diagnosis.zero_dynamics == pytest.approx([zero], abs=1e-3)
    assert any("zero dynamics are unstable" in warning for warning in model.diagnosis.warnings) == (zero > 0)


def test_a_target_in_motion(swings):
    assert causes(*swings, operating_point=[0.5, 1.0]) == ["equilibrium"]
    assert causes(*swings, operating_point=[0.5, 0.0]) == []


@pytest.mark.parametrize("outputs_only", [False, True])
@pytest.mark.parametrize("feedback", [lambda a, b: -2 * a - b, lambda a, b: np.clip(-4 * a - 2 * b, -2, 2)])
def test_feedback_without_excitation_is_never_silent(record, pendulum, feedback, outputs_only):
    x, u = record(pendulum, [-2, -2], [2, 2], 40, 200, 0.0, feedback=feedback)
    try:
        data = kgfl.Trajectories(u=u, dt=0.01, **{"y": x[..., :1]} if outputs_only else {"x": x})
        said = " ".join(kgfl.fit(data).diagnosis.warnings)
    except kgfl.KGFLError as error:
        said = str(error)
    assert "zeta and eta cannot be told apart" in said


def test_feedback_with_excitation_works(record, pendulum):
    x, u = record(pendulum, [-2, -2], [2, 2], 40, 200, 1.0, hold=5, feedback=lambda a, b: -2 * a - b)
    model = kgfl.fit(kgfl.Trajectories(x + 0.005 * np.random.default_rng(1).normal(size=x.shape), u, dt=0.01))
    assert model.diagnosis.warnings == []
    assert model.eta([0, 0]).item() == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(("std", "warned"), [(0.02, True), (1.0, False)])
def test_a_logged_disturbance_is_no_excitation(record, std, warned):
    x, w = record(lambda a, u, d: (2 * (u + d - a),), [0], [0], 1, 600, [std, 1.0], dt=0.02, hold=10)
    x = x + 0.02 * np.random.default_rng(1).normal(size=x.shape)
    model = kgfl.fit(kgfl.Trajectories(x, w[..., :1], d=w[..., 1:], dt=0.02))
    assert any("too little excitation" in warning for warning in model.diagnosis.warnings) == warned


@pytest.mark.parametrize("faulty", [False, True])
def test_a_faulty_file_that_the_sample_missed(swings, faulty):
    x, u = swings
    logs = [kgfl.Trajectories(x[k], u[k], dt=0.01) for k in range(40)]
    logs[1] = kgfl.Trajectories(x[1], -u[1] if faulty else u[1], dt=0.01)  # 25 files give the sample
    codes = [finding.code for finding in kgfl.fit(logs).diagnosis.findings]
    assert codes == ["unrepresented"] * faulty


def test_an_input_that_does_nothing(swings):
    x, u = swings
    with pytest.raises(kgfl.KGFLError, match="no measurable effect"):
        causes(x, np.random.default_rng(5).normal(size=u.shape))


def test_the_residual_comes_from_runs_that_the_fit_did_not_see(record, pendulum):
    """With nearly as many terms as intervals, noise fits well in training and badly outside it."""
    x, u = record(pendulum, [-2, -2], [2, 2], 100, 1, 3.0)
    data = kgfl.Trajectories(x + 1e-3 * np.random.default_rng(1).normal(size=x.shape), u, dt=0.01)
    dense = kgfl.fit(data, dictionary=kgfl.Hermite(5), sparse=False)
    assert dense.diagnosis.residual > 3 * kgfl.fit(data).diagnosis.residual


def test_a_large_percentage_is_written_out():
    assert [percent(share) for share in (0.0123, 0.997, 12.34)] == ["1.2 %", "100 %", "1200 %"]
