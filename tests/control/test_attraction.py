import numpy as np
import pytest
from matplotlib.figure import Figure

from kgfl_torch.control.attraction import plot_attraction, region_of_attraction
from kgfl_torch.errors import KGFLError, KGFLWarning


def test_a_limited_input_holds_an_unstable_plant_only_within_its_known_reach(exact_model):
    """x' = x + u with |u| <= 1.05 can be brought back from |x| < 1.05 alone."""
    controller = exact_model((1,), ["x1"], ["x1"], ["1"], n=1).controller([-2], limits=(-1.05, 1.05))
    estimate = region_of_attraction(controller, points=21, duration=8)
    np.testing.assert_array_equal(estimate.converged, abs(estimate.starts[..., 0]) < 1.05)
    assert plot_attraction(estimate, Figure().subplots()).get_xlabel() == "x1"


def test_a_delay_shrinks_that_reach_by_what_the_plant_grows_meanwhile(exact_model, late):
    model = late(exact_model((1,), ["x1"], ["x1"], ["1"], n=1), 30)
    estimate = region_of_attraction(model.controller([-1], limits=(-1.2, 1.2)), points=21, duration=12)
    np.testing.assert_array_equal(estimate.converged, abs(estimate.starts[..., 0]) < 1.2 * np.exp(-0.3))


def test_only_the_predictor_saves_a_fast_loop_with_a_delay(pendulum, late):
    with pytest.warns(KGFLWarning, match="late"):
        placed = late(pendulum, 8).controller([-12] * 3, integral=True, dt=0.04, setpoint=0.5)
    ready = late(pendulum, 8).controller(bandwidth=12, dt=0.04, setpoint=0.5)
    assert not region_of_attraction(placed, points=3).converged.any()
    assert region_of_attraction(ready, points=3).converged.all()


def test_starts_beyond_a_singularity_are_not_trusted(van_der_pol):
    estimate = region_of_attraction(van_der_pol.controller([-1 + 1j, -1 - 1j]), points=11, duration=7)
    x1, x2 = np.moveaxis(abs(estimate.starts), -1, 0)
    assert estimate.trusted[(x1 < 1) & (x2 < 0.5)].all()
    assert not estimate.trusted[x2 > 1].any()
    assert "estimate" in plot_attraction(estimate, Figure().subplots()).get_title()


def test_the_memory_takes_part(pendulum):
    controller = pendulum.controller([-4, -4, -4], integral=True, observer=True, dt=0.02, setpoint=0.5)
    assert region_of_attraction(controller, points=3).converged.all()
    assert controller.estimate is None


@pytest.mark.parametrize(
    "options", [{"states": ["x9"]}, {"states": ["x1", "x1"]}, {"points": 1}, {"duration": -1}]
)
def test_bad_options_are_refused(van_der_pol, options):
    with pytest.raises(KGFLError):
        region_of_attraction(van_der_pol.controller(Q=1), **options)
