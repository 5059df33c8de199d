import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import kgfl_torch as kgfl

pytestmark = pytest.mark.filterwarnings("ignore::kgfl_torch.KGFLWarning")
STATES = np.array([[0.5, 0.3], [-1.5, 1.0]])


def van_der_pol(a, b, u):
    return b, -a + 0.5 * (1 - a**2) * b + (1 - b**2) * u


def closed_loop(rate, law, start):
    times = 0.01 * np.arange(1000)
    return solve_ivp(lambda t, x: rate(*x, *law(x)), (0, 10), start, t_eval=times, rtol=1e-8, atol=1e-10).y


def q_t(model):
    law = model.controller(poles=[-1 + 1j, -1 - 1j])
    gaps = [
        closed_loop(van_der_pol, law, start)
        - closed_loop(lambda a, b: (b, -2 * a - 2 * b), lambda x: (), start)
        for start in [(1, 0), (-0.8, 0.5), (0.5, 0.5)]
    ]
    return np.square(gaps).sum() / 3


@pytest.mark.parametrize("order", [None, 2, 3, 4])
def test_van_der_pol_follows_the_model_based_loop(record, order):
    x, u = record(van_der_pol, [-1, -0.7], [1, 0.7], 50, 200, 5**0.5, seed=order or 0)
    assert q_t(kgfl.fit(kgfl.Trajectories(x, u, dt=0.01), dictionary=order and kgfl.Hermite(order))) < 1e-4


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_runs_that_escape_do_not_spoil_the_others(record):
    x, u = record(van_der_pol, [-2, -2], [2, 2], 50, 200, 5**0.5, seed=5)
    x[~np.logical_and.accumulate(np.abs(x).max(2) < 20, axis=1)] = np.nan
    model = kgfl.fit(kgfl.Trajectories(x, u, dt=0.01), dictionary=kgfl.Hermite(2))
    assert q_t(model) < 1e-3
    assert "outran the sample rate" in str(model.diagnosis)


def test_coarse_samples(record):
    x, u = record(van_der_pol, [-1, -0.7], [1, 0.7], 100, 10, 1.5, dt=0.1)
    assert q_t(kgfl.fit(kgfl.Trajectories(x, u, dt=0.1))) < 1e-3


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # some open-loop runs escape
@pytest.mark.parametrize(("noise", "bound"), [(0.01, 2e-4), (0.05, 8e-3)])
def test_noisy_van_der_pol(record, noise, bound):
    losses = []
    for seed in range(3):
        x, u = record(van_der_pol, [-1, -0.7], [1, 0.7], 50, 200, 5**0.5, hold=10, seed=seed)
        calm = (np.abs(x) < 5).all(axis=(1, 2))
        x = x + noise * np.random.default_rng(seed).normal(size=x.shape)
        losses.append(q_t(kgfl.fit(kgfl.Trajectories(x[calm], u[calm], dt=0.01))))
    assert np.median(losses) < bound


@pytest.mark.parametrize(
    ("scale", "offset", "input_scale", "input_offset", "dt"),
    [
        ([1e-2, 1e2], [5, -300], 1e3, 4e4, 0.01),
        ([180 / np.pi] * 2, [180, 0], 1, 0, 0.01),
        ([-1, 1e3], [0, 0], -1e-6, 0, 1e-5),
    ],
)
def test_units_and_offsets_do_not_change_the_law(
    swings, pendulum, scale, offset, input_scale, input_offset, dt
):
    x, u = swings
    data = kgfl.Trajectories(x * scale + offset, u * input_scale + input_offset, dt=dt)
    law = kgfl.fit(data, operating_point=offset).controller(poles=[-0.01 / dt, -0.02 / dt])
    exact = (STATES @ [-2, -3] - pendulum(*STATES.T, 0)[1]) / 2
    np.testing.assert_allclose(
        (law(STATES * scale + offset)[:, 0] - input_offset) / input_scale, exact, rtol=1e-3
    )


@pytest.mark.parametrize("target", [None, [0.5, 350.0]])
def test_a_reactor_settles_far_from_zero(record, target):
    def reactor(concentration, temperature, jacket):
        reaction = 7.2e10 * np.exp(-8750 / temperature) * concentration
        return 1 - concentration - reaction, 350 - temperature + 209 * reaction + 2.09 * (
            jacket - temperature
        )

    x, u = record(reactor, [0.4, 335], [0.7, 358], 300, 10, 8.0, dt=0.005, feedback=lambda *x: 300)
    model = kgfl.fit(kgfl.Trajectories(x, u, dt=0.005), operating_point=target)
    end = closed_loop(reactor, model.controller(poles=[-2, -3]), [0.55, 347])[:, -1]
    assert model.diagnosis.warnings == []
    np.testing.assert_allclose(end, target or model.operating_point, rtol=1e-3)


