"""Bad readings are named, and good ones that resemble them are left alone."""

import numpy as np
import pytest
from scipy.signal import lfilter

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


def test_a_note_that_only_informs_is_no_repair():
    assert noted("wrapped angles", y=3 * T % (2 * np.pi)).repairs == ()


@pytest.mark.parametrize("part", ["Est", "Val"])
def test_measured_tanks_overflow_in_one_unbroken_run(measured, part):
    with pytest.warns(KGFLWarning, match="clipped at 10 in"):
        data = read(
            measured / "cascaded_tanks/dataBenchmark.csv", outputs=f"y{part}", inputs=f"u{part}", dt=4
        )
    assert data.clipped == {f"y{part}": (-np.inf, 10)} and data.stops.tolist() == [1024]
