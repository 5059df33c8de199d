import numpy as np
import pytest
import sympy
import torch

from kgfl_torch import plants
from kgfl_torch.analysis.geometry import (
    closed_loop_generator,
    controllability_matrix,
    controllability_rank,
    involutivity_defect,
    lie_bracket,
    lie_derivative,
)
from kgfl_torch.errors import KGFLError
from kgfl_torch.plants import Plant

X = sympy.Matrix(sympy.symbols("x1:4"))
F = sympy.Matrix([X[1] + X[2] ** 2, sympy.sin(X[0]) * X[2], X[0] * X[1]])
G = sympy.Matrix([[X[1], 1], [sympy.cos(X[2]), X[0] ** 2], [1 + X[0] ** 2, X[1] * X[2]]])
POINTS = plants.NonInvolutive().starts(6) * 4


def field(expression):
    entries = [sympy.lambdify(list(X), entry, [{"sin": torch.sin, "cos": torch.cos}]) for entry in expression]

    def evaluate(x):
        return torch.stack([entry(*x.unbind(-1)) + 0 * x[..., 0] for entry in entries], -1)

    return evaluate


def gain(expression):
    return lambda x: field(expression)(x).unflatten(-1, expression.shape)


def bracket(f, g):
    return g.jacobian(X) * f - f.jacobian(X) * g


def test_lie_derivative_and_bracket_match_sympy():
    h = sympy.Matrix([X[0] * sympy.cos(X[1])])
    second = (h.jacobian(X) * F).jacobian(X) * F
    torch.testing.assert_close(lie_derivative(field(h), field(F), 2)(POINTS), field(second)(POINTS))
    nested = lie_bracket(field(G[:, 1]), lie_bracket(field(F), field(G[:, 0])))
    torch.testing.assert_close(nested(POINTS), field(bracket(G[:, 1], bracket(F, G[:, 0])))(POINTS))


def test_controllability_matrix_matches_sympy_for_any_batch_shape():
    columns = [G[:, 0], G[:, 1]]
    for k in range(4):
        columns.append(bracket(F, columns[k]))
    for x in (POINTS.reshape(2, 3, 3), POINTS[0]):
        expected = gain(sympy.Matrix.hstack(*columns))(x)
        torch.testing.assert_close(controllability_matrix(field(F), gain(G), x, depth=2), expected)


def test_defect_is_frobenius_integrability_of_the_normal():
    normal = G[:, 0].cross(bracket(F, G[:, 0]))
    slopes = normal.jacobian(X)
    curl = sympy.Matrix([slopes[j, i] - slopes[i, j] for i, j in [(1, 2), (2, 0), (0, 1)]])
    twist = field(sympy.Matrix([normal.dot(curl) / normal.dot(normal)]))(POINTS).abs()
    defect = involutivity_defect(field(F), gain(G[:, :1]), POINTS)
    torch.testing.assert_close(defect, torch.cat([0 * twist, twist], -1))


def test_two_inputs_whose_bracket_leaves_their_span():
    brockett = sympy.Matrix([[1, 0], [0, 1], [-X[1], X[0]]])
    defect = involutivity_defect(torch.zeros_like, gain(brockett), POINTS)
    torch.testing.assert_close(defect[:, 0], 2 / (1 + POINTS[:, :2].square().sum(-1)))


@pytest.mark.parametrize(
    ("plant", "rank", "involutive"),
    [
        (plants.VanDerPol(), 2, True),
        (plants.WarpedPendulum(), 2, True),
        (plants.SixState(coefficients=[1e-3, 1e-3, 1e-3, 1, -1, 1, 1, 1, 1, 1]), 6, True),
        (plants.TwoLinkArm(), 4, True),
        (plants.UnequalChains(), 4, True),
        (plants.Example1(), 2, True),
        (plants.NonInvolutive(), 3, False),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, Plant) else "",
)
def test_plants_are_classified(plant, rank, involutive):
    x = Plant.starts(plant, 10)
    assert (controllability_rank(plant.f, plant.g, x, scale=plant.scale) == rank).all()
    defect = involutivity_defect(plant.f, plant.g, x, scale=plant.scale).amax(-1)
    assert defect.max() < 1e-9 if involutive else defect.min() > 1


def test_units_of_state_time_and_input_do_not_matter():
    units = torch.tensor([1e-6, 1.0, 1e5], dtype=torch.float64)
    f, g = field(F), gain(G[:, :1])
    other = (lambda x: 1e4 * units * f(x / units), lambda x: 1e-9 * units[:, None] * g(x / units))
    expected = involutivity_defect(f, g, POINTS)
    torch.testing.assert_close(involutivity_defect(*other, POINTS * units, scale=units), expected)
    assert (controllability_rank(*other, POINTS * units, scale=units) == 3).all()


def test_tolerance_absorbs_the_error_of_learned_fields():
    plant = plants.Example1()
    x = plant.starts()

    def learned(x):
        return plant.f(x) + 1e-5 * x.roll(1, -1).sin()

    assert controllability_rank(learned, plant.g, x).median() == 3
    assert (controllability_rank(learned, plant.g, x, tolerance=1e-2) == 2).all()


@pytest.mark.parametrize("plant", [plants.WarpedPendulum(), plants.UnequalChains(), plants.Example1()])
def test_linearizing_feedback_makes_the_generator_nilpotent(plant):
    def alpha(x):
        return -torch.linalg.solve(plant.eta(x), plant.zeta(x))

    generator = closed_loop_generator(plant.f, plant.g, plant.z, alpha, plant.starts())
    shift = torch.block_diag(*[torch.tensor(np.eye(r, k=1)) for r in plant.relative_degree])
    torch.testing.assert_close(generator.matrix, shift)
    assert max(generator.invariance_defect, generator.nilpotency_defect) < 1e-12


def test_other_feedback_does_not():
    plant = plants.VanDerPol()
    x = plant.starts(200) * 1.5
    placed = closed_loop_generator(plant.f, plant.g, plant.z, plant.controller(), x)
    np.testing.assert_allclose(placed.matrix, [[0, 1], [-2, -2]], atol=1e-10)
    assert placed.invariance_defect < 1e-12 and placed.nilpotency_defect > 0.3
    open_loop = closed_loop_generator(plant.f, plant.g, plant.z, lambda x: 0 * x[..., :1], x)
    assert open_loop.invariance_defect > 0.05


def test_bad_input_is_refused():
    plant = plants.NonInvolutive()
    with pytest.raises(KGFLError, match="one more axis"):
        controllability_rank(plant.f, plant.f, POINTS)
    with pytest.raises(KGFLError, match="3 positive"):
        involutivity_defect(plant.f, plant.g, POINTS, scale=[1, 0, 1])
    with pytest.raises(KGFLError, match="not finite"):
        controllability_rank(plant.f, plant.g, [[0, np.nan, 0]])
    with pytest.raises(KGFLError, match="independent"):
        closed_loop_generator(plant.f, plant.g, lambda x: x[..., [0, 0]], lambda x: x[..., :1], POINTS)
