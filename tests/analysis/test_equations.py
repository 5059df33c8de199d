import numpy as np
import pytest
import sympy
import torch

import kgfl_torch as kgfl
from kgfl_torch.analysis.equations import equations
from kgfl_torch.plants import TwoLinkArm, VanDerPol, WarpedPendulum

HELD = {"hold": "held", "delay": 0, "window": 1}


def assert_same_function(model):
    written = equations(model)
    n = len(written.states)
    for x in np.random.default_rng(0).uniform(model.region.low[:n], model.region.high[:n], (5, n)):
        for name in ("z", "zeta", "eta"):
            value = sympy.lambdify(written.states, getattr(written, name))(*x)
            np.testing.assert_allclose(value.ravel(), getattr(model, name)(x).ravel(), rtol=1e-7, atol=1e-8)


def renamed(names, offset=0.0):
    data = VanDerPol().collect(50, 40)
    x, u = data.x.reshape(50, -1, 2) + np.array([offset, 0]), data.u.reshape(50, -1, 1)
    return kgfl.Trajectories(x=x, u=u, dt=0.01, state_names=names)


def test_van_der_pol_reads_as_its_law():
    written = equations(kgfl.fit(renamed(["pos", "vel"]), dictionary=kgfl.Hermite(2), **HELD))
    pos, vel = sympy.symbols("pos vel")
    for learned, true in [(written.zeta[0], -pos + vel / 2 - pos**2 * vel / 2), (written.eta[0], 1 - vel**2)]:
        assert max(map(abs, sympy.Poly(learned - true, pos, vel).coeffs())) < 5e-3
    assert str(written).startswith("z1 = pos\n")
    assert "*pos^2*vel" in written.text


@pytest.mark.parametrize("form", ["rows", "lie"])
def test_the_formulas_are_the_model(form):
    terms = kgfl.Hermite(2) + kgfl.Functions(["sin(2*x1)", "sign(x2)", "1/(2 + x2^2)", "(x1 + 1)^3"])
    assert_same_function(
        kgfl.fit(WarpedPendulum().collect(), dictionary=terms, form=form, sparse=False, **HELD)
    )


def test_two_inputs_give_a_matrix():
    model = kgfl.fit(TwoLinkArm().collect(), dictionary=kgfl.Hermite(2, total_degree=True), **HELD)
    assert_same_function(model)
    assert "eta21 = " in equations(model).text


def test_a_state_far_from_zero_keeps_its_offset_and_any_name_stays_text():
    data = renamed(["T [K]", "lambda"], 300.0)
    model = kgfl.fit(data, dictionary=kgfl.Hermite(2), operating_point=[300, 0], **HELD)
    assert "*(T [K] - 300)^2*lambda" in equations(model).text
    assert_same_function(model)


def test_a_users_module_is_named_with_its_tangent():
    class Terms(torch.nn.Module):
        def forward(self, x):
            return torch.stack([x[:, 0] ** 2 * x[:, 1], x[:, 1] ** 2], dim=1)

    written = equations(kgfl.fit(VanDerPol().collect(), dictionary=Terms(), operating_point=[0, 0], **HELD))
    assert written.zeta[0] == sympy.Function("zeta")(*written.states)
    tangent = sympy.sympify(written.text.splitlines()[2].split("operating point, ")[1])
    assert [float(tangent.coeff(state)) for state in written.states] == pytest.approx([-1, 0.5], abs=5e-3)
