"""Runs are split at every real break, and nowhere else."""

import numpy as np
import pytest

from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.errors import KGFLError, KGFLWarning

pytestmark = pytest.mark.filterwarnings("error")
T = 0.01 * np.arange(400)
WAVE = np.c_[np.sin(3 * T), np.cos(5 * T)]
PUSH = np.sin(7 * T)


def pendulum(runs, steps, seed=0, hold=1, dt=0.01, speed=2.0):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.normal(0, 3, (runs, steps + 1)), hold, axis=1)[:, : steps + 1]
    x = [rng.uniform(-1, 1, (runs, 2)) * [2, speed]]
    for k in range(steps):
        angle, rate = x[-1].T
        rate = rate + dt * (-4 * np.sin(angle) - 0.3 * rate + (1.2 + np.cos(angle)) * u[:, k])
        x.append(np.c_[angle + dt * rate, rate])
    return np.stack(x, axis=1), u


def noted(match, *signals, **options):
    with pytest.warns(KGFLWarning) as caught:
        data = Trajectories(*signals, **options)
    assert tuple(str(warning.message) for warning in caught) == data.notes
    assert match in data.notes[0]
    return data


def test_hundreds_of_short_runs_with_nan():
    x, u = pendulum(400, 10)
    x[np.random.default_rng(1).random(x.shape) < 0.03] = np.nan
    data = noted("missing values", x, u, dt=0.01)
    expected = [(*run[k], *run[k + 1]) for run in x for k in range(10) if np.isfinite(run[k : k + 2]).all()]
    kept = [
        (*data.x[k], *data.x[k + 1])
        for a, b in zip(data.starts, data.stops, strict=True)
        for k in range(a, b - 1)
    ]
    assert kept == expected and len(data.notes) == 2


@pytest.mark.parametrize(
    ("t", "dt"),
    [
        (1.7e9 + T, 0.01),
        ((100 + T).astype(np.float32), 0.01),
        (np.round(np.arange(400) / 610.35, 3), 1 / 610.35),
        (np.round(np.arange(400) / 30, 4), 1 / 30),
        (np.cumsum(np.full(400, 0.01)), 0.01),
    ],
)
def test_rounded_stamps_are_a_uniform_clock(t, dt):
    data = Trajectories(WAVE, PUSH, t=t)
    assert data.t is None and data.dt == pytest.approx(dt, rel=1e-3)


def test_jitter_and_late_samples_keep_their_stamps():
    steps = np.random.default_rng(0).uniform(0.009, 0.011, 400)
    steps[[50, 120, 300]] = 0.017, 0.026, 0.042
    t = np.cumsum(steps)
    data = Trajectories(np.c_[np.sin(3 * t), np.cos(5 * t)], PUSH, t=t)
    np.testing.assert_array_equal(data.t, t)
    assert len(data.starts) == 1 and data.dt == pytest.approx(0.01, rel=0.02)


@pytest.mark.parametrize("lost", [1, 3, 50])
def test_lost_rows_are_a_gap(lost):
    kept = np.r_[:100, 100 + lost : 400]
    data = noted("gap", WAVE[kept], PUSH[kept], t=T[kept])
    assert data.starts.tolist() == [0, 100] and data.t is None and data.dt == 0.01


def test_time_that_restarts_begins_a_run():
    x, u = pendulum(30, 5)
    data = noted("restarts", x.reshape(-1, 2), u.ravel(), t=np.tile(T[:6], 30))
    assert data.starts.tolist() == list(range(0, 180, 6)) and data.dt == 0.01


def test_rows_logged_twice_are_dropped_without_a_break():
    rows = np.sort(np.r_[:400, 5:400:3])
    data = noted("repeat the row before", WAVE[rows], PUSH[rows], t=T[rows])
    np.testing.assert_array_equal(data.x, WAVE)
    assert len(data.starts) == 1 and data.t is None


def test_a_repeated_stamp_is_not_trusted():
    data = noted("stamp repeats", WAVE, PUSH, t=np.where(np.arange(400) == 100, T[99], T))
    np.testing.assert_array_equal(data.x, np.delete(WAVE, [99, 100], axis=0))
    assert data.starts.tolist() == [0, 99]


@pytest.mark.parametrize(
    ("t", "message"),
    [
        (T[::-1], "backwards"),
        (np.r_[T[:300], T[:299:-1]], "backwards"),
        (np.random.default_rng(0).permutation(T), "backwards"),
        (T.round(1), "give dt"),
        (np.zeros(400), "give dt"),
        (np.r_[T[:300], 1000 * T[:100]], "rates differ"),
    ],
)
def test_clocks_that_cannot_be_trusted(t, message):
    with pytest.raises(KGFLError, match=message):
        Trajectories(WAVE, PUSH, t=t)