@pytest.mark.parametrize("signals", ["x", "xy", "y"])
def test_wrapped_angles_balance_across_the_seam(record, pendulum, signals):
    x, u = record(pendulum, [-3.1, -8], [3.1, 8], 60, 200, 3.0)
    x[..., 0] = (x[..., 0] + np.pi) % (2 * np.pi) - np.pi
    columns = {name: x if name == "x" else x[..., :1] for name in signals}
    model = kgfl.fit(kgfl.Trajectories(u=u, dt=0.01, **columns), operating_point=[np.pi, 0])
    end = closed_loop(pendulum, model.controller(poles=[-2, -3]), [-2.7, 0])[:, -1]
    np.testing.assert_allclose(end, [-np.pi, 0], atol=2e-3)


def test_z_starts_with_a_given_output(swings):
    x, u = swings
    model = kgfl.fit(kgfl.Trajectories(x, u, y=7 + 3 * x[..., :1], dt=0.01))
    np.testing.assert_allclose(model.z(STATES), 3 * STATES + [7, 0], rtol=1e-3)


def test_phi_theta_and_gamma_can_differ(record):
    x, u = record(van_der_pol, [-1, -0.7], [1, 0.7])
    data = kgfl.Trajectories(x, u, dt=0.01)
    model = kgfl.fit(data, phi=kgfl.Hermite(1), theta=kgfl.Hermite(2), gamma=kgfl.Hermite(0))
    assert np.ptp(model.eta(STATES)) == 0
    model = kgfl.fit(data, theta=kgfl.Functions(["x1", "x2", "x1^2*x2"]), gamma=kgfl.Functions(["x2^2"]))
    np.testing.assert_allclose(model.eta(STATES).ravel(), 1 - STATES[:, 1] ** 2, atol=2e-3)


@pytest.mark.parametrize(
    "messy",
    [
        lambda x, u: (
            [run[: 20 + 2 * k] for k, run in enumerate(x)],
            [run[: 19 + 2 * k] for k, run in enumerate(u)],
        ),
        lambda x, u: (np.where(np.random.default_rng(0).random(x.shape) < 0.03, np.nan, x), u),
        lambda x, u: (x.astype(np.float32), u.astype(np.float32)),
        lambda x, u: (x[:, :-1].reshape(-1, 2), u.reshape(-1, 1)),
    ],
    ids=["unequal runs", "missing values", "float32", "pasted runs"],
)
def test_common_inputs_give_the_same_law(swings, messy):
    model = kgfl.fit(kgfl.Trajectories(*messy(*swings), dt=0.01))
    assert model.eta(STATES).ravel() == pytest.approx([2, 2], rel=2e-3)


@pytest.mark.parametrize("signal", ["x", "y"])
def test_lone_spikes_are_left_out(swings, signal):
    x, u = swings[0].copy(), swings[1]
    x[[3, 17, 25], [40, 9, 77], 0] += [1, -30, 5]
    model = kgfl.fit(kgfl.Trajectories(u=u, dt=0.01, **{signal: x if signal == "x" else x[..., :1]}))
    assert model.eta(STATES).ravel() == pytest.approx([2, 2], rel=2e-3)
    assert "3 lone spikes" in str(model.diagnosis)


def test_a_cart_pole_is_learned_over_whole_turns(record):
    def cart_pole(position, angle, speed, rate, u):
        s, c = np.sin(angle), np.cos(angle)
        acceleration = (u + 0.2 * s * (0.5 * rate**2 - 9.8 * c)) / (1 + 0.2 * s**2)
        return speed, rate, acceleration, 2 * (9.8 * s - c * acceleration)

    x, u = record(cart_pole, [-1, -3, -1, -4], [1, 3, 1, 4], 300, 20, 5.0)
    model = kgfl.fit(kgfl.Trajectories(x, u, y=x[..., :1], dt=0.01))
    states = x[:, 0]
    np.testing.assert_allclose(model.zeta(states)[:, 0], cart_pole(*states.T, 0)[2], atol=0.02)


@pytest.mark.parametrize("as_files", [False, True])
def test_a_long_log_that_is_mostly_idle(record, pendulum, as_files):
    lively = record(pendulum, [-1, -1], [1, 1], 25, 1000, 5.0, hold=10)
    idle = record(pendulum, [-1e-3] * 2, [1e-3] * 2, 25, 1000, 1e-3, hold=10, seed=1)
    noise = 1e-3 * np.random.default_rng(0).normal(size=(8, 1001, 2))
    parts = [
        [
            np.stack([(lively if j == 3 and (as_files or k < 5) else idle)[i][k] for j in range(8)])
            for i in (0, 1)
        ]
        for k in range(25)
    ]
    logs = [(x + np.roll(noise, 37 * k, axis=1), u) for k, (x, u) in enumerate(parts)]
    logs = logs if as_files else [tuple(map(np.concatenate, zip(*logs, strict=True)))]
    model = kgfl.fit([kgfl.Trajectories(x, u, dt=0.01) for x, u in logs])
    assert model.eta([0, 0]).item() == pytest.approx(2, rel=0.01)


