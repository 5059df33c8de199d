import numpy as np
import pytest
import sympy
import torch
from scipy.integrate import solve_ivp

from kgfl_torch import plants
from kgfl_torch.errors import KGFLError
from kgfl_torch.plants import Plant

LINEARIZABLE = [
    plants.VanDerPol(),
    plants.Pendulum(),
    plants.WarpedPendulum(),
    plants.SixState(seed=1),
    plants.TwoLinkArm(),
    plants.UnequalChains(),
]
ALL = [*LINEARIZABLE, plants.Example1(), plants.NonInvolutive()]


def name(plant):
    return type(plant).__name__


class Duffing(Plant):
    box = ((-1, 1), (-1, 1))
    relative_degree = (2,)

    def f(self, x):
        return torch.stack([x[..., 1], x[..., 0] - x[..., 0] ** 3], -1)

    def g(self, x):
        return torch.stack([0 * x[..., 0], 2 + x[..., 0].cos()], -1)[..., None]

    def h(self, x):
        return x[..., 0]


@pytest.mark.parametrize("plant", ALL[:-1], ids=name)
def test_exact_law_puts_the_plant_in_brunovsky_form(plant):
    x = Plant.starts(plant, 8)
    u = torch.randn(8, plant.inputs, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    z, z_rate = torch.func.jvp(plant.z, (x,), (plant.rate(x, u),))
    tails = np.cumsum(plant.relative_degree) - 1
    expected = z.roll(-1, -1)
    expected[:, tails] = plant.zeta(x) + (plant.eta(x) @ u[..., None])[..., 0]
    torch.testing.assert_close(z_rate, expected)
    torch.testing.assert_close(z[:, tails - plant.relative_degree + 1], plant.h(x))


def test_a_users_plant_gets_its_law_from_h():
    x = Duffing().starts()
    torch.testing.assert_close(Duffing().z(x), x)
    torch.testing.assert_close(Duffing().zeta(x)[:, 0], x[:, 0] - x[:, 0] ** 3)
    torch.testing.assert_close(Duffing().eta(x)[:, 0, 0], 2 + x[:, 0].cos())


def test_the_law_by_autograd_handles_several_chains():
    class FromOutput(plants.UnequalChains):
        z, zeta, eta = Plant.z, Plant.zeta, Plant.eta

        def h(self, x):
            return written.h(x)

    written = plants.UnequalChains()
    x = written.starts()
    torch.testing.assert_close(FromOutput().controller()(x), written.controller()(x))


def test_arm_obeys_lagranges_equations():
    q, w = sympy.Matrix(sympy.symbols("q1 q2")), sympy.Matrix(sympy.symbols("w1 w2"))
    inner = sympy.Matrix([sympy.sin(q[0]), sympy.cos(q[0])])
    outer = sympy.Matrix([sympy.sin(q[0] + q[1]), sympy.cos(q[0] + q[1])])
    rods = [(2, 0.5, 0.25 * inner, w[0]), (1, 0.4, 0.5 * inner + 0.2 * outer, w[0] + w[1])]
    lagrangian = 0.05 * w.dot(w) / 2
    for mass, length, centre, spin in rods:
        velocity = centre.jacobian(q) * w
        lagrangian += mass * (velocity.dot(velocity) / 2 + (length * spin) ** 2 / 24 - 9.81 * centre[1])
    momentum = sympy.Matrix([lagrangian]).jacobian(w).T
    force = sympy.Matrix([lagrangian]).jacobian(q).T - momentum.jacobian(q) * w - 0.05 * w
    arm = plants.TwoLinkArm()
    for x in arm.starts(3):
        inertia, torque = sympy.lambdify([*q, *w], [momentum.jacobian(w), force])(*x.tolist())
        np.testing.assert_allclose(inertia @ arm.zeta(x).numpy(), torque[:, 0], atol=1e-12)
        np.testing.assert_allclose(inertia @ arm.eta(x).numpy(), np.eye(2), atol=1e-12)


@pytest.mark.parametrize("plant", ALL, ids=name)
def test_collected_intervals_match_scipy(plant):
    data = plant.collect(2, 3, dt=0.05, seed=1)
    x, u = torch.as_tensor(np.array(data.x)).double(), torch.as_tensor(np.array(data.u)).double()
    for k in range(2):
        exact = solve_ivp(
            lambda t, state, k=k: plant.rate(torch.tensor(state), u[k]).numpy(),
            (0, 0.05),
            x[k].numpy(),
            rtol=1e-11,
            atol=1e-12,
        )
        np.testing.assert_allclose(x[k + 1], exact.y[:, -1], atol=1e-6)


def test_inputs_are_held_gaussian_and_seeded():
    data = plants.Pendulum().collect(500, 8, hold=4, seed=0)
    u = np.asarray(data.u).reshape(500, -1)
    assert (u[:, :4] == u[:, :1]).all() and (u[:, 4] != u[:, 3]).all()
    assert u[:, [0, 4]].std() == pytest.approx(5, rel=0.1)
    np.testing.assert_array_equal(data.x, plants.Pendulum().collect(500, 8, hold=4, seed=0).x)
    assert not np.array_equal(data.x, plants.Pendulum().collect(500, 8, hold=4, seed=1).x)


def test_noise_is_on_the_sensors_only():
    clean, noisy = (plants.Pendulum().collect(noise=noise) for noise in (0, 0.05))
    np.testing.assert_array_equal(clean.u, noisy.u)
    assert np.std(np.asarray(noisy.x) - np.asarray(clean.x)) == pytest.approx(0.05, rel=0.05)


def test_runs_that_escape_are_cut():
    data = plants.VanDerPol().collect(hold=20)
    lengths = np.asarray(data.stops) - np.asarray(data.starts)
    assert len(lengths) == 50 and lengths.min() < lengths.max() == 201
    assert np.abs(data.x).max() <= 5


def test_an_output_is_logged_beside_or_instead_of_the_state():
    both = plants.VanDerPol().collect(2, 5, output=lambda x: x[..., 0] ** 2 / 2)
    np.testing.assert_allclose(both.y[:, 0], both.x[:, 0] ** 2 / 2)
    alone = plants.VanDerPol().collect(2, 5, states=False)
    assert alone.x is None
    np.testing.assert_array_equal(alone.y[:, 0], both.x[:, 0])


def test_six_state_starts_keep_the_exact_loop_inside_the_data():
    plant = plants.SixState(coefficients=[0.7, -1.2, 1e-3, 0.4, -0.9, 0.5, 1.1, -0.3, 0.8, 0.6])
    rollout = plants.simulate(plant, plant.controller(), plant.starts(5), steps=400)
    peaks = rollout.x.abs().amax((1, 2))
    assert ((peaks > 0.4) & (peaks < 0.8)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"runs": 0}, "runs"), ({"hold": 1.5}, "hold"), ({"dt": 0}, "dt"), ({"noise": -1}, "noise")],
)
def test_a_bad_experiment_is_refused(options, message):
    with pytest.raises(KGFLError, match=message):
        plants.VanDerPol().collect(**options)


def test_a_bad_plant_is_refused():
    class FlatGain(Duffing):
        def g(self, x):
            return super().g(x)[..., 0]

    with pytest.raises(KGFLError, match=r"g \(3, 2, inputs\)"):
        FlatGain().collect()
    with pytest.raises(KGFLError, match="10 finite"):
        plants.SixState(coefficients=[1, 2])
    with pytest.raises(KGFLError, match="no exact law"):
        plants.NonInvolutive().controller()
