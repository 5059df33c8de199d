import copy
import pickle

import numpy as np
import pytest
import torch

from kgfl_torch.errors import KGFLError, KGFLWarning
from kgfl_torch.model.diagnosis import Finding
from kgfl_torch.plants import VanDerPol

POLES = [-1 + 1j, -1 - 1j]


def swinging(gain=2.0, load=0.0):
    return lambda x, u: [x[1], -4 * np.sin(x[0]) - 0.3 * x[1] + gain * u[0] + load]


@pytest.mark.parametrize("shape", [(), (0,), (3,), (100,), (4, 5)])
def test_the_law_is_the_model_based_one_for_every_kind_of_array(van_der_pol, shape):
    controller, x = van_der_pol.controller(POLES), np.random.default_rng(0).uniform(-0.9, 0.9, (*shape, 2))
    expected = VanDerPol().controller(POLES)(torch.tensor(x))
    assert isinstance(controller(x), np.ndarray)
    np.testing.assert_allclose(controller(x), expected, rtol=1e-11, strict=True)
    assert np.shape(controller.status.singular) == shape
    torch.testing.assert_close(controller(torch.tensor(x)), expected)
    torch.testing.assert_close(controller(torch.tensor(x).float()), expected.float())


def test_several_inputs_give_the_wanted_v(two_inputs):
    controller, x = two_inputs.controller([[-1, -2], [-3]]), np.random.default_rng(0).uniform(-2, 2, (50, 3))
    v = two_inputs.zeta(x) + np.einsum("bij,bj->bi", two_inputs.eta(x), controller(x))
    np.testing.assert_allclose(v, -two_inputs.z(x) @ np.array([[2, 3, 0], [0, 0, 3]]).T, atol=1e-10)


