"""Bad readings are named, and good ones that resemble them are left alone."""

import numpy as np
import pytest
from scipy.signal import lfilter, lsim, medfilt

from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.errors import KGFLWarning
from kgfl_torch.io import read

pytestmark = pytest.mark.filterwarnings("error")
T = 0.01 * np.arange(2000)
WAVE, PUSH = np.sin(3 * T) + 0.5 * np.sin(1.3 * T), np.sin(7 * T)
NOISE = np.random.default_rng(0).normal(size=len(T))
SWITCH = np.sign(np.sin(1.1 * T))


def noted(match, **signals):
    with pytest.warns(KGFLWarning) as caught:
        data = Trajectories(**{"u": PUSH, "dt": 0.01} | signals)
    assert len(caught) == 1 and match in data.notes[0]
    return data


@pytest.mark.parametrize("bounds", [(-0.8, 0.8), (-np.inf, 1.2), (-0.1, np.inf)])
@pytest.mark.parametrize(
    "signal", [WAVE, WAVE + 0.02 * NOISE, WAVE.round(2)], ids=["clean", "noisy", "coarse"]
)
def test_clipped_samples_are_named_and_keep_their_rows(signal, bounds):
    data = noted("'y1' is clipped at", y=signal.clip(*bounds))
    assert data.clipped == {"y1": bounds} and data.stops.tolist() == [2000] and data.repairs == data.notes
    assert data.split()[1].clipped == data.clipped


@pytest.mark.parametrize(
    "signal",
    [
        *(lfilter([0, 0.1], [1, -0.9], SWITCH).round(digits) for digits in (1, 2, 4, 16)),
        *(np.sin(0.5 * T).round(digits) for digits in (1, 2, 3)),
        np.maximum(T - 5, 0),
        (np.maximum(T - 5, 0) + 0.03 * NOISE).round(1),
    ],
)
def test_signals_that_rest_settle_or_turn_are_not_clipped(signal):
    data = Trajectories(y=signal, u=SWITCH + WAVE.clip(-0.01, 0.01), dt=0.01)
    assert data.clipped == {} and data.notes == ()


def test_a_limit_that_is_met_slowly_but_again_and_again():
    assert noted("clipped at 0.995", y=np.minimum(np.sin(T), 0.995)).clipped == {"y1": (-np.inf, 0.995)}


def test_the_highest_of_several_stops_is_no_limit():
    speed = np.where(np.abs(np.sin(T)) > 0.3, np.sign(np.sin(T)) * (1 + T * (20 - T)), 0)
    assert Trajectories(y=0.01 * speed.cumsum(), u=PUSH, dt=0.01).notes == ()


def test_a_note_that_only_informs_is_no_repair():
    assert noted("wrapped angles", y=3 * T % (2 * np.pi)).repairs == ()


@pytest.mark.parametrize("part", ["Est", "Val"])
def test_measured_tanks_overflow_in_one_unbroken_run(measured, part):
    with pytest.warns(KGFLWarning, match="clipped at 10 in"):
        data = read(
            measured / "cascaded_tanks/dataBenchmark.csv", outputs=f"y{part}", inputs=f"u{part}", dt=4
        )
    assert data.clipped == {f"y{part}": (-np.inf, 10)} and data.stops.tolist() == [1024]


@pytest.mark.parametrize(
    ("code", "rows"),
    [
        (-127, [100]),
        (85, [0, 1, 2]),
        (-9999, [*range(300, 500), 1999]),
        (9.9e37, [7]),
        (888.8, [50, 51]),
        (0, [100, 400, 401, 900]),
        (0, [*range(500, 560)]),
    ],
)
def test_error_codes_are_named_and_left_out(code, rows):
    signal = 20 + WAVE + 0.01 * NOISE
    data = noted(f"{len(rows)} reading(s) of {code:g}", y=np.where(np.isin(range(2000), rows), code, signal))
    np.testing.assert_array_equal(data.y[:, 0], np.delete(signal, rows))
    assert data.repairs == data.notes and set(data.starts[1:]) <= set(np.array(rows) - range(len(rows)))


def test_the_flat_peak_of_a_transient_is_no_error_code():
    signal = 0.01 * NOISE + 3 * np.exp(-(((T - 10) / 0.05) ** 2))
    assert Trajectories(y=medfilt(signal, 5), u=PUSH, dt=0.01).notes == ()


@pytest.mark.parametrize("noise", [0, 0.003])
def test_a_frozen_sensor_is_not_believed(noise):
    signal = WAVE + noise * NOISE
    data = noted("60 reading(s) that only repeat", y=np.r_[signal[:300], [signal[299]] * 60, signal[360:]])
    np.testing.assert_array_equal(data.y[:, 0], np.delete(signal, range(300, 360)))


