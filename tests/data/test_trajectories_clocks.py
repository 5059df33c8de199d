"""Signals on their own clocks come onto one, and agree there with the exact curves."""

import warnings

import numpy as np
import pandas as pd
import pytest

from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.errors import KGFLError, KGFLWarning

pytestmark = pytest.mark.filterwarnings("error")
ROWS = np.arange(2000)
T = 0.01 * ROWS
STEPS = np.random.default_rng(0).normal(size=len(T)).repeat(7)[: len(T)]


def curve(t):
    return np.sin(2 * t) + 0.5 * np.sin(0.7 * t + 1)


def other(t):
    return np.cos(1.1 * t) + 0.3 * t


def made(**signals):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KGFLWarning)
        return Trajectories(**{"u": STEPS} | ({} if "t" in signals else {"dt": 0.01}) | signals)


def only(rows, signal):
    return np.where(rows, signal, np.nan)


def times_of(data):
    """When each row was sampled, told by a second output that is the time itself."""
    return data.y[:, 1]


def mean_input(edges):
    return np.diff(np.interp(edges, np.r_[T, 20], np.r_[0, 0.01 * STEPS.cumsum()])) / np.diff(edges)


@pytest.mark.parametrize("every", [2, 5, 10, 24])
@pytest.mark.parametrize("filling", ["empty", "repeated", "interpolated"])
def test_a_slow_sensor_sets_the_clock_and_the_input_is_averaged(filling, every):
    taken = T[1::every]
    slow = {
        "empty": only(np.isin(T, taken), curve(T)),
        "repeated": curve(0.01 * ((ROWS - 1) // every * every + 1)),
        "interpolated": np.interp(T, taken, curve(taken)),
    }[filling]
    data = made(y=np.c_[slow, T])
    assert data.dt == pytest.approx(0.01 * every) and data.t is None and data.repairs == ()
    assert len(data.starts) == 1 and len(data) >= len(taken) - 1
    np.testing.assert_allclose(data.y[1:-1, 0], curve(times_of(data))[1:-1], atol=1e-5)
    np.testing.assert_allclose(data.u[:-1, 0], mean_input(times_of(data)), atol=1e-4)
    assert ("reading every" if filling == "empty" else f"'y1' updates every {every} rows") in data.notes[0]


@pytest.mark.parametrize("rate", [7, 30, 64, 90])
def test_a_sensor_whose_clock_is_no_multiple_of_the_rows(rate):
    data = made(y=np.c_[curve(np.floor(rate * (T + 0.0037)) / rate - 0.0037), T])
    assert data.dt == pytest.approx(1 / rate, rel=1e-3) and len(data.starts) == 1 and data.repairs == ()
    np.testing.assert_allclose(data.y[:, 0], curve(times_of(data)), atol=0.006)


@pytest.mark.parametrize("digits", [4, 6])
def test_interpolation_between_the_rows_and_rounded(digits):
    taken = np.arange(-0.018, 21, 0.083)
    data = made(y=np.c_[np.interp(T, taken, curve(taken)).round(digits), T])
    assert data.dt == pytest.approx(0.083, rel=1e-3) and len(data.starts) == 1
    np.testing.assert_allclose(data.y[:, 0], curve(times_of(data)), atol=1e-3)


@pytest.mark.parametrize("filling", ["repeated", "interpolated"])
def test_a_slow_sensor_is_found_in_a_long_log_of_many_runs(filling):
    t = 0.01 * np.arange(20_001)
    runs = [curve(t[::4] + shift) for shift in range(5)]
    y = [run.repeat(4)[: len(t)] if filling == "repeated" else np.interp(t, t[::4], run) for run in runs]
    data = made(y=y, u=[np.sin(7 * t)] * 5, dt=0.01)
    assert data.dt == pytest.approx(0.04) and len(data.starts) == 5


def test_a_sensor_that_is_coarse_as_well_as_slow():
    data = made(y=np.c_[(curve(0.1 * (ROWS // 10) / 4) * 16).round() / 16, T])
    np.testing.assert_allclose(times_of(data), T[::10])


def test_a_faster_sensor_is_interpolated_even_across_a_wrap():
    angle = only(ROWS % 3 == 1, (other(T) + 2 * T) % (2 * np.pi))
    data = made(y=np.c_[only(ROWS % 5 == 0, curve(T)), T, angle])
    t = times_of(data)
    assert list(data.periods) == ["y3"] and len(data.starts) == 1
    np.testing.assert_allclose(np.exp(1j * data.y[:, 2]), np.exp(1j * (other(t) + 2 * t)), atol=1e-4)


@pytest.mark.parametrize("silent", ["sensor", "input"])
def test_nothing_is_made_up_across_a_dropout(silent):
    lost = {name: (ROWS // 100 == 10) & (name == silent) for name in ("sensor", "input")}
    data = made(
        y=np.c_[only(ROWS % 4 == 0, curve(T)), T, only((ROWS % 2 == 1) & ~lost["sensor"], other(T))],
        u=only((ROWS % 2 == 0) & ~lost["input"], STEPS),
    )
    assert len(data.starts) == 2 and data.repairs and not (np.abs(times_of(data) - 10.5) < 0.45).any()


def test_an_input_that_is_logged_on_change_holds_for_good():
    u = STEPS[7 * np.minimum(ROWS // 30, 40)]
    data = made(y=curve(T), u=only(np.diff(u, prepend=0) != 0, u))
    np.testing.assert_array_equal(data.u[:, 0], u)


def test_runs_are_aligned_one_by_one():
    held = curve(0.05 * (ROWS // 5))
    data = made(y=np.r_[held, -held], u=np.r_[STEPS, STEPS], t=np.r_[T, T])
    assert data.stops.tolist() == [400, 800] and data.dt == 0.05
    np.testing.assert_array_equal(data.y[:, 0], np.r_[held[::5], -held[::5]])


@pytest.mark.parametrize(
    "signal",
    [
        pytest.param(np.r_[0, 0.01 * STEPS[:-1].cumsum()], id="integrator"),
        pytest.param(np.r_[np.zeros(11), 0.01 * STEPS[:-11].cumsum()], id="late integrator"),
        pytest.param((0.2 * T).round(1), id="coarse ramp"),
        pytest.param(curve(T / 5).round(2), id="coarse curve"),
        pytest.param(
            np.c_[curve(T), np.random.default_rng(1).normal(size=40).repeat(50)], id="stepped setting"
        ),
    ],
)
def test_signals_that_only_look_filled_keep_their_rows(signal):
    data = made(y=signal)
    assert len(data) == len(T) and not any("clocks" in note for note in data.notes)


def test_an_interpolated_signal_is_not_taken_for_pasted_runs():
    taken = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.9, 60)) - 1
    assert made(y=np.interp(T, taken, curve(taken))).notes == ()


@pytest.mark.parametrize("tick", [0.0156, 0.04, 0.25])
def test_bursts_are_spread_evenly(tick):
    data = made(y=curve(T), t=1.7e9 + np.ceil(T / tick) * tick)
    assert (len(data), data.dt, data.t) == (2000, 0.01, None) and "bursts" in data.notes[0]


def test_samples_that_were_really_taken_in_bursts_keep_their_stamps():
    t = 0.02 * (ROWS // 2) + 0.001 * (ROWS % 2)
    assert not any("bursts" in note for note in made(y=curve(t), t=t).notes)


def test_repeated_stamps_are_not_blamed_on_a_coarse_clock_without_cause():
    rows = np.sort(np.r_[ROWS, np.random.default_rng(0).choice(ROWS[:500], 200)])
    with pytest.raises(KGFLError, match="Keep one row for each stamp"):
        made(y=np.random.default_rng(0).normal(size=len(rows)), u=np.sin(np.arange(len(rows))), t=T[rows])


@pytest.mark.parametrize(
    ("clock", "doubts"),
    [
        ({"t": pd.Series(10 * ROWS, name="time_ms")}, 0),
        ({"t": pd.Series(1e4 * ROWS, name="t [us]")}, 1),
        ({"t": pd.Series(10 * ROWS, name="time_ms") / 1000}, 1),
        ({"t": 10 * ROWS, "time_unit": "ms"}, 0),
        ({"t": 1_700_000_000_000 + 10 * ROWS}, 0),
        ({"t": pd.Series(pd.to_timedelta(10 * ROWS, "ms")).astype(str)}, 0),
        ({"t": pd.date_range("2024-03-01", periods=2000, freq="10ms").astype(str).to_numpy()}, 0),
    ],
)
def test_the_stamps_of_arrays_become_seconds(clock, doubts):
    data = made(y=curve(T), **clock)
    assert data.dt == pytest.approx(0.01) and len(data.repairs) == doubts


@pytest.mark.parametrize("step", [1, 2, 2.5, 10])
def test_bare_stamps_that_may_be_milliseconds_get_a_note(step):
    data = made(y=curve(T), t=step * ROWS)
    assert data.dt == pytest.approx(step) and "time_unit=" in data.repairs[0]
    assert made(y=curve(T), t=step * ROWS, time_unit="s").notes == ()