@pytest.mark.parametrize("rows", [20, 200])
def test_runs_at_different_rates_keep_their_stamps(rows):
    slow = slice(0, 2 * rows, 2)
    data = noted("different sample rates", [WAVE, WAVE[slow]], [PUSH, PUSH[slow]], t=[T, T[slow]])
    np.testing.assert_array_equal(data.t, np.r_[T, T[slow]])
    assert len(data.starts) == 2


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("runs", "steps", "hold", "noise"),
    [(2, 200, 1, 0), (50, 200, 10, 0), (50, 200, 10, 0.05), (400, 10, 1, 0)],
)
def test_pasted_runs_are_found(runs, steps, hold, noise, seed):
    x, u = pendulum(runs, steps, seed, hold)
    x = x.reshape(-1, 2) + np.random.default_rng(seed).normal(0, noise, (u.size, 2))
    for clock in {"dt": 0.01}, {"t": 0.01 * np.arange(u.size)}:
        data = noted("pasted", x * [1e-2, 1e2], u.ravel(), **clock)
        assert data.starts.tolist() == list(range(0, u.size, steps + 1))


@pytest.mark.parametrize("columns", [[0, 1], [0]])
def test_pasted_runs_of_unequal_length(columns):
    x, u = pendulum(200, 60)
    kept = np.arange(61) < np.random.default_rng(0).integers(10, 60, (200, 1))
    data = noted("pasted", y=x[kept][:, columns], u=u[kept], dt=0.01)
    assert data.stops.tolist() == np.cumsum(kept.sum(axis=1)).tolist()


def lag(u, pole):
    return np.convolve(np.r_[0, u[:-1]], pole ** np.arange(len(u)))[: len(u)]


PULSES = 5.0 * np.isin(np.arange(400), [100, 250])
STEPS = np.repeat(np.random.default_rng(0).normal(size=20), 20)
KICKS = np.random.default_rng(0).normal(0, 0.1, 400) + np.resize([0, 0, 0, 0, 0, 0, 0, 0, 0, 1], 400)
SENSITIVE = 1 + 20 * np.exp(-(((T - 2) / 0.3) ** 2))  # the input's gain


@pytest.mark.parametrize(
    ("x", "u"),
    [
        pytest.param(*pendulum(1000, 100, dt=0.05), id="random input"),
        pytest.param(*pendulum(2000, 4, dt=0.1), id="short runs"),
        pytest.param(lag(PULSES, 0.995), PULSES, id="impulses"),
        pytest.param(lag(STEPS, 0.05), STEPS, id="fast state"),
        pytest.param(lag(SENSITIVE * KICKS, 0.995), KICKS, id="gain that varies"),
        pytest.param(np.round(2 * np.sin(T)), PUSH, id="coarse sensor"),
        pytest.param(np.maximum(T - 3.7, 0) ** 2, PUSH, id="long at rest"),
        pytest.param(np.c_[np.exp(T**4), 1 / (4 - T)], PUSH, id="escape"),
        pytest.param(WAVE + 30 * (T[200] == T)[:, None], PUSH, id="spike"),
        pytest.param(WAVE + 0.05 * np.random.default_rng(0).standard_t(2, (400, 2)), PUSH, id="heavy noise"),
        pytest.param(np.random.default_rng(0).uniform(-3.1, 3.1, 400), PUSH, id="as wide as a turn"),
    ],
)
def test_no_false_alarm(x, u):
    data = Trajectories(x, u, dt=0.01)
    assert len(data) == u.size and data.notes == () and data.periods == {}


@pytest.mark.parametrize(("period", "low"), [(2 * np.pi, -np.pi), (2 * np.pi, 0), (360, -180), (360, 0)])
def test_wrapped_angles(period, low):
    x, u = pendulum(10, 300, speed=8)
    x[..., 0] = (x[..., 0] * period / (2 * np.pi) - low) % period + low
    data = noted("wrapped angles: 'x1'", x, u, dt=0.01)
    assert data.periods == {"x1": period} and len(data.starts) == 10
    np.testing.assert_array_equal(data.x, x.reshape(-1, 2))
    assert Trajectories(x, u, dt=0.01, angles={"x1": period}).notes == ()
    pasted = noted("wrapped", x.reshape(-1, 2), u.ravel(), dt=0.01)
    assert pasted.starts.tolist() == data.starts.tolist()


def test_angles_by_name():
    assert Trajectories(WAVE, PUSH, dt=0.01, angles="x2").periods == {"x2": 2 * np.pi}
    degrees = 300 * T % 360
    with pytest.raises(KGFLError, match="wraps at 360"):
        Trajectories(degrees, PUSH, dt=0.01, angles=["x1"])
    assert noted("pasted", degrees, PUSH, dt=0.01, angles=[]).periods == {}
