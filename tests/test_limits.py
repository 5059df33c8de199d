"""Small inputs that ask for huge amounts of work get a quick KGFLError, or simply work."""

import contextlib
import gzip
import re
import signal
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import kgfl_torch as kgfl
from kgfl_torch.io import files
from kgfl_torch.model.program import Program

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps are those of Linux")
T = 0.25 * np.arange(40)
LOG = {"t": T, "pos": np.sin(T), "u": np.cos(3 * T)}


@contextlib.contextmanager
def capped(seconds=20, megabytes=1000):
    """Caps on processor time and on further memory, far above what a sound run needs."""
    import resource

    def give_up(*_):
        pytest.fail(f"still at work after {seconds} s")

    used = 1024 * int(re.search(r"VmData:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    limits, handler = resource.getrlimit(resource.RLIMIT_DATA), signal.signal(signal.SIGPROF, give_up)
    resource.setrlimit(resource.RLIMIT_DATA, (used + megabytes * 2**20, limits[1]))
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
        resource.setrlimit(resource.RLIMIT_DATA, limits)


@pytest.fixture(scope="module")
def data(swings):
    return kgfl.Trajectories(*swings, dt=0.01)


@pytest.mark.parametrize("hidden", [[5000] * 200, [5000, 5000], [2] * 10**5])
def test_a_huge_mlp(data, hidden):
    with capped(), pytest.raises(kgfl.KGFLError, match="fewer or narrower layers"):
        kgfl.fit(data, dictionary=kgfl.MLP(hidden))


@pytest.mark.parametrize(
    "formula",
    [
        "x1*tanh(9^9^9^9)",
        "x1*tanh((1/9)^9^9)",
        "x1*tanh(exp(exp(exp(9))))",
        "tanh((((9*x1)^99)^99)^99)",
        "x1*tanh((x2/x2*9)^(x2/x2*9)^9^9)",
        "tanh(" * 12 + "x1" + ")" * 12,
        "-" * 390 + "x1",
    ],
)
def test_a_formula_without_end(data, formula):
    with capped(), pytest.raises(kgfl.KGFLError, match=r"constant|nested"):
        kgfl.fit(data, dictionary=kgfl.Functions([formula]))


FORMULAS = st.recursive(
    st.sampled_from(["x1", "x2", "9", "99", "0", "0.5", "1e200", "pi"]),
    lambda part: (
        st.builds("({}{}{})".format, part, st.sampled_from("+-*/^^"), part)
        | st.builds(
            "{}({})".format, st.sampled_from(["tanh", "cosh", "exp", "sqrt", "log", "abs", "tan", "-"]), part
        )
    ),
    max_leaves=12,
)


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(FORMULAS, st.integers(0, 60), st.sampled_from(["", "", "", *"^^()$`'.,_j\0", "^9^9", "True", "$9"]))
def test_a_mutated_formula_is_compiled_or_refused(formula, place, junk):
    with capped(), contextlib.suppress(kgfl.KGFLError):
        dictionary = kgfl.Functions([formula[:place] + junk + formula[place:]])
        assert dictionary(torch.ones(3, 2)).shape == (3, 1)
        program = Program()
        x = program.inputs(2)
        program.function([x], program.jacobian(dictionary.symbolic(x, program.let), x))


@pytest.mark.parametrize("value", [None, "note"])
def test_a_workbook_with_cells_in_its_far_corners(tmp_path, value):
    book = openpyxl.Workbook()
    for row in [list(LOG), *np.column_stack(list(LOG.values())).tolist()]:
        book.active.append(row)
    book.active["XFD1"] = value
    for corner in "XFD1", "A1048576":
        book.active[corner].font = openpyxl.styles.Font(bold=True)
    book.save(tmp_path / "a.xlsx")
    with capped():
        assert len(kgfl.read(tmp_path, outputs="pos", inputs="u")) == 40


def test_an_npz_loads_only_what_is_asked_for(tmp_path):
    np.savez(tmp_path / "a.npz", **LOG)
    with zipfile.ZipFile(tmp_path / "a.npz", "a") as archive, archive.open("video.npy", "w") as video:
        np.lib.format.write_array_header_1_0(
            video, {"descr": "u1", "fortran_order": False, "shape": (5000, 1000, 1000)}
        )
    with capped():
        assert len(kgfl.read(tmp_path, outputs="pos", inputs="u")) == 40
        with pytest.raises(kgfl.KGFLError, match=r"4\.7 GiB"):
            kgfl.read(tmp_path, outputs="video", inputs="u")


def test_unpacking_stops_at_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 100_000)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"t,pos,u\n" + b"0,0,0\n" * 100_000))
    with pytest.raises(kgfl.KGFLError, match="Unpacked"):
        kgfl.read(tmp_path, outputs="pos", inputs="u")


def test_a_bar_in_a_name_stays_within_its_cell():
    from kgfl_torch.experiments.tables import table

    assert table([{"|v|": "a|b\nc"}]).splitlines() == [r"| \|v\|  |", "| ------ |", r"| a\|b c |"]
