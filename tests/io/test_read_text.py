"""A text table as people save it gives the same result as a clean one, or one clear error."""

import numpy as np
import pandas as pd
import pytest

from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.errors import KGFLError, KGFLWarning
from kgfl_torch.io import read, stream, text

pytestmark = pytest.mark.filterwarnings("error")
T = 0.25 * np.arange(40)
VALUES = np.c_[T, np.sin(T), 1234.5 + 20 * np.cos(T), np.sin(3 * T)].round(4)
ROWS = [",".join(map(str, row)) for row in VALUES]
HEADER = "t,pos,Temp °C,torque"
BODY = "\n".join(ROWS) + "\n"
CLEAN = f"{HEADER}\n{BODY}"
SPACED = BODY.replace(",", "  ")
COLUMNS = {"time": "t", "states": ["pos", "Temp °C"], "inputs": ["torque"]}


@pytest.fixture(params=[7, 1000], ids=["blocks", "whole"])
def load(tmp_path, monkeypatch, request):
    monkeypatch.setattr(text, "BLOCK", request.param)

    def load(content, **options):
        path = tmp_path / "log [1].csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path, **COLUMNS | options)

    return load


def with_times(stamps, name="t", separator=","):
    rows = [
        separator.join([str(stamp), *row.split(",")[1:]]) for stamp, row in zip(stamps, ROWS, strict=True)
    ]
    return "\n".join([separator.join([name, *HEADER.split(",")[1:]]), *rows])


def with_row(k, row):
    return "\n".join([HEADER, *ROWS[:k], row, *ROWS[k + 1 :]])


def assert_clean(data):
    np.testing.assert_array_equal(np.c_[data.x, data.u], VALUES[:, 1:])
    assert data.dt == pytest.approx(0.25, rel=1e-6) and data.t is None and len(data.starts) == 1


VARIANTS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": "\n".join(
        '"' + r.replace(",", '","').replace(".", ",") + '"' for r in [HEADER, *ROWS]
    ),
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace(";12", ";1.2"),
    "spaces, quoted name": 't pos "Temp °C" torque\n' + SPACED.replace(".", ","),
    "spaces, aligned names": "t [s]   pos [m]   Temp °C   torque\n" + SPACED,
    "spaces under a header with commas": f"# {HEADER}\n{SPACED}",
    "comments": f"# rig 2\n# {HEADER}\n" + BODY.replace("\n5.0,", "\n# halfway\n5.0,"),
    "titles": f"sep=,\nRig 2; pendulum\nRate,4\nChannels,{HEADER}\n\n{CLEAN}",
    "units": f"{HEADER}\ns,m,-,N m\n{BODY}",
    "empty rows": CLEAN.replace("\n5.0,", "\n\n  \n,,,\n5.0,") + ",,,\n\n",
    "trailing commas": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "names": " T , POS (m) ,temp_°c,Torque \n" + BODY,
    "more columns": f"{HEADER},state,remark\n" + BODY.replace("\n", ',run 1,"a; b, c"\n'),
    "minus signs": CLEAN.replace("-", "\u2212"),
}


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_variants_read_alike(load, content):
    data = load(content)
    assert_clean(data)
    assert (data.state_names, data.input_names) == (("pos", "Temp °C"), ("torque",))


def test_a_code_page_is_found_from_the_names(load):
    assert_clean(load(CLEAN.replace("pos", "угол").encode("cp1251"), states=["угол", "Temp °C"]))


@pytest.mark.parametrize("top", ["", "Rig 2\n", "0,1,2,3\n"])
def test_columns_without_a_header_are_numbered(load, top):
    assert_clean(load(top + BODY, time="column1", states=["column2", "column3"], inputs="column4"))


