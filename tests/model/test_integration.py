import math

import numpy as np
import pytest
import torch

from kgfl_torch.model.integration import advance, runge_kutta
from kgfl_torch.model.program import Program

KINDS = {"list": list, "array": np.array, "tensor": lambda values: torch.tensor(values, dtype=torch.float64)}


def exact(t):
    return [math.sin(t), math.exp(math.cos(t))]


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_the_order_is_four_under_an_input_that_varies(kind):
    def error(steps):
        x, h = kind(exact(0)), 2 / steps
        for k in range(steps):
            inputs = [math.cos(h * t) + math.sin(h * t) for t in (k, k + 0.5, k + 1)]
            x = runge_kutta(lambda x, u: kind([u - x[0], -x[0] * x[1]]), x, h, inputs)
        return math.dist(x, exact(2))

    assert math.log2(error(20) / error(40)) == pytest.approx(4, abs=0.15)


def test_a_held_input_is_integrated_in_short_enough_steps():
    x = advance(lambda x, u: u - 20 * x, np.ones(1), 40.0, 0.1, longest_step=0.001)
    assert x == pytest.approx(2 - math.exp(-2), abs=1e-8)


def test_gradients_reach_the_state_the_inputs_the_step_and_the_rate():
    def step(x, inputs, h, stiffness):
        return runge_kutta(lambda x, u: u - stiffness * x.flip(-1).sin(), x, h, inputs)

    generator = torch.Generator().manual_seed(0)
    values = [torch.rand(shape, dtype=torch.float64, generator=generator) for shape in [(2,), (3, 2), (), ()]]
    assert torch.autograd.gradcheck(step, [value.requires_grad_() for value in values])


def test_a_program_takes_the_same_step():
    def rate(x, u):
        return [x[1], u - x[0] ** 3]

    program = Program()
    x, inputs, (h,) = map(program.inputs, (2, 3, 1))
    moved = runge_kutta(lambda x, u: list(map(program.let, rate(x, u))), x, h, inputs)
    step = program.function([x, inputs, [h]], moved)
    assert step([1.0, 0.5], [0, 1, 3], [0.2]) == pytest.approx(runge_kutta(rate, [1.0, 0.5], 0.2, [0, 1, 3]))
