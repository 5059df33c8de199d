"""What `kgfl export` chooses when no design is given, and that C written for release 0.1.0 still links."""

import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import kgfl_torch as kgfl
from kgfl_torch.cli import main
from kgfl_torch.plants import Pendulum

FILES = Path(__file__).parents[1] / "model" / "files"
# The declarations in the headers of release 0.1.0. The compiler refuses any that differs from today's.
RELEASED = """
#include <math.h>
#include <stdio.h>
#include "law.h"
void law_reference(const double x[2], const double x_dot[2], double reference[3]);
int law_inside_data(const double x[2]);
"""
PLAIN = "int law_step(const double x[2], const double *reference, double u[1]);"
WITH_MEMORY = """
void law_reset(law_memory *memory);
int law_step(law_memory *memory, const double x[%d], const double *reference, double u[1]);
"""
LOOP = """
int main(void)
{
    static double u[300 + DELAY][LAW_INPUTS];
    double x[LAW_STATES] = {0.3, 0.0};
    for (int k = 0; k < 300; k++) {
        if (law_step(x, 0, u[k + DELAY]) & LAW_INVALID)
            return 1;
        for (int part = 0; part < 100; part++) {
            x[0] += 1e-4 * x[1];
            x[1] += 1e-4 * (9.81 * sin(x[0]) - 0.2 * x[1] + u[k][0]);
        }
    }
    printf("%g", hypot(x[0], x[1]));
    return 0;
}
"""

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def pendulum():
    return kgfl.fit(Pendulum().collect())


@pytest.fixture
def export(pendulum, tmp_path, monkeypatch):
    """Exports a saved model, or else the pendulum with this delay."""
    monkeypatch.chdir(tmp_path)

    def export(*options, model="model.safetensors", delay=0, to="law.c"):
        monkeypatch.setattr(pendulum, "signals", replace(pendulum.signals, delay=delay))
        pendulum.save("model.safetensors")
        assert main(["export", f"model={model}", f"to={to}", *options]) == 0

    return export


def run_caller(text, *flags):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    Path("main.c").write_text(RELEASED + text)
    subprocess.run(["cc", "-std=c99", "-Werror", *flags, "main.c", "law.c", "-lm", "-o", "main"], check=True)
    return subprocess.check_output(["./main"], text=True)


@pytest.mark.parametrize("delay", [0, 2])
def test_a_released_caller_balances_the_pendulum_faster_than_the_released_poles(export, delay, capsys):
    export(delay=delay)
    assert float(run_caller(PLAIN + LOOP, f"-DDELAY={delay}")) < 1e-4  # poles at -1 ± i leave 1e-2
    said = capsys.readouterr().out
    assert "calls for a bandwidth" in said
    assert "controller.bandwidth=auto adds" in said


@pytest.mark.parametrize(
    ("file", "options", "declared"),
    [
        ("v1-rows", [], PLAIN),
        ("v1-output-only", [], PLAIN),
        ("v1-rows", ["controller.integral=true"], WITH_MEMORY % 2),
        ("v1-output-only", ["controller.observer=true"], WITH_MEMORY % 1),
    ],
    ids=["states", "output", "integral", "observer"],
)
def test_a_released_file_keeps_the_released_declarations(export, file, options, declared):
    export(*options, model=FILES / f"{file}.safetensors")
    assert run_caller(declared + 'int main(void) { printf("%d", LAW_STATES); }') == "2"


@pytest.mark.parametrize(
    ("source", "need"),
    [({"delay": 25}, "a predictor"), ({"model": FILES / "v2-hidden-curve.safetensors"}, "an observer")],
)
def test_a_model_that_needs_a_memory_gets_the_whole_controller(export, source, need, capsys):
    export(**source)
    assert f"this model needs {need}" in capsys.readouterr().out
    assert_exported(kgfl.load(source.get("model", "model.safetensors")).controller(bandwidth="auto"))


def test_a_delay_far_beyond_the_plants_pace_needs_no_memory_if_slow_poles_bear_it(export):
    dt, rng = 0.002, np.random.default_rng(0)
    u, start = rng.uniform(-1, 1, (100, 30)), rng.uniform(-1, 1, (2, 100, 1))
    speed = start[0] + np.c_[np.zeros(100), 100 * dt * u].cumsum(1)  # of a light mass
    position = 0.02 * start[1] + np.c_[np.zeros(100), dt * (speed[:, 1:] + speed[:, :-1]) / 2].cumsum(1)
    mass = kgfl.fit(kgfl.Trajectories(x=np.stack([position, speed], -1), u=u[..., None], dt=dt))
    mass.signals = replace(mass.signals, delay=80)
    mass.save("mass.safetensors")
    export(model="mass.safetensors")
    assert PLAIN in Path("law.h").read_text()


def test_a_bandwidth_that_is_given_brings_the_whole_controller(export, pendulum):
    export("controller.bandwidth=auto")
    assert_exported(pendulum.controller(bandwidth="auto"))


def assert_exported(controller):
    expected, _ = controller.export("expected/law.c")
    assert Path("law.c").read_text() == expected.read_text()


@pytest.mark.parametrize("options", [[], ["controller.bandwidth=7"]])
def test_in_onnx_a_bandwidth_only_places_the_poles(export, pendulum, options):
    onnxruntime, x = pytest.importorskip("onnxruntime"), np.array([[0.3, -0.2]])
    export(*options, to="law.onnx")
    bandwidth = 7 if options else pendulum.controller(bandwidth="auto", integral=False).bandwidth
    exported = onnxruntime.InferenceSession("law.onnx").run(None, {"x": x})[0]
    np.testing.assert_allclose(exported, pendulum.controller([-bandwidth] * 2, dt=0.01)(x))
