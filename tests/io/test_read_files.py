"""Workbooks, Parquet, NumPy and MATLAB files; several files; and the measured logs."""

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat, savemat

from kgfl_torch.errors import KGFLError, KGFLWarning
from kgfl_torch.io import files, read, stream

pytestmark = pytest.mark.filterwarnings("error")
T = 0.25 * np.arange(40)
X, U = np.c_[np.sin(T), np.cos(T)].round(6), np.sin(3 * T).round(6)
FRAME = pd.DataFrame({"t": T, "pos": X[:, 0], "vel": X[:, 1], "force": U})
DATED = FRAME.assign(t=pd.Timestamp("2024-03-01") + pd.to_timedelta(T, unit="s"))
COLUMNS = {"time": "t", "states": ["pos", "vel"], "inputs": "force"}
ARRAYS = {name: FRAME[name].to_numpy() for name in FRAME}


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            file[name] = np.atleast_2d(array).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def channels():
    return np.array(list(ARRAYS.items()), dtype=[("Name", "O"), ("Data", "O")])


WRITERS = {
    "plain.xlsx": lambda path: FRAME.to_excel(path, startrow=3, startcol=2),
    "dates.xlsx": lambda path: DATED.to_excel(path, index=False),
    "text.xlsx": lambda path: FRAME.map(lambda value: str(value).replace(".", ",")).to_excel(path),
    "plain.parquet": lambda path: FRAME.to_parquet(path),
    "dates.parquet": lambda path: DATED.set_index("t").tz_localize("CET").to_parquet(path),
    "text.parquet": lambda path: DATED.astype(str).to_parquet(path),
    "plain.npz": lambda path: np.savez(path, **ARRAYS, settings={"gain": 2}),
    "records.npz": lambda path: np.savez_compressed(path, log=FRAME.to_records()),
    "rows.mat": lambda path: savemat(path, ARRAYS),
    "v4.mat": lambda path: savemat(path, ARRAYS, format="4", oned_as="column"),
    "nested.mat": lambda path: savemat(path, {"rig": {"name": "a", "log": ARRAYS}}, do_compression=True),
    "channels.mat": lambda path: savemat(path, {"rig": {"Y": channels()}}),
    "v73.mat": lambda path: save_v73(path, {f"rig/{name}": values for name, values in ARRAYS.items()}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats_read_alike_and_damage_is_reported(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    data = read(path, **COLUMNS)
    np.testing.assert_array_equal(np.c_[data.x, data.u], np.c_[X, U])
    assert (data.dt, data.t, data.state_names) == (0.25, None, ("pos", "vel"))
    with pytest.raises(KGFLError, match=r"no column 'speed'.*vel"):
        read(path, **COLUMNS | {"states": "speed"})
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(KGFLError, match=name):
        read(path, **COLUMNS)


def cell(*runs):
    array = np.empty(len(runs), object)
    array[:] = runs
    return array


@pytest.mark.parametrize(
    ("name", "variables", "stops"),
    [
        ("a.npz", {"x": X, "u": U[:-1], "dt": 0.25}, [40]),
        ("a.mat", {"x": X.T, "u": U, "Ts": 0.25}, [40]),
        ("a.npz", {"x": X.reshape(8, 5, 2), "u": U.reshape(8, 5)[:, :4], "t": T[:5]}, range(5, 41, 5)),
        ("a.npz", {"x": X, "u": U, "t": T, "run": T > 4}, [17, 40]),
        ("a.mat", {"x": cell(X[:9], X[9:]), "u": cell(U[:9], U[9:]), "dt": 0.25}, [9, 40]),
        ("a.mat", {"s": cell(*({"x": X[k], "u": U[k], "t": T[k]} for k in (np.s_[:9], np.s_[9:])))}, [9, 40]),
    ],
)
def test_matrices_and_runs(tmp_path, name, variables, stops):
    path = tmp_path / name
    savemat(path, variables) if name.endswith("mat") else np.savez(path, **variables)
    options = {"inputs": "u", "run": "run" if "run" in variables else None}
    data = read(path, states="x", outputs="x2", **options)
    np.testing.assert_array_equal(np.c_[data.x, data.y], X[:, [0, 1, 1]])
    np.testing.assert_array_equal(np.delete(data.u, data.stops - 1), np.delete(U, data.stops - 1))
    assert (data.state_names, data.stops.tolist(), data.dt) == (("x1", "x2"), list(stops), 0.25)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pos": cell(T, T[:5])}, "not a plain array"),
        ({"vel": T[:30]}, "'pos' has 40, 'vel' has 30"),
        ({"t": T[:30]}, "40 rows but t has 30"),
        ({"pos": 1j * T}, "not real numbers"),
        ({"pos": np.ones((40, 40))}, "too wide"),
        ({"t": X}, "one column"),
    ],
)
def test_arrays_that_do_not_fit(tmp_path, change, message):
    np.savez(tmp_path / "a.npz", **ARRAYS | change)
    with pytest.raises(KGFLError, match=message):
        read(tmp_path / "a.npz", **COLUMNS)


def test_the_sheet_with_the_columns_is_read_unless_there_are_two(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"remarks": ["rig 2"]}).to_excel(book, sheet_name="notes")
        FRAME.to_excel(book, sheet_name="first")
        FRAME[:9].assign(heat=T[:9]).to_excel(book, sheet_name="second")
    assert len(read(tmp_path, **COLUMNS | {"inputs": "heat"})) == 9
    assert len(read(tmp_path, **COLUMNS, sheet="first")) == 40
    with pytest.raises(KGFLError, match=r"'first', 'second'.*sheet="):
        read(tmp_path, **COLUMNS)


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "steps [old]"
    folder.mkdir()
    for k in 10, 2, 3:
        FRAME[:k].assign(force=k).to_csv(folder / f"run{k}.csv")
    (folder / ".run1.csv").write_text("hidden")
    (folder / "notes.md").write_text("no log")
    return folder


