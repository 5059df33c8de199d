"""A user's own module, traced to formulas for the export and the model file."""

import subprocess

import numpy as np
import pytest
import torch
from torch import nn

import kgfl_torch as kgfl
from kgfl_torch.cli import main
from kgfl_torch.dictionaries.base import Space
from kgfl_torch.dictionaries.custom import Custom
from kgfl_torch.model.program import Program
from kgfl_torch.plants import Pendulum

CENTRES = torch.tensor([[0.3, -1.0], [1.0, 0.5], [-0.7, 0.2]], dtype=torch.float64)
STATES = np.random.default_rng(0).uniform(-2, 2, (20, 2))
MAIN = """
#include <stdio.h>
#include <stdlib.h>
#include "law.h"
int main(int count, char **words) {
    double x[2] = {atof(words[1]), atof(words[2])}, u[1];
    law_step(x, 0, u);
    printf("%.17g", u[0]);
}
"""


class Of(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def in_place(x):
    y = x.new_zeros(len(x), 3)
    y[:, 0], y[:, 1:] = x[:, 0] * x[:, 1], x.cos()
    y += 1
    return y


LAYERS = [nn.Tanh(), nn.Sigmoid(), nn.SiLU(), nn.GELU(), nn.GELU("tanh"), nn.Softplus(), nn.ELU(), nn.Mish()]
LAYERS += [nn.ReLU(True), nn.LeakyReLU(), nn.Softsign(), nn.Softmax(-1), nn.LayerNorm(4), nn.BatchNorm1d(4)]
LAYERS += [nn.Dropout()]
FUNCTIONS = {
    "bumps": lambda x: torch.exp(-(x[:, None] - CENTRES).square().sum(-1) / 2),
    "distances": lambda x: torch.cat([torch.cdist(x, CENTRES), (x[:, None] - CENTRES).norm(dim=-1)], 1),
    "fourier": lambda x: torch.cat([(x @ CENTRES.T).sin(), torch.einsum("bn,kn->bk", x, CENTRES).cos()], -1),
    "products": lambda x: torch.stack(
        [x.prod(1), x[:, 0] ** 3, torch.ones_like(x[:, 0]), 2 / (3 - x[:, 1])], 1
    ),
    "clamped": lambda x: torch.where(x > 0, x.clamp(max=1), x[:, [1, 0]]),
    "in place": in_place,
}


def through_formulas(module):
    dictionary, program = Custom(module).bind(Space.standard(2)), Program()
    x = program.inputs(2)
    terms = dictionary.symbolic(x, program.let)
    function = program.function([x], [terms, program.jacobian(terms, x)])
    return dictionary, [function(state) for state in STATES.tolist()]


@pytest.mark.parametrize("part", [*LAYERS, *FUNCTIONS], ids=str)
def test_formulas_have_the_modules_values_and_slopes(part):
    torch.manual_seed(0)
    module = (
        Of(FUNCTIONS[part]) if part in FUNCTIONS else nn.Sequential(nn.Linear(2, 4), part, nn.Linear(4, 3))
    )
    dictionary, results = through_formulas(module)
    for state, (values, slopes) in zip(torch.tensor(STATES), results, strict=True):
        np.testing.assert_allclose(values, dictionary(state).detach(), rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(slopes, torch.autograd.functional.jacobian(dictionary, state), atol=1e-9)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (torch.lgamma, "uses lgamma"),
        (lambda x: x if x.sum() > 0 else -x, "branches on the state"),
        (lambda x: torch.from_numpy(np.sin(x.detach().numpy())), "no formula"),
        (lambda x: x.float().sin().double(), "single precision"),
    ],
)
def test_what_cannot_be_followed_is_refused(function, cause):
    with pytest.raises(kgfl.KGFLError, match=cause):
        through_formulas(Of(function))


class Layer(kgfl.Dictionary):
    def build(self):
        self.linear = nn.Linear(len(self.space.names), 6)
        return [f"unit{k}" for k in range(6)]

    def features(self, x):
        return nn.functional.gelu(self.linear(self.standardised(x)))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("make", "form"), [(Layer, "rows"), (lambda: nn.Sequential(nn.Linear(2, 6), nn.SiLU()), "lie")]
)
def test_a_saved_module_opens_and_exports_without_its_code(make, form, tmp_path):
    torch.manual_seed(0)
    solver = kgfl.Training(trainer={"max_epochs": 1})
    model = kgfl.fit(Pendulum().collect(60), dictionary=make(), form=form, solver=solver)
    model.save(path := tmp_path / "model.safetensors")
    x = STATES / 4
    expected = model.controller([-2, -3])(torch.tensor(x)).numpy()  # through the module itself
    assert np.array_equal(kgfl.load(path, dictionary=make()).zeta(x), model.zeta(x))
    kgfl.load(path).save(path)
    np.testing.assert_allclose(kgfl.load(path).controller([-2, -3])(torch.tensor(x)), expected, atol=1e-7)

    for name in ("law.c", "law.onnx"):
        assert main(["export", f"model={path}", f"to={tmp_path / name}", "controller.poles=[-2,-3]"]) == 0
    (tmp_path / "main.c").write_text(MAIN)
    subprocess.run(["cc", "-std=c99", "main.c", "law.c", "-lm", "-o", "law"], cwd=tmp_path, check=True)
    printed = subprocess.check_output([tmp_path / "law", *map(repr, x[0].tolist())])
    assert float(printed) == pytest.approx(expected[0, 0], abs=1e-7)
    session = pytest.importorskip("onnxruntime").InferenceSession(tmp_path / "law.onnx")
    np.testing.assert_allclose(session.run(None, {"x": x})[0], expected, atol=1e-3)


def test_on_a_noisy_log_a_module_is_as_accurate_as_the_same_formula():
    data = Pendulum().collect(5, 300, hold=10, noise=0.05)
    named, own, untaped = (
        kgfl.fit(data, dictionary=terms).zeta(STATES)
        for terms in (
            kgfl.Functions(["sin(x1)", "sin(x2)"]),
            Of(torch.sin),
            Of(lambda x: torch.cat([x.sin(), x.erf()], 1)),
        )
    )
    np.testing.assert_allclose(own, named, atol=1e-3)
    np.testing.assert_allclose(untaped, Pendulum().zeta(torch.tensor(STATES)), atol=0.5)
