"""Models that hold a known law exactly, and exported C loaded through ctypes."""

import copy
import ctypes
import dataclasses
import itertools
import shutil
import subprocess

import numpy as np
import pytest
import torch

from kgfl_torch.dictionaries.base import Space
from kgfl_torch.dictionaries.functions import Functions
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.dictionaries.sum import Sum
from kgfl_torch.model.diagnosis import Diagnosis
from kgfl_torch.model.features import Features
from kgfl_torch.model.linearization import Linearization, Signals
from kgfl_torch.model.region import Region
from kgfl_torch.model.transform import Fields, RowForm

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-Wdouble-promotion"]


def build_model(
    degrees, z, zeta, eta, *, n=2, names=None, outputs=(), output_only=False, periods=None, reach=3.0
):
    """A model from formulas in x1, x2, ..., as if its data had filled [-2, 2]^n."""
    m, names = len(degrees), tuple(names or [f"x{i + 1}" for i in range(n)])
    space = Space(names, (0.0,) * n, (1.0,) * n, periods or (0.0,) * n)
    formulas = [*z, *zeta, *np.ravel(eta).tolist()]
    features = Features(Sum([Hermite(1, total_degree=True), Functions(formulas)]).bind(space))
    rows = torch.eye(len(features.names), dtype=torch.float64)
    rows[1:, 0] = features.origin[1:]
    rows = rows[[features.names.index(formula) for formula in formulas]]
    rows[:, 0] = Functions(formulas).bind(space)(torch.zeros(n).double())[
        [list(dict.fromkeys(formulas)).index(formula) for formula in formulas]
    ]
    centre = torch.zeros(m, dtype=torch.float64)
    transform = RowForm(features, degrees, centre)
    for parameter, values in zip(transform.parameters(), rows.split([len(z), m, m * m]), strict=True):
        parameter.copy_(values.reshape(parameter.shape))
    x = 4 * torch.rand(2000, n, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) - 2
    signals = Signals(tuple(f"u{j + 1}" for j in range(m)), tuple(outputs), output_only, 0.01)
    inputs = torch.outer(torch.tensor([-1.0, 1.0]).double(), centre + torch.tensor(reach))
    gains = transform.input_map(x)[1].square().mean(0).sqrt()
    fields, region = Fields(features, centre), Region.around(x)
    return Linearization(transform, fields, region, signals, inputs, gains, Diagnosis())


def build_normal_form(f, g, degrees, sensors, x, limits, dt, point=None):
    """A model as if fitted from y alone, on data that visited the states x. It has one input.

    `f` and `g` map each state's name to a formula, and `sensors` each logged one to its noise.
    """
    names, x, n, r = tuple(f), torch.as_tensor(x), len(f), sum(degrees)
    model = build_model(degrees, names[:r], ["1"], ["1"], n=n, names=names, outputs=sensors, output_only=True)
    space = Space(names, tuple(point or [0.0] * n), tuple(x.std(0).tolist()), (0.0,) * n)
    formulas = [f"1*({text})" for text in [*f.values(), *(g.get(name, "0") for name in names)]]
    features = Features(Sum([Hermite(1, total_degree=True), Functions(formulas)]).bind(space))
    rows = torch.eye(len(features.names), dtype=torch.float64)
    rows[1:, 0] = features.origin[1:]
    rows = rows[[features.names.index(formula) for formula in formulas]]
    rows[:, 0] = torch.cat([Functions([text]).bind(space)(features.dictionary.centre) for text in formulas])
    centre = torch.tensor([np.mean(limits)], dtype=torch.float64)
    model.fields, model.transform = fields, transform = (
        Fields(features, centre),
        RowForm(features, degrees, centre),
    )
    fields.G[:], fields.J[:, 0] = rows[:n] + centre * rows[n:], rows[n:]
    transform.K[:], transform.G[:], transform.J[:] = fields.K[:r], fields.G[r - 1], fields.J[r - 1]
    model.operating_point = space.centre
    model.region, model.signals = Region.around(x), dataclasses.replace(model.signals, dt=dt)
    model.input_range[:, 0] = torch.tensor(limits)
    model.typical_eta.copy_(model.eta(x).square().mean(0).sqrt())
    model.diagnosis = dataclasses.replace(model.diagnosis, sensor_noise=list(sensors.values()))
    return model