DATES = pd.Timestamp("2024-03-01 23:59:55") + pd.to_timedelta(T, unit="s")
CLOCKS = {
    "ms": (with_times(1000 * T, "t [ms]"), {}),
    "suffix": (with_times(1e6 * T, "TimeUS"), {"time": "TimeUS"}),
    "units row": (with_times(1e6 * T).replace("\n", "\nµs,m,K,Nm\n", 1), {}),
    "option": (with_times(1e9 * T), {"time_unit": "ns"}),
    "minutes": (with_times(T / 60, "time (min)"), {"time": None}),
    **{f"epoch {k}": (with_times((1.7e9 + T) * k), {}) for k in (1, 1e3, 1e6)},
    "epoch ns": (with_times(DATES.as_unit("ns").astype("int64"), "%time"), {"time": "time"}),
    "iso": (with_times([date.isoformat() for date in DATES]), {}),
    "summer time": (with_times((DATES + pd.Timedelta("29D1h")).tz_localize("UTC").tz_convert("CET")), {}),
    "day first": (with_times(DATES.strftime("%d.%m.%Y %H:%M:%S,%f"), separator=";"), {}),
    "month first": (with_times(DATES.strftime("%m/%d/%Y %I:%M:%S.%f %p")), {}),
    "time of day": (with_times((DATES - pd.Timedelta("1h")).strftime("%H:%M:%S.%f")), {}),
    "dt": (CLEAN, {"time": None, "dt": 0.25}),
}


@pytest.mark.parametrize(("content", "options"), CLOCKS.values(), ids=CLOCKS)
def test_clocks_become_seconds(load, content, options):
    assert_clean(load(content, **options))


def test_a_guessed_unit_is_noted(load):
    with pytest.warns(KGFLWarning, match="read as seconds.*time_unit"):
        assert load(with_times(range(40))).dt == 1


@pytest.mark.parametrize(
    ("row", "note"),
    [
        *[(f"5.0,{cell},1240,0.6", "missing values") for cell in ("", "NaN", "n/a", "#DIV/0!", "-")],
        ("5.0,1240,0.6", "line 22"),
        ("5.0,-0,9,1240,0.6", "line 22"),
        ("sensor timeout", "line 22"),
    ],
)
def test_a_damaged_row_splits_the_run(load, row, note):
    with pytest.warns(KGFLWarning, match=note):
        data = load(with_row(20, row), time=None, dt=0.25)
    np.testing.assert_array_equal(np.c_[data.x, data.u], np.delete(VALUES[:, 1:], 20, axis=0))
    assert data.starts.tolist() == [0, 20]


def test_totals_are_not_a_sample(load):
    with pytest.warns(KGFLWarning, match="totals"):
        assert_clean(load(CLEAN + "Total,7.2,49380,0.4\n", time=None, dt=0.25))


def test_a_header_that_comes_again_begins_a_run(load):
    assert load(2 * VARIANTS["units"].replace("t,pos", "\ufefft,pos")).starts.tolist() == [0, 40]


@pytest.mark.parametrize(
    "marks", [[1] * 10 + [2] * 30, ["b"] * 10 + ["a"] * 30, ["a"] + [""] * 9 + ["b"] + [""] * 29]
)
def test_a_run_column(load, marks):
    content = "\n".join(f"{mark},{row}" for mark, row in zip(["trial", *marks], [HEADER, *ROWS], strict=True))
    assert load(content, run="trial").starts.tolist() == [0, 10]


def test_interleaved_runs_are_sorted_out(load):
    data = load("\n".join([f"run,{HEADER}", *(f"{k % 2},{row}" for k, row in enumerate(ROWS))]), run="run")
    np.testing.assert_array_equal(data.u[:, 0], np.r_[VALUES[::2, 3], VALUES[1::2, 3]])
    assert data.dt == 0.5


def test_labview_segments(load):
    segment = (
        "\t\nChannels\t2\t\t\nDelta_X\t2,5E-1\t2,5E-1\t\n***End_of_Header***\t\t\t\nX_Value\ta\tb\tComment\n"
    )
    rows = "".join(f"\t{row[1]}\t{row[3]}\n" for row in VALUES).replace(".", ",")
    content = "LabVIEW Measurement\t\nTime\t09:51:39,19\n***End_of_Header***\t\n" + 2 * (segment + rows)
    data = load(content, time=None, states="a", inputs="b")
    np.testing.assert_array_equal(np.c_[data.x, data.u], np.tile(VALUES[:, [1, 3]], (2, 1)))
    assert data.dt == 0.25 and data.starts.tolist() == [0, 40]


