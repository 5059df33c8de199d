import shutil
import subprocess

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from kgfl_torch.dictionaries.functions import Functions
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.dictionaries.mlp import MLP
from kgfl_torch.dictionaries.sum import Sum
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.features import Features
from kgfl_torch.model.transform import Fields, LieForm, RowForm, state_coefficients

POLES = [-1 + 1j, -1 - 1j]
FORMULAS = ["sin(x1)*cos(x2)", "tan(x2/4)", "atan(x2)", "sinh(x2/3)", "cosh(x1)/(1 + x2^2)", "sign(x2)"]
FORMULAS += ["abs(x1)^1.5", "log(1 + x2^2)", "sqrt(2 + x1^2)^-3", "-sin(4)*exp(-x1)", "2^tanh(x2)", "x2^5/9"]
DICTIONARIES = {"hermite": lambda: Hermite(3), "functions": lambda: Functions(FORMULAS), "mlp": MLP}


@pytest.fixture
def random_model(exact_model):
    def build(dictionary, lie):
        """A double integrator with a wrapped angle, plus a random amount of every feature."""
        torch.manual_seed(0)
        model = exact_model((2,), ["x1", "x2"], ["x1"], ["1"], periods=(3.0, 0.0))
        features = Features(Sum([Hermite(1, True), dictionary()]).bind(model.transform.features.space))
        features.freeze()
        centre = torch.tensor([0.5], dtype=torch.float64)
        model.fields = Fields(features, centre)
        model.transform = transform = (
            LieForm(features, (2,), model.fields) if lie else RowForm(features, (2,), centre)
        )
        for parameter in (transform.K, transform.G, transform.J, model.fields.G):
            parameter.normal_(std=0.02)
        transform.K += state_coefficients(features)[: len(transform.K)]
        transform.J[..., 0] = model.fields.G[0, 2] = 1
        return model

    return build


def run_onnx(controller, path, x, precision="double"):
    onnx, runtime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")
    controller.export(path, precision=precision)
    onnx.checker.check_model(path, full_check=True)
    session = runtime.InferenceSession(path)
    assert [port.shape for port in session.get_inputs()] == [["batch", x.shape[1]]]
    return session.run(None, {"x": x})


@pytest.mark.parametrize("lie", [False, True])
@pytest.mark.parametrize("dictionary", DICTIONARIES)
def test_c_onnx_and_python_agree(random_model, compiled, tmp_path, dictionary, lie):
    model, x = random_model(DICTIONARIES[dictionary], lie), np.random.default_rng(0).uniform(-2, 2, (1000, 2))
    controller = model.controller(POLES, limits=(-5, 6))
    u, saturated, law = controller(x), controller.status.saturated, compiled(controller)
    assert 0 < saturated.mean() < 0.5
    np.testing.assert_allclose([law(row) for row in x], u, rtol=0, atol=1e-9)
    np.testing.assert_allclose(controller(x[:20]), u[:20], rtol=0, atol=1e-9)
    from_onnx, status = run_onnx(controller, tmp_path / "law.onnx", x)
    np.testing.assert_allclose(from_onnx, u, rtol=0, atol=1e-9)
    np.testing.assert_array_equal(status[:, 0] & 2 > 0, saturated)

    reference = np.zeros(3)
    law.call("reference", x[0], x[1], reference)
    np.testing.assert_allclose(reference, controller.reference(x[0], x[1]), atol=1e-9)
    np.testing.assert_allclose(law(x[2], reference), controller(x[2], reference), atol=1e-9)
    assert [law.call("inside_data", row) for row in 1.2 * x] == model.inside_data(1.2 * x).tolist()


def test_single_precision_with_several_inputs(two_inputs, compiled, tmp_path):
    controller, x = two_inputs.controller(Q=1), np.random.default_rng(0).uniform(-2, 2, (1000, 3))
    law, from_onnx = (
        compiled(controller, "float"),
        run_onnx(controller, tmp_path / "a.onnx", x.astype("f"), "float"),
    )
    np.testing.assert_allclose([law(row) for row in x], controller(x), atol=1e-4)
    np.testing.assert_allclose(from_onnx[0], controller(x), atol=1e-4)


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-9), ("float", 1e-3)])
def test_a_loop_with_memory_closes_through_c(pendulum, compiled, run_loop, precision, tolerance):
    controller = pendulum.controller([-3, -3, -3], setpoint=0.5, integral=True, observer=True, limits=(-2, 2))
    law = compiled(controller, precision)

    def rate(x, u):
        return [x[1], -4 * np.sin(x[0]) + 1.6 * u[0] - 0.5]

    x, u = run_loop(rate, lambda x, t: law(x[:1]), [-1.5, 0], 1000)
    np.testing.assert_allclose(
        u, run_loop(rate, lambda x, t: controller(x[:1]), x[0], 1000)[1], atol=tolerance
    )
    np.testing.assert_allclose(x[-1], [0.5, 0], atol=1e-4)
    assert abs(u).max() == 2
    before = law.memory[0].copy()
    assert np.isnan(law([np.nan])).all()
    assert law.status == 4
    np.testing.assert_array_equal(law.memory[0], before)


