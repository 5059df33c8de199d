"""Shapes, names, errors and the held-out split."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch

from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.errors import KGFLError, KGFLWarning

pytestmark = pytest.mark.filterwarnings("error")
T = 0.01 * np.arange(50)
PHASES = np.arange(6.0)[:, None]
X = np.stack([np.sin(3 * T + PHASES), np.cos(5 * T + PHASES)], axis=-1)
U = np.random.default_rng(0).normal(size=(6, 50, 1))


@pytest.mark.parametrize(
    "given",
    [
        {"x": X, "u": U, "dt": 0.01},
        {"x": X, "u": U[..., 0], "t": T},
        {"x": list(X), "u": list(U[..., 0]), "t": [T] * 6},
        {"x": X.tolist(), "u": U.tolist(), "t": T + 100 * PHASES},
        {
            "x": torch.tensor(X, requires_grad=True),
            "u": list(torch.tensor(U)),
            "dt": torch.tensor(0.01, dtype=float),
        },
        {
            "x": [pd.DataFrame(run) for run in X],
            "u": [pd.Series(run[:, 0]) for run in U],
            "t": T.astype("f4"),
        },
        {
            "x": np.asfortranarray(X),
            "u": U,
            "t": pd.date_range("2024-03-01", periods=50, freq="10ms", tz="UTC"),
        },
        {"x": X, "u": U, "dt": pd.Timedelta("10ms")},
    ],
)
def test_every_layout_gives_the_same_runs(given):
    data = Trajectories(**given)
    np.testing.assert_array_equal(data.x, X.reshape(-1, 2))
    np.testing.assert_array_equal(data.u, U.reshape(-1, 1))
    assert (data.t, data.y, data.dt, data.notes, len(data)) == (None, None, 0.01, (), 300)
    assert data.starts.tolist() == [0, 50, 100, 150, 200, 250] == (data.stops - 50).tolist()
    assert (data.state_names, data.input_names, data.output_names) == (("x1", "x2"), ("u1",), ())


def test_runs_of_unequal_length_with_short_inputs():
    data = Trajectories([X[0], X[1, :7], X[2, :20]], [U[0, :-1], U[1, :7], U[2, :19]], dt=0.01)
    assert data.stops.tolist() == [50, 57, 77]
    np.testing.assert_array_equal(data.u, np.r_[U[0, :49], U[0, 48:49], U[1, :7], U[2, :19], U[2, 18:19]])


def test_a_list_of_vectors_is_rows_or_runs_as_the_input_says():
    rows = Trajectories(list(X[0]), list(U[0, :-1]), dt=0.01)
    np.testing.assert_array_equal(rows.x, X[0])
    runs = Trajectories(y=list(X[..., 0]), u=list(U[:, :-1, 0]), dt=0.01)
    assert runs.y.shape == (300, 1) and len(runs.starts) == 6 and runs.x is None


def test_float32_and_unsigned_integers():
    counts = (1000 * X + 2000).astype(np.uint16)
    data = Trajectories(counts, U.astype(np.float32), t=np.arange(50, dtype=np.uint8))
    assert data.x.dtype == data.u.dtype == np.float64 and data.dt == 1
    np.testing.assert_array_equal(data.x, counts.reshape(-1, 2))


def test_pandas_gives_names_and_an_output_may_be_a_state():
    frames = [
        pd.DataFrame({"pos": x[:, 0], "vel": x[:, 1], "force": u[:, 0]}) for x, u in zip(X, U, strict=True)
    ]
    states = [frames[0][["pos", "vel"]], frames[1][["vel", "pos"]]]
    data = Trajectories(states, [f["force"] for f in frames[:2]], y=[f["pos"] for f in frames[:2]], dt=0.01)
    np.testing.assert_array_equal(data.x, X[:2].reshape(-1, 2))
    names = "states=['pos', 'vel'], inputs=['force'], outputs=['pos']"
    assert repr(data) == f"Trajectories(100 rows in 2 run(s), dt=0.01, {names})"


def test_clean_arrays_are_not_copied_and_dirty_ones_not_changed():
    data = Trajectories(X, U, dt=0.01)
    assert np.shares_memory(data.x, X) and np.shares_memory(data.u, U)
    u = U.copy()
    u[:, -1] = np.nan
    padded = Trajectories(X, u, dt=0.01)
    assert len(padded) == 300 and np.isnan(u[:, -1]).all() and np.isfinite(padded.u).all()


def test_masked_and_nullable_values_are_missing():
    hole = np.arange(50) == 20
    for y in np.ma.array(X[0, :, 0], mask=hole), pd.Series(X[0, :, 0], dtype="Float64").mask(hole):
        with pytest.warns(KGFLWarning, match="1 of 50 rows have missing"):
            assert Trajectories(y=y, u=U[0], dt=0.01).stops.tolist() == [20, 49]


def test_temporaries_do_not_grow_with_the_data():
    peaks = []
    for copies in 400, 1600:
        x, u = np.tile(X, (copies, 1, 1)), np.tile(U, (copies, 1, 1))
        tracemalloc.start()
        Trajectories(x, u, t=T)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u": None}, "inputs u"),
        ({"x": None}, "states x or the outputs y"),
        ({"t": T}, "both"),
        ({"dt": None}, "neither"),
        *[({"dt": dt}, "dt must be one positive number") for dt in (0, -1, np.nan, np.inf, "1", True, T)],
        ({"dt": None, "t": T[:-1]}, "50 rows but t has 49"),
        ({"dt": None, "t": X[0]}, r"t has shape \(50, 2\)"),
        ({"u": U[0, :40]}, "50 rows but u has 40"),
        ({"u": U}, r"1 run\(s\) but u has 6"),
        ({"x": X[0].T}, "transposed"),
        ({"u": U[0].T}, "transpose"),
        ({"x": X[0].T, "u": U[0].T}, "transposed"),
        ({"x": X[:, :11].swapaxes(1, 2), "u": U[:, :10].swapaxes(1, 2)}, "transposed"),
        ({"x": [X[0], X[1, :, :1]], "u": U[:2]}, "same width"),
        ({"x": X[None]}, "has shape"),
        ({"x": []}, "has shape"),
        ({"x": 3.0}, "has shape"),
        ({"x": "log.csv"}, "real numbers"),
        ({"x": {"pos": T}}, "not an array of numbers"),
        ({"x": X[0] * 1j}, "real numbers"),
        ({"x": X[:, :1], "u": U[:, :1]}, "more than one row"),
        ({"x": X[0] * [1, np.nan]}, r"50 of 50 rows have missing values \(NaN\) in 'x2'"),
        ({"u": np.where(T[7] == T, np.inf, T)}, "'u1' is infinite at sample 8"),
        ({"u": np.full(50, 0.1)}, "input 'u1' is constant"),
        ({"x": X[0] * [1, 0]}, "state 'x2' is constant"),
        ({"x": X[0][:, [0, 1, 0]]}, "'x1' and 'x3' are duplicates"),
        ({"x": np.c_[X[0], X[0] @ [2, 3] + 7].astype("f4")}, "'x1' and 'x2' and 'x3'"),
        ({"u": np.c_[U[0], -2 * U[0]]}, "inputs 'u1' and 'u2'"),
        ({"state_names": ["a"]}, r"1 name\(s\) but x has 2"),
        ({"state_names": ["a", 2]}, "list of names"),
        ({"state_names": ["a", "b"], "input_names": "a"}, "'a' is named as 2"),
        ({"y": T, "output_names": "x1"}, "'x1' is named as 2"),
        ({"angles": ["theta"]}, "Unknown angle 'theta'.*x1, x2"),
        ({"angles": {"x1": 0}}, "period of 'x1'"),
    ],
)
def test_one_clear_error(change, message):
    with pytest.raises(KGFLError, match=message):
        Trajectories(**{"x": X[0], "u": U[0], "dt": 0.01} | change)


def test_unlike_scales_and_rare_pulses_are_not_faults():
    t = 1e-3 * np.arange(100_000)
    pulse = (np.arange(len(t)) == 70_001) * 1.0
    data = Trajectories(np.c_[300 + 1e-2 * np.sin(t), 1e2 * np.cos(t)], np.c_[np.sin(2 * t), pulse], t=t)
    assert data.notes == () and data.dt == 1e-3


@pytest.mark.parametrize("share", [0.1, 0.2, 0.5])
@pytest.mark.parametrize("lengths", [[20] * 40, [500], [300, 3, 200], [900, 5, 5, 5, 5, 5], [2] * 50])
def test_split_shares_out_every_row_once(lengths, share):
    rows = np.split(np.arange(sum(lengths), dtype=float), np.cumsum(lengths)[:-1])
    data = Trajectories(
        [r[:, None] for r in rows], [np.sin(r) for r in rows], t=[r + 0.1 * np.sin(r) for r in rows]
    )
    fit, held = data.split(share)
    assert sorted(np.r_[fit.x, held.x].ravel()) == list(range(len(data)))
    assert len(held) / len(data) == pytest.approx(share, abs=0.02)
    for part in fit, held:
        np.testing.assert_array_equal(part.t, (part.x + 0.1 * part.u).ravel())
        assert all(
            (np.diff(part.x[a:b, 0]) == 1).all() and b - a > 1
            for a, b in zip(part.starts, part.stops, strict=True)
        )
    if len(lengths) > 10:
        assert len(fit.starts) + len(held.starts) == len(lengths)


def test_split_refuses_what_it_cannot_do():
    with pytest.raises(KGFLError, match="between 0 and 1"):
        Trajectories(X, U, dt=0.01).split(1)
    with pytest.raises(KGFLError, match="too few"):
        Trajectories(X[0, :3], U[0, :3], dt=0.01).split()
