"""What must hold for any plant and log."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kgfl_torch as kgfl

pytestmark = pytest.mark.filterwarnings("ignore::kgfl_torch.KGFLWarning")
quick = settings(max_examples=8, deadline=None, derandomize=True, database=None)
STATES = np.random.default_rng(0).uniform(-0.8, 0.8, (10, 2))

signs = st.sampled_from([-1, 1])
units = st.builds(lambda sign, power: sign * 10.0**power, signs, st.floats(-4, 4))
offsets = st.floats(-50, 50)
oscillators = st.builds(
    lambda k, c, cubic, gain: lambda a, b, u: (b, -k * a - c * b - cubic * a**3 + gain * (1 + 0.3 * a) * u),
    st.floats(-2, 9),
    st.floats(0.2, 2),
    st.floats(0.5, 3),
    st.floats(1, 4),
)


def law(model, x):
    return np.c_[model.z(x), model.zeta(x), model.eta(x)[:, 0]]


@quick
@given(oscillators, st.tuples(units, units, units, units), st.tuples(offsets, offsets, offsets))
def test_units_and_offsets_do_not_matter(record, rate, scales, shifts):
    x, u = record(rate, [-1, -1], [1, 1], runs=20, steps=50)
    scale, shift, dt = np.array(scales[:3]), np.array(shifts), 0.01 * abs(scales[3])
    data = kgfl.Trajectories(scale[:2] * (x + shift[:2]), scale[2] * (u + shift[2]), dt=dt, angles=[])
    controller = kgfl.fit(data, operating_point=scale[:2] * shift[:2]).controller([-0.01 / dt, -0.02 / dt])
    applied = controller(scale[:2] * (STATES + shift[:2]))[:, 0] / scale[2] - shift[2]
    np.testing.assert_allclose(rate(*STATES.T, applied)[1], STATES @ [-2, -3], atol=5e-3)


@quick
@given(oscillators, st.permutations(range(20)))
def test_the_order_of_the_runs_does_not_matter(record, rate, order):
    x, u = record(rate, [-1, -1], [1, 1], runs=20, steps=50)
    one, other = (
        kgfl.fit(kgfl.Trajectories(x[runs], u[runs], dt=0.01)) for runs in (slice(None), list(order))
    )
    np.testing.assert_allclose(law(one, STATES), law(other, STATES), atol=2e-3)


@quick
@given(
    oscillators,
    st.sampled_from([None, kgfl.Hermite(3), kgfl.Hermite(2) + kgfl.Functions(["x1^3", "sin(x2)"])]),
    st.sampled_from(["x", "y", "xy"]),
    st.sampled_from(["rows", "lie"]),
    st.text(min_size=1, max_size=6).filter(str.strip),
)
def test_saving_and_loading_changes_nothing(record, tmp_path_factory, rate, dictionary, logged, form, name):
    x, u = record(rate, [-1, -1], [1, 1], runs=20, steps=50, hold=3)
    signals = {key: x if key == "x" else x[..., :1] for key in logged}
    data = kgfl.Trajectories(**signals, u=u, dt=0.01, input_names=[f"u {name}"])
    model, path = kgfl.fit(data, dictionary=dictionary, form=form), tmp_path_factory.mktemp("model") / "m"
    model.save(path)
    again = kgfl.load(path)
    assert np.array_equal(law(model, STATES), law(again, STATES))
    assert (again.diagnosis, again.signals, repr(again)) == (model.diagnosis, model.signals, repr(model))