TERMS = st.sampled_from(["x1*x2", "sin(x1)", "x2^3", "abs(x2)", "exp(x1/2)", "1/(1 + x1^2)"])


@settings(max_examples=12, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    terms=st.tuples(TERMS, TERMS),
    period=st.sampled_from([0.0, 3.0]),
    pole=st.floats(-20, -1),
    integral=st.booleans(),
    observer=st.booleans(),
    limit=st.sampled_from([2.0, 50.0, np.inf]),
    seed=st.integers(0, 99),
)
@pytest.mark.filterwarnings("ignore::kgfl_torch.KGFLWarning")
def test_c_equals_python(exact_model, compiled, terms, period, pole, integral, observer, limit, seed):
    zeta, eta = [terms[0]], [f"0.5 + {terms[1]}"]
    model = exact_model(
        (2,), ["x1", "x2"], zeta, eta, outputs=["x1"], output_only=True, periods=(period, 0.0)
    )
    controller = model.controller(
        [pole] * (2 + integral), integral=integral, observer=observer, limits=(-limit, limit)
    )
    law, rng = compiled(controller), np.random.default_rng(seed)
    signals = rng.uniform(-1.5, 1.5, 5) + rng.normal(0, 0.01, (30, 5)).cumsum(0)
    signals[rng.integers(30), 0] = np.nan
    for row in signals:
        sample, reference = row[: 2 - observer], row[2:]
        np.testing.assert_allclose(
            law(sample, reference), controller(sample, reference), rtol=1e-9, atol=1e-9
        )
        assert law.status == np.dot(controller.status, [1, 2, 4])


def test_onnx_flags_singular_and_invalid_states(van_der_pol, tmp_path):
    x = np.array([[0.5, 1.0], [np.nan, 0], [0, 0]])
    u, status = run_onnx(van_der_pol.controller(POLES, limits=(-1, 1)), tmp_path / "law.onnx", x)
    np.testing.assert_array_equal(u[:, 0], [0, np.nan, 0])
    assert status[:, 0].tolist() == [1, 4, 0]


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize(("stem", "prefix"), [("2 link-arm.v1", "kgfl_2_link_arm_v1"), ("int", "int")])
def test_users_names_cannot_break_the_code(exact_model, tmp_path, stem, prefix):
    names = ["θ [rad/s] */ int main; /*", 'a\n#error "b" ??/ \\']
    model = exact_model((2,), ["x1", "x2"], ["x1"], ["1"], names=names, outputs=["{y}%s*/"])
    source, header = model.controller([-1, -1]).export(tmp_path / f"{stem}.c")
    main = f"double x[2] = {{1, 0}}, u[1]; return {prefix}_step(x, 0, u) || u[0] > -1.99;"
    (tmp_path / "main.c").write_text(f'#include "{header.name}"\nint main(void) {{ {main} }}\n')
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    subprocess.run(["cc", *flags, source, "main.c", "-lm"], cwd=tmp_path, check=True)
    subprocess.run([tmp_path / "a.out"], check=True)


@pytest.mark.parametrize(
    ("name", "theirs"), [("law.c", "law.c"), ("law.c", "law.h"), ("law.onnx", "law.onnx")]
)
def test_only_an_earlier_export_is_replaced(van_der_pol, tmp_path, name, theirs):
    if name.endswith("onnx"):
        pytest.importorskip("onnx")
    (tmp_path / theirs).write_text("my own work")
    with pytest.raises(KGFLError, match="overwrite"):
        van_der_pol.controller(POLES).export(tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["my own work"]
    written = van_der_pol.controller(POLES).export(tmp_path / name, overwrite=True)
    first = written[0].read_bytes()
    van_der_pol.controller([-1, -5]).export(tmp_path / name)
    assert written[0].read_bytes() != first
    assert sorted(tmp_path.iterdir()) == written


class Gamma(torch.nn.Module):
    def forward(self, x):
        return (1 + x**2).lgamma()


def test_a_refused_export_leaves_nothing_behind(van_der_pol, random_model, tmp_path):
    plain, own = van_der_pol.controller(POLES), random_model(Gamma, False).controller(POLES)
    assert np.isfinite(own([0.1, 0.2])).all()
    for controller, name, options, message in [
        (plain, "law.py", {}, r"\.c, \.onnx"),
        (plain, 'a"b.c', {}, "Choose a name"),
        (plain, "law.c", {"precision": "half"}, "double, float"),
        (van_der_pol.controller(Q=1, integral=True), "law.onnx", {}, "stateless"),
        (own, "law.c", {}, "no formula"),
    ]:
        with pytest.raises(KGFLError, match=message):
            controller.export(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    with pytest.raises(KGFLError, match="Cannot write"):
        plain.export(tmp_path / "file" / "law.c")