class Compiled:
    """An exported controller, called as its header declares."""

    def __init__(self, controller, source, precision="double"):
        controller.export(source, precision=precision)
        library = source.with_suffix(".so")
        subprocess.run(["cc", *STRICT, "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
        self.library, self.name = ctypes.CDLL(str(library)), source.stem
        self.dtype = np.float64 if precision == "double" else np.float32
        self.inputs, self.memory = len(controller.model.input_names), []
        if hasattr(self.library, f"{self.name}_reset"):
            self.memory = [np.full(1024, 7, self.dtype)]
            self.call("reset", *self.memory)

    def call(self, function, *arrays):
        arrays = [None if array is None else np.ascontiguousarray(array, self.dtype) for array in arrays]
        pointers = [None if array is None else ctypes.c_void_p(array.ctypes.data) for array in arrays]
        return getattr(self.library, f"{self.name}_{function}")(*pointers)

    def __call__(self, x, reference=None, d=None):
        u = np.zeros(self.inputs, self.dtype)
        self.status = self.call("step", *self.memory, x, *([] if d is None else [d]), reference, u)
        return u


@pytest.fixture(scope="session")
def exact_model():
    return build_model


@pytest.fixture(scope="session")
def normal_form():
    return build_normal_form


@pytest.fixture(scope="session")
def late():
    def delayed(model, samples):
        model = copy.deepcopy(model)
        model.signals = dataclasses.replace(model.signals, delay=samples)
        return model

    return delayed


@pytest.fixture(scope="session")
def van_der_pol():
    return build_model((2,), ["x1", "x2"], ["-x1 + (1 - x1^2)*x2/2"], ["1 - x2^2"])


@pytest.fixture(scope="session")
def pendulum():
    """Fitted from its angle alone, as it were."""
    return build_model((2,), ["x1", "x2"], ["-4*sin(x1) - 0.3*x2"], ["2"], outputs=["x1"], output_only=True)


@pytest.fixture(scope="session")
def two_inputs():
    eta = [["2 + cos(x1)", "x3/2"], ["0.3", "1"]]
    return build_model((2, 1), ["x1", "x2 + x1^2", "x3"], ["sin(x1) + x3", "x1*x2 - 1"], eta, n=3)


@pytest.fixture
def compiled(tmp_path):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    numbers = itertools.count()  # a library that is loaded already would not be read again
    return lambda controller, precision="double": Compiled(
        controller, tmp_path / f"law{next(numbers)}.c", precision
    )


@pytest.fixture(scope="session")
def run_loop():
    def run(rate, control, x, steps, dt=0.01, delay=0):
        """The states and inputs of x' = rate(x, u), with u = control(x, t) held over each step.

        Each input acts `delay` steps late, and zeros come before the first.
        """
        states, inputs, (whole, part) = [np.array(x, dtype=float)], [], divmod(delay, 1)
        for k in range(steps):
            x = states[-1]
            inputs.append(control(x, k * dt))
            for h, row in [(part * dt, k - whole - 1)] * (part > 0) + [((1 - part) * dt, k - whole)]:
                u = inputs[int(row)] if row >= 0 else np.zeros_like(inputs[0])
                a = np.array(rate(x, u))
                b = np.array(rate(x + h / 2 * a, u))
                c = np.array(rate(x + h / 2 * b, u))
                d = np.array(rate(x + h * c, u))
                x = x + h / 6 * (a + 2 * b + 2 * c + d)
            states.append(x)
        return np.array(states), np.array(inputs)

    return run