def test_a_rest_before_a_seam_is_no_frozen_sensor():
    settling = (0.5 + np.exp(-2 * T[:1000]) * np.cos(5 * T[:1000])).round(3)
    assert len(noted("pasted end to end", y=np.r_[settling, settling])) == 2000


def test_an_input_may_leap_to_full_scale_but_not_to_nines():
    assert Trajectories(y=WAVE, u=np.where(T % 5 < 0.1, 255, PUSH), dt=0.01).notes == ()
    assert len(noted("of -999,", y=WAVE, u=np.where(T[70] == T, -999, PUSH))) == 1999


@pytest.mark.parametrize(("bits", "low", "count"), [(16, -(2**15), 1), (12, 0, 1), (32, 0, 1), (16, 0, 0.01)])
def test_a_counter_that_overflows_is_unwrapped(bits, low, count):
    counts = (2**bits * (WAVE + 0.1)).round()
    data = noted("overflows", y=count * ((counts - low) % 2**bits + low))
    np.testing.assert_allclose(data.y[:, 0], count * counts, atol=1e-6)
    assert len(data.starts) == 1


@pytest.mark.parametrize("volts", [5, 6, 6.6])
def test_a_voltage_that_switches_by_about_a_turn_is_no_angle(volts):
    signal = volts / 2 * SWITCH + 0.04 * NOISE
    assert Trajectories(y=signal, u=np.roll(SWITCH, -1), dt=0.01).periods == {}


@pytest.mark.parametrize("noise", [0, 0.003])
@pytest.mark.parametrize("names", [["cos", "sin"], ["s", "c"], ["a", "b"], ["b", "a"]])
def test_a_sine_and_cosine_become_their_angle(names, noise):
    pair = np.c_[np.cos(3 * WAVE), np.sin(3 * WAVE)] + noise * np.c_[NOISE, NOISE[::-1]]
    x = np.c_[pair[:, :: -1 if names[0] in "sb" else 1], np.gradient(WAVE)]
    data = noted("of one angle", x=x, state_names=[*names, "rate"])
    np.testing.assert_allclose(np.exp(1j * data.x[:, 0]), np.exp(3j * WAVE), atol=5 * noise + 1e-12)
    assert data.periods == {data.state_names[0]: 2 * np.pi} and data.state_names[1:] == ("rate",)


@pytest.mark.parametrize("noise", [0.02, 0.2])
def test_a_noisy_oscillator_keeps_both_states(noise):
    x = np.c_[np.cos(T), np.sin(T)] + noise * np.c_[NOISE, NOISE[::-1]]
    assert Trajectories(x, PUSH, dt=0.01).notes == ()


def test_a_rotor_that_never_turns_back_has_one_angle():
    angle = 10 * T + WAVE
    noted("of one angle", x=np.c_[np.cos(angle), np.sin(angle), np.gradient(angle)])


@pytest.mark.parametrize(("hold", "feedback"), [(1, None), (10, None), (5, lambda angle, speed: -4 * speed)])
def test_an_acceleration_is_no_state(record, pendulum, hold, feedback):
    x, u = (part[0] for part in record(pendulum, [-1, -1], [1, 1], 1, 800, hold=hold, feedback=feedback))
    x = np.c_[x[:-1], pendulum(*x[:-1].T, u[:, 0])[1]]
    data = noted("'x3' follows the input directly", x=x, u=u)
    np.testing.assert_array_equal(data.x, x[:, :2])


@pytest.mark.parametrize("u", [WAVE + PUSH, SWITCH], ids=["smooth", "steps"])
def test_an_acceleration_that_lags_by_a_row_is_named_but_not_one_behind_an_actuator(u):
    x = lsim(([[0, 1.0], [-9, -1]], [[0], [2.0]], np.eye(2), [[0], [0]]), u, T, interp=False)[2]
    acceleration = x @ [-9, -1] + 2 * np.r_[u[0], u[:-1]]
    assert noted("'x3' is an acceleration", x=np.c_[x, acceleration], u=u).x.shape[1] == 3
    chain = [[0, 1.0, 0], [0, 0, 1], [-90, -19, -11]], [[0], [0], [20.0]], np.eye(3), [[0]] * 3
    assert Trajectories(lsim(chain, u, T, interp=False)[2], u, dt=0.01).notes == ()


def test_a_state_that_the_input_follows_is_still_a_state(record, pendulum):
    x, u = (part[0] for part in record(pendulum, [-1, -1], [1, 1], 1, 2000))
    measured = x[:-1] + 0.1 * np.c_[0 * NOISE, NOISE]
    assert Trajectories(measured, 0.01 * u[:, 0] - measured @ [3, 5], dt=0.01).notes == ()
