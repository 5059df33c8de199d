"""Every public function of the model has the gradients that finite differences give."""

import pytest
import torch
from torch.autograd import gradcheck

import kgfl_torch as kgfl
from kgfl_torch.plants import Example1, WarpedPendulum

pytestmark = pytest.mark.filterwarnings("ignore::kgfl_torch.KGFLWarning")
FITS = {
    "rows": (WarpedPendulum(), {}),
    "lie": (WarpedPendulum(), {"form": "lie"}),
    "partial": (Example1(), {}),
}


class Call(torch.nn.Module):
    def __init__(self, model, method):
        super().__init__()
        self.model, self.method = model, method

    def forward(self, x, u):
        return getattr(self.model, self.method)(*([x, u] if self.method == "derivative" else [x]))


@pytest.fixture(scope="module", params=FITS)
def case(request):
    plant, options = FITS[request.param]
    model = kgfl.fit(plant.collect(runs=60), dictionary=kgfl.Hermite(2, total_degree=True), **options)
    return model, plant.starts(2), torch.tensor([[0.3], [-0.7]], dtype=torch.float64)


@pytest.mark.parametrize("method", ["z", "zeta", "eta", "derivative"])
def test_gradients_by_the_state_and_the_input(case, method):
    model, x, u = case
    assert gradcheck(Call(model, method), (x.clone().requires_grad_(), u.clone().requires_grad_()))


@pytest.mark.parametrize("method", ["z", "zeta", "eta", "derivative"])
def test_gradients_by_the_coefficients(case, method):
    model, x, u = case
    names = [f"model.transform.{name}" for name in "KGJ"]
    call = Call(model, method)
    values = [call.get_parameter(name).detach().clone().requires_grad_() for name in names]
    assert gradcheck(
        lambda *v: torch.func.functional_call(call, dict(zip(names, v, strict=True)), (x, u)), values
    )


def test_nothing_wants_a_gradient_unless_asked(case):
    model, x, u = case
    assert not model.derivative(x, u).requires_grad