def test_terms_are_not_confused_by_their_names(record):
    class Wave(torch.nn.Module):
        def __init__(self, function):
            super().__init__()
            self.function = function

        def forward(self, x):
            return self.function(x[:, :1])

    x, u = record(lambda a, b, u: (b, -np.sin(a) + (3 + 0.3 * a * b + np.cos(a)) * u), [0, -1], [2, 1])
    data = kgfl.Trajectories(x, u, dt=0.01, state_names=["1", "2"])
    theta, gamma = Wave(torch.sin), Wave(torch.cos) + kgfl.Functions(["x1*x2"])
    model = kgfl.fit(data, theta=theta, gamma=gamma, operating_point=[1, 0])
    a, b = STATES.T
    np.testing.assert_allclose(model.eta(STATES).ravel(), 3 + 0.3 * a * b + np.cos(a), rtol=2e-3)


def test_logs_at_slightly_different_rates_keep_their_clocks(record, pendulum):
    logs = [kgfl.Trajectories(*record(pendulum, [-2, -2], [2, 2], 10, dt=dt), dt=dt) for dt in (0.01, 0.0104)]
    assert kgfl.fit(logs, solver="lightning").eta([0, 0]).item() == pytest.approx(2, rel=1e-3)


def test_encoder_counts(swings):
    x, u = swings
    model = kgfl.fit(kgfl.Trajectories(u=u, y=np.rint(2000 * x[..., :1]).astype(np.int16), dt=0.01))
    assert model.eta([0, 0]).item() == pytest.approx(4000, rel=0.02)


def test_a_folder_of_logs_gives_the_fit_of_them_all(record, pendulum, tmp_path):
    x, u = record(pendulum, [-2, -2], [2, 2], 30, 300, 3.0, hold=5)
    for k in range(30):
        np.savez(tmp_path / f"{k}.npz", a=x[k, :-1, 0], b=x[k, :-1, 1], u=u[k, :, 0])
    columns = {"states": ["a", "b"], "inputs": ["u"], "dt": 0.01}
    streamed, whole = (kgfl.fit(opener(tmp_path, **columns)) for opener in (kgfl.stream, kgfl.read))
    np.testing.assert_allclose(streamed.zeta(STATES), whole.zeta(STATES), rtol=1e-6)
    assert streamed.inside_data(x[:, :-1]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 3}, "Unknown option 'order'.*dictionary"),
        ({"solver": "adam"}, "Unknown solver 'adam'.*single_step"),
        ({"dictionary": "hermite"}, r"must be Hermite\("),
        ({"dictionary": kgfl.Functions(["log(x1)"])}, r"log\(x1\) is not finite"),
        ({"dictionary": torch.nn.Linear(3, 4)}, "must map float64 states"),
        ({"relative_degree": 3}, "more than the 2 states"),
        ({"relative_degree": (1, 1)}, "one for each of the 1 inputs"),
        ({"operating_point": [0.0]}, "2 finite numbers"),
        ({"operating_point": [0.0, np.nan]}, "2 finite numbers"),
        ({"window": 500}, "too few windows"),
        ({"form": "columns"}, "rows, lie"),
    ],
)
def test_a_bad_option_gets_one_clear_error(swings, options, message):
    with pytest.raises(kgfl.KGFLError, match=message):
        kgfl.fit(kgfl.Trajectories(*swings, dt=0.01), **options)


def test_bad_data_gets_one_clear_error(swings):
    x, u = swings
    with pytest.raises(kgfl.KGFLError, match=r"Wrap arrays in Trajectories"):
        kgfl.fit(x)
    with pytest.raises(kgfl.KGFLError, match="at least 40"):
        kgfl.fit(kgfl.Trajectories(x[0, :20], u[0, :20], dt=0.01))
    with pytest.raises(kgfl.KGFLError, match="at least 40"):
        kgfl.fit(kgfl.Trajectories(y=x[0, :20], u=u[0, :20], dt=0.01))
    with pytest.raises(kgfl.KGFLError, match="same rate"):
        kgfl.fit([kgfl.Trajectories(x, u, dt=dt) for dt in (0.01, 0.02)])


def test_the_lie_form_says_that_outputs_alone_have_no_use_for_it(swings):
    x, u = swings
    with pytest.warns(kgfl.KGFLWarning, match="form='lie' has no effect"):
        kgfl.fit(kgfl.Trajectories(y=x[..., :1], u=u, dt=0.01), form="lie")


def test_swapped_columns_are_refused_or_warned_of(record, pendulum):
    x, u = record(pendulum, [0, 0], [0, 0], runs=1, steps=6000, hold=12)
    data = kgfl.Trajectories(y=u[0], u=x[0, :-1, 0], dt=0.01)
    try:
        said = kgfl.fit(data).diagnosis.warnings
    except kgfl.KGFLError as error:
        said = [error]
    assert said


def test_the_model_prints_what_it_is(swings):
    text = repr(kgfl.fit(kgfl.Trajectories(*swings, dt=0.01, state_names=["angle", "speed"])))
    assert "states: angle, speed" in text
    assert "relative degree: 2" in text
    assert len(text.splitlines()) < 12
