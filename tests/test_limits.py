"""Small inputs that ask for huge amounts of work get a quick KGFLError, or simply work."""

import contextlib
import gzip
import json
import re
import signal
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import safetensors.torch
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import kgfl_torch as kgfl
from kgfl_torch.io import files
from kgfl_torch.model.file import checksum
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


@pytest.fixture(scope="module")
def forge(data, tmp_path_factory):
    """Writes a model file with a right checksum, and another text in one entry of its description."""
    path = tmp_path_factory.mktemp("forged") / "model.safetensors"
    kgfl.fit(data).save(path)
    tensors = safetensors.torch.load(path.read_bytes())
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()

    def forge(keys, junk):
        """A number among the keys picks an entry by its place."""
        parent, key = {"": json.loads(metadata["model"])}, ""
        root = parent
        for choice in keys:
            if isinstance(node := parent[key], dict | list) and node:
                places = list(node) if isinstance(node, dict) else range(len(node))
                parent, key = node, choice if isinstance(choice, str) else places[choice % len(places)]
        parent[key] = "JUNK"
        text = json.dumps(root[""]).replace('"JUNK"', junk)
        safetensors.torch.save_file(
            tensors, path, metadata | {"model": text, "sha256": checksum(text, tensors)}
        )
        return path

    return forge


@pytest.mark.parametrize(
    ("key", "junk", "cause"),
    [
        ("relative_degree", "[10000000000]", "relative degree"),
        ("relative_degree", "[-1]", "relative degree"),
        ("features", json.dumps([{"kind": "MLP", "hidden": [5000] * 200}]), "200 layers"),
        ("features", "[" * 10**5 + "]" * 10**5, "damaged"),
    ],
    ids=["huge degree", "negative degree", "huge MLP", "deep JSON"],
)
def test_a_model_file_that_asks_too_much(forge, key, junk, cause):
    with capped(), pytest.raises(kgfl.KGFLError, match=cause):
        kgfl.load(forge([key], junk))


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    keys=st.lists(st.integers(0, 30), min_size=1, max_size=5),
    junk=st.sampled_from(["null", "-1", "0", "10000000000", "9" * 400, "NaN", '"x"', "[]", "{}", "[[1]]"]),
)
def test_a_mutated_model_file_works_or_is_refused(forge, keys, junk):
    with capped(), contextlib.suppress(kgfl.KGFLError):
        model = kgfl.load(forge(keys, junk))
        assert model.eta([0.1, 0.0]).shape == (1, 1) and "Linearization" in repr(model)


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
