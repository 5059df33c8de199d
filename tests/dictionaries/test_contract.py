"""What every dictionary promises."""

import copy

import numpy as np
import pytest
import sympy
import torch

import kgfl_torch as kgfl
from kgfl_torch.dictionaries.base import Space
from kgfl_torch.dictionaries.custom import Custom
from kgfl_torch.model.lie import lie_derivative

SPACE = Space(("pos", "vel"), (3.0, -1.0), (0.5, 20.0), (0.0, 0.0))


class Waves(torch.nn.Module):
    def forward(self, x):
        return torch.cat([x.sin(), x.cos()], dim=1)


class Own(kgfl.Dictionary):
    def __init__(self):
        super().__init__()
        self.width = torch.nn.Parameter(torch.rand(2))

    def features(self, x):
        return torch.exp(-((self.standardised(x) * self.width) ** 2))


BUILDERS = {
    "subclass": Own,
    "kronecker": lambda: kgfl.Hermite(3),
    "total degree": lambda: kgfl.Hermite(4, total_degree=True),
    "mlp": lambda: kgfl.MLP([5, 4]),
    "sine mlp": lambda: kgfl.MLP([3], activation="sin"),
    "functions": lambda: kgfl.Functions(["sin(pos)*vel^2", "2", "exp(-pos/3) + pi"]),
    "sum": lambda: kgfl.Hermite(1) + kgfl.Functions(["pos", "tanh(vel)"]) + kgfl.MLP([2]) + kgfl.MLP([2]),
    "module": lambda: Custom(Waves()),
    "module in a sum": lambda: Waves() + kgfl.Hermite(1),
}


@pytest.fixture(params=BUILDERS)
def dictionary(request):
    torch.manual_seed(0)
    return BUILDERS[request.param]().bind(SPACE)


@pytest.fixture
def x():
    draws = torch.randn(4, 3, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return draws * torch.tensor(SPACE.scale) + torch.tensor(SPACE.centre)


def test_each_feature_has_its_own_name(dictionary, x):
    assert dictionary(x).shape == (4, 3, len(set(dictionary.names)))
    assert len(dictionary.complexity()) == len(dictionary.names)


def test_a_state_gives_the_same_features_alone_and_in_a_batch(dictionary, x):
    torch.testing.assert_close(dictionary(x[2, 1]), dictionary(x)[2, 1])


def test_dtype_is_kept(dictionary, x):
    torch.testing.assert_close(dictionary(x.float()), dictionary(x).float(), rtol=1e-4, atol=1e-4)


def test_forward_derivatives_match_differences(dictionary, x):
    step = torch.tensor([1e-6, -2e-5], dtype=torch.float64)
    derivative = lie_derivative(dictionary, lambda x: step.expand_as(x))(x)
    torch.testing.assert_close(
        derivative, (dictionary(x + step) - dictionary(x - step)) / 2, rtol=1e-5, atol=1e-12
    )


def test_state_dict_restores_it(dictionary, x):
    fresh = copy.deepcopy(dictionary).bind(SPACE)
    fresh.load_state_dict(dictionary.state_dict())
    assert torch.equal(fresh(x), dictionary(x))


def test_keeping_some_features_leaves_their_values(dictionary, x):
    wanted = dictionary.names[::2]
    smaller = dictionary.keeping(wanted)
    columns = [smaller.names.index(name) for name in wanted]
    torch.testing.assert_close(smaller(x)[..., columns], dictionary(x)[..., ::2])


def test_formulas_equal_the_features(dictionary, x):
    symbols = sympy.symbols("a b", real=True)
    function = sympy.lambdify(symbols, dictionary.symbolic(symbols, lambda value: value))
    np.testing.assert_allclose(function(*x[0, 0].tolist()), dictionary(x[0, 0]).detach(), rtol=1e-10)


def test_wrong_width_is_refused(dictionary):
    with pytest.raises(kgfl.KGFLError, match="takes 2 states"):
        dictionary(torch.zeros(5, 3))


def test_a_subclass_for_flat_batches_alone_is_refused():
    class Flat(kgfl.Dictionary):
        def features(self, x):
            return torch.stack([x[:, 0] * x[:, 1]], dim=1)

    with pytest.raises(kgfl.KGFLError, match=r"x\[\.\.\., k\]"):
        Flat().bind(SPACE)