def test_gradients_reach_the_state(two_inputs):
    x = torch.tensor([[0.3, -0.2, 0.5], [0, 0, 0]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(two_inputs.controller(Q=1), x)


@pytest.mark.parametrize("observer", [False, True])
def test_gradients_pass_through_the_memory_to_earlier_samples_and_references(pendulum, observer):
    controller = pendulum.controller([-1, -2, -3], integral=True, observer=observer, limits=(-50, 50))
    generator = torch.Generator().manual_seed(0)
    samples, references = (
        0.1 * torch.randn(3, 2, width, dtype=torch.float64, generator=generator)
        for width in (2 - observer, 3)
    )

    def run(samples, references):
        controller.reset()
        u = torch.stack(list(map(controller, samples, references)))
        return (u, controller.estimate) if observer else u

    assert torch.autograd.gradcheck(run, (samples.requires_grad_(), references.requires_grad_()))


def test_gradients_reach_the_wanted_motion_and_the_coefficients(two_inputs):
    controller = two_inputs.controller(Q=1)
    x, x_dot = torch.tensor([[0.3, -0.2, 0.5], [0.1, 0.4, -1]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(controller.reference, (x, x_dot))
    names = [f"model.transform.{name}" for name in "KGJ"]

    def law(*coefficients):
        return torch.func.functional_call(controller, dict(zip(names, coefficients, strict=True)), x.detach())

    assert torch.autograd.gradcheck(
        law, [controller.get_parameter(n).clone().requires_grad_() for n in names]
    )


def test_an_output_with_an_offset_is_held_at_the_operating_point(exact_model):
    model = exact_model((2,), ["x1 + 20", "x2"], ["x1 - 3"], ["1"], outputs=["y"])
    np.testing.assert_allclose(model.controller(POLES)([0, 0]), [3])
    np.testing.assert_allclose(model.controller(POLES, setpoint=21)([1, 0]), [2])
    np.testing.assert_allclose(model.controller(POLES, setpoint=[1, 0])([1, 0]), [2])


def test_a_reference_in_the_users_states_is_tracked(exact_model, run_loop):
    model = exact_model((2,), ["x1", "x2 + x1^2"], ["2*x1*(x2 + x1^2)"], ["1"])
    controller = model.controller([-4, -4])

    def motion(t):
        sin, cos = np.sin(t), np.cos(t)
        return np.stack([sin, cos - sin**2], -1), np.stack([cos, -sin - 2 * sin * cos], -1)

    t = 0.002 * np.arange(2500)
    references = controller.reference(*motion(t))
    np.testing.assert_allclose(references, np.stack([np.sin(t), np.cos(t), -np.sin(t)], -1), atol=1e-12)
    rows = iter(references)
    x, _ = run_loop(
        lambda x, u: [x[1] + x[0] ** 2, u[0]], lambda x, t: controller(x, next(rows)), [1, 0], 2500, 0.002
    )
    np.testing.assert_allclose(x[2000:-1], motion(t)[0][2000:], atol=2e-3)


def test_an_angle_turns_the_short_way_across_its_seam(exact_model):
    model = exact_model((2,), ["x1", "x2"], ["sin(x1)"], ["1"], periods=(2 * np.pi, 0.0))
    controller = model.controller([-1, -1])
    np.testing.assert_allclose(controller([-3.1, 0], [3.1, 0, 0]), [6.2 - 2 * np.pi + np.sin(3.1)])


def test_gains_for_the_sample_time_keep_a_slow_loop_stable(exact_model, run_loop):
    model = exact_model((2,), ["x1", "x2"], ["0*x1"], ["1"])

    def final_error(**options):
        controller = model.controller([-12, -12], **options)
        return abs(
            run_loop(lambda x, u: [x[1], u[0]], lambda x, t: controller(x), [1, 0], 30, 0.1)[0][-1]
        ).max()

    assert final_error(dt=0.1) < 1e-9
    assert final_error() > 1


def test_integral_action_removes_the_error_of_a_wrong_gain_and_a_load(pendulum, run_loop):
    def final_error(poles, **options):
        controller = pendulum.controller(poles, setpoint=0.8, **options)
        return abs(run_loop(swinging(1.6, -1), lambda x, t: controller(x), [0, 0], 1500)[0][-1, 0] - 0.8)

    assert final_error([-3, -3]) > 0.1
    assert final_error([-3, -3, -3], integral=True) < 1e-6


@pytest.mark.parametrize("observer", [False, True])
def test_integral_action_recovers_from_saturation(pendulum, run_loop, observer):
    controller = pendulum.controller([-3, -3, -3], integral=True, limits=(-2, 2), observer=observer)
    flags = []

    def control(x, t):
        u = controller(x[0] if observer else x, [1.2 if t < 30 else 0.2, 0, 0])  # 1.2 is out of reach
        flags.append(controller.status.saturated)
        return u

    x, u = run_loop(swinging(1.6, -1), control, [0, 0], 4000)
    assert abs(u).max() == 2
    assert all(flags[2000:3000])
    assert not any(flags[3100:])
    assert abs(x[3400:, 0] - 0.2).max() < 0.02
    assert abs(x[-1, 0] - 0.2) < 1e-4


def test_the_observer_finds_the_velocity_and_reset_forgets_it(pendulum, run_loop):
    controller = pendulum.controller(POLES, observer=True)
    x, u = run_loop(swinging(), lambda x, t: controller(x[0]), [1, -1], 100)
    np.testing.assert_allclose(controller.estimate, x[-1], atol=2e-3)
    controller.reset()
    assert controller.estimate is None
    batch = [controller(torch.tensor([[y], [0.0]], dtype=torch.float64))[0] for y in x[:-1, 0]]
    np.testing.assert_allclose(torch.stack(batch), u, atol=1e-10)
    with pytest.raises(KGFLError, match="reset"):
        controller([0.0])


def test_a_few_rows_keep_their_own_memories_on_floats_as_on_tensors(pendulum):
    controller, y = pendulum.controller(bandwidth=3), np.random.default_rng(0).normal(0, 0.1, (6, 3, 1))
    on_floats = [controller(rows) for rows in y]
    with pytest.raises(KGFLError, match="reset"):
        controller(y[0, :2])
    controller.reset()
    np.testing.assert_allclose([controller(rows).tolist() for rows in torch.tensor(y)], on_floats, atol=1e-10)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_a_bad_sample_is_flagged_and_leaves_the_memory_alone(van_der_pol, bad):
    controller, clean = (van_der_pol.controller(Q=1, integral=True, limits=(-9, 9)) for _ in range(2))
    controller([0.5, 0]), clean([0.5, 0])
    with pytest.warns(KGFLWarning, match="NaN"):
        assert np.isnan(controller([0.0, bad])).all()
    assert controller.status == (False, False, True)
    np.testing.assert_allclose(controller([0.4, 0.1]), clean([0.4, 0.1]))


def test_nan_spoils_only_its_own_row_even_where_the_law_ignores_that_state(exact_model):
    controller = exact_model((1,), ["x1"], ["x1"], ["1"]).controller([-1], limits=(-1, 1))
    with pytest.warns(KGFLWarning, match="NaN"):
        np.testing.assert_array_equal(controller([[0.25, np.nan], [0.25, 0]]), [[np.nan], [-0.5]])
    assert controller.status.invalid.tolist() == [True, False]


def test_doubts_are_passed_on(pendulum):
    with pytest.warns(KGFLWarning, match="outside the data"):
        pendulum.controller(POLES, setpoint=[3, 0])
    with pytest.warns(KGFLWarning, match="beyond the limits"):
        pendulum.controller(POLES, setpoint=[1.5, 0], limits=(-1, 1))
    doubtful = copy.deepcopy(pendulum)
    doubtful.diagnosis.findings.append(Finding("little_excitation", "Too little excitation."))
    with pytest.warns(KGFLWarning, match="Too little excitation"):
        doubtful.controller(POLES)


def test_wrong_shapes_are_named(pendulum):
    controller = pendulum.controller(POLES)
    for arguments, message in [
        (([1, 2, 3],), r"\(\.\.\., 2\) for x1, x2"),
        (("high",), "Expected numbers"),
        (([1, 2], [0, 0]), "x1, x1', x1''"),
        ((np.zeros((4, 2)), np.zeros((5, 3))), "one reference"),
        (([0.1],), "observer=True"),
    ]:
        with pytest.raises(KGFLError, match=message):
            controller(*arguments)


def test_a_controller_that_has_run_can_go_to_another_process(van_der_pol):
    controller = van_der_pol.controller(POLES)
    u = controller([0.5, 0.5])
    assert pickle.loads(pickle.dumps(controller))([0.5, 0.5]) == u


def test_the_observer_follows_two_outputs_and_a_wrapping_angle(exact_model, run_loop):
    z, zeta, eta = ["x1", "x2", "x3"], ["sin(x1)", "x2"], [["1", "0.5"], ["0*x1", "2"]]
    model = exact_model((2, 1), z, zeta, eta, n=3, output_only=True, periods=(2 * np.pi, 0.0, 0.0))
    controller = model.controller([[-3, -3], [-3]], observer=True)

    def control(x, t):
        return controller([np.angle(np.exp(1j * x[0])), x[2]], [2 * t, 2, 0, 1, 0])

    x, _ = run_loop(
        lambda x, u: [x[1], np.sin(x[0]) + u[0] + u[1] / 2, x[1] + 2 * u[1]], control, [0, 0, 0], 800
    )
    np.testing.assert_allclose(x[-1], [16, 2, 1], atol=0.01)