def test_a_folder_a_glob_and_a_list(folder):
    for path in folder, f"{folder}/run*.csv", [folder / f"run{k}.csv" for k in (2, 3, 10)]:
        data = read(path, **COLUMNS)
        assert data.stops.tolist() == [2, 5, 15] and data.u[data.starts, 0].tolist() == [2, 3, 10]
    for path, message in (folder / "*.tsv", "no file"), (folder.parent, "holds no log"), ([], "Give a file"):
        with pytest.raises(KGFLError, match=message):
            read(path, **COLUMNS)


def test_a_stream_reads_on_access_and_keeps_nothing(folder):
    logs = stream(folder, **COLUMNS)
    assert [len(data) for data in logs] == [2, 3, 10] and len(logs[1:]) == 2
    with pytest.raises(KGFLError, match="'force' is constant"):
        logs[-1].check_columns()
    (folder / "run3.csv").write_text("a,b\n1,2\n")
    assert len(logs[0]) == 2
    with pytest.raises(KGFLError, match=r"run3\.csv.*no column"):
        logs[1]


def test_the_size_limit_counts_all_files_and_unpacked_bytes(folder, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", (folder / "run10.csv").stat().st_size)
    with pytest.raises(KGFLError, match=r"limit.*stream"):
        read(folder, **COLUMNS)
    assert len(stream(folder, **COLUMNS)[2]) == 10
    monkeypatch.setattr(files, "MAX_BYTES", 100_000)
    zeros = dict.fromkeys(ARRAYS, np.zeros(100_000))
    np.savez_compressed(folder / "a.npz", **zeros)
    savemat(folder / "a.mat", zeros, do_compression=True)
    pd.DataFrame(zeros).to_parquet(folder / "a.parquet")
    for path in folder.glob("a.*"):
        with pytest.raises(KGFLError, match="Unpacked"):
            read(path, **COLUMNS)


@pytest.mark.parametrize(
    ("name", "time", "columns", "dt"),
    [
        ("unbalanced_disk/training-val-test-data.csv", None, {"th": 1, "u": 0}, 0.025),
        ("silverbox/SNLS80mV.csv", None, {"V2": 1, "V1": 0}, 1 / 610.35),
        *[
            (
                f"double_pendulum/trajectory_0{k}.csv",
                "time",
                {"vel_meas1": 3, "vel_meas2": 4, "tau_con1": 9},
                0.002,
            )
            for k in "01"
        ],
        ("tclab/energy_balance_mimo.txt", "Time (sec)", {"Temperature 1": 3, "Heater 2 (%)": 2}, 1),
        ("tclab/second_order_mimo.txt", "time", {"Temperature 2": 4, "Heater 1": 1}, 3),
    ],
)
def test_measured_tables(measured, name, time, columns, dt):
    *outputs, u = columns
    data = read(measured / name, outputs=outputs, inputs=u, time=time, dt=None if time else dt)
    expected = np.loadtxt(measured / name, delimiter=",", skiprows=1, usecols=list(columns.values()))
    np.testing.assert_array_equal(np.c_[data.y, data.u], expected)
    assert data.dt == pytest.approx(dt, rel=1e-3) and (data.t is None) == (time is None)


@pytest.mark.parametrize(
    ("name", "y", "u", "dt"),
    [
        ("emps/DATA_EMPS.mat", "qm", "vir", 0.001),
        ("emps/DATA_EMPS_PULSES.mat", "qm", "vir", 0.001),
        ("silverbox/SNLS80mV.mat", "V2", "V1", 1 / 610.35),
        ("unbalanced_disk/disk-measurement-dataset-1.npz", "th", "u", 0.025),
    ],
)
def test_measured_arrays(measured, name, y, u, dt):
    expected = loadmat(measured / name) if name.endswith("mat") else dict(np.load(measured / name))
    data = read(measured / name, outputs=y, inputs=u, dt=None if "t" in expected else dt)
    np.testing.assert_array_equal(np.c_[data.y, data.u], np.c_[expected[y].ravel(), expected[u].ravel()])
    assert data.dt == pytest.approx(dt, rel=1e-6) and data.t is None


def test_measured_labview(measured):
    data = read(measured / "formats/short.lvm", outputs="Response (Trigger)", inputs="Excitation")
    assert len(data) == 10 and data.dt == pytest.approx(1 / 25_600)
    assert (data.u[0, 0], data.y[-1, 0]) == pytest.approx((0.914, 1.2128), abs=1e-4)


def test_measured_struct_array(measured):
    path = measured / "formats/aquisicao_02_mpc_modelo_NARX.mat"
    data = read(path, time="X.Data", outputs="In2", inputs="Y(1).Data")
    with h5py.File(path) as file:
        first, second, _ = (file[reference][()] for reference in file[path.stem]["Y/Data"][:, 0])
    np.testing.assert_array_equal(np.c_[data.u, data.y], np.c_[first, second])
    assert data.dt == pytest.approx(1e-3, rel=1e-3)


def test_measured_px4(measured):
    path = measured / "formats/sample_actuator_controls_0_0.csv"
    with pytest.warns(KGFLWarning, match="microseconds"):
        data = read(path, time="timestamp", outputs="control[0]", inputs="control[1]")
    expected = np.loadtxt(path, delimiter=",", skiprows=1)
    np.testing.assert_allclose(np.c_[1e6 * data.t, data.y, data.u], expected[:, [0, 2, 3]], rtol=1e-14)