def test_an_ambiguous_comma_needs_the_option(load):
    content = "a;b\n1,250;2\n1,375;3\n1,500;5\n"
    options = {"time": None, "dt": 1, "states": "a", "inputs": "b"}
    with pytest.raises(KGFLError, match=r"Line 2, column 'a'.*decimal="):
        load(content, **options)
    assert [load(content, decimal=mark, **options).x[0, 0] for mark in ",."] == [1.25, 1250]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (
            CLEAN,
            {"inputs": "torqe"},
            r"no column 'torqe' \(is it 'torque'\?\).*'t', 'pos', 'Temp °C', 'torque'",
        ),
        (CLEAN, {"inputs": "POS"}, "asked for twice"),
        (CLEAN.replace("torque", "pos"), {}, "'pos' fits 2 columns"),
        (CLEAN.replace("t,", "T,", 1), {"time": None}, "time=.*dt="),
        (CLEAN, {"dt": 0.25}, "both"),
        (CLEAN, {"states": None}, "Name the columns"),
        (CLEAN, {"time_unit": "weeks"}, "Unknown time_unit"),
        (CLEAN, {"encoding": "klingon"}, "Unknown encoding"),
        (CLEAN, {"decimal": ";"}, "decimal must be"),
        (CLEAN.replace(".", ","), {}, "4 names but the rows have 8"),
        ('t pos "Temp °C" motor torque\n' + SPACED, {}, "5 words but the rows have 4"),
        (with_row(20, "5.0,about 1,1240,0.6"), {}, "Line 22, column 'pos': 'about 1' is not a number"),
        (with_row(20, "5.0,inf,1240,0.6"), {}, "'pos' is infinite"),
        (with_times(1000 * T), {}, "advances by 250.*time_unit="),
        (with_times(100 * T, "t [10 ms]"), {}, "time_unit="),
        (with_times(45352.4 + T / 86400), {}, "time_unit='d'"),
        (with_times([*DATES[:-1], "soon"]), {}, "'soon' in 't' is not a time"),
        (with_times(DATES.floor("s")), {}, "give dt"),
        ("\n".join([HEADER, *ROWS[::-1]]), {}, "backwards"),
        (HEADER, {}, "no rows"),
        ("", {}, "empty"),
        (bytes(range(256)), {}, "binary"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_one_clear_error(load, content, options, message):
    with pytest.raises(KGFLError, match=message):
        load(content, **options)


def test_disturbances_are_read_beside_the_inputs(tmp_path):
    t = 0.01 * np.arange(200)
    rows = np.column_stack([t, np.sin(t), np.cos(7 * t), np.where(np.arange(200) % 10, np.nan, 20 + t)])
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header="time,level,pump,Inflow (l/s)", comments="")
    columns = {"outputs": "level", "inputs": "pump", "disturbances": "inflow"}
    with pytest.warns(KGFLWarning, match="'inflow' was held"):
        logs = read(tmp_path, **columns), stream(tmp_path, **columns)[0]
    for data in logs:
        assert (data.input_names, data.disturbance_names) == (("pump",), ("inflow",))
        assert np.c_[data.u, data.d] == pytest.approx(np.c_[rows[:, 2], rows[::10, 3].repeat(10)])
        assert np.vstack([part.d for part in data.split()]) == pytest.approx(data.d)
    with pytest.raises(KGFLError, match="asked for twice"):
        read(tmp_path, **columns | {"disturbances": "pump"})
    with pytest.raises(KGFLError, match="disturbance 'd1' is constant"):
        Trajectories(y=rows[:, 1], u=rows[:, 2], d=np.ones(199), dt=0.01)
