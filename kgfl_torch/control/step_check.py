"""Whether the loop survives a large step within its limits, which no linearization shows."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kgfl_torch.control.law import Law
from kgfl_torch.control.learned_plant import design_point, needs_motion, states_in_data
from kgfl_torch.control.parts.delay import Delay
from kgfl_torch.control.parts.weighting import Weighting
from kgfl_torch.control.references import heads_of, output_places, with_outputs
from kgfl_torch.control.runner import Runner
from kgfl_torch.control.simulation import TIME_CONSTANTS, final_error, float_rate, simulate

MOST_SAMPLES = 3000  # of a step, so that a design does not keep its user waiting
ARRIVED = 0.25  # of a step across half of the data


def step_warnings(law: Law, gentle: float) -> Iterator[str]:
    """Steps on the learned plant: to the set point, and across half of the data each way.

    A target that the `gentle` bandwidth misses too is out of reach, which is no fault of the design.
    """
    model = law.model
    if needs_motion(model):
        return
    heads, places, delay = heads_of(model), output_places(model), Delay.of(model, law.dt or model.signals.dt)
    start, rate = design_point(model), float_rate(model)
    here, setpoint = with_outputs(model, start)[heads], np.array(law.outer_loop.setpoint)[places]
    half = 3**0.5 * with_outputs(model, states_in_data(model))[:, heads].std(0)
    samples = math.ceil(min((TIME_CONSTANTS / gentle + delay.seconds) / delay.dt, MOST_SAMPLES))

    def arrives(run: Runner, target: np.ndarray) -> bool:
        references = np.zeros((samples, len(law.reference_names)))
        references[:, places] = target
        x = simulate(run, rate, delay, start, references, np.zeros((samples, len(start))))[0]
        return bool((final_error(law, with_outputs(model, x)[:, heads] - target) < ARRIVED * half).all())

    designed, slower = (Runner(each).for_rehearsal() for each in (law, _slowed(law, gentle)))
    elsewhere = bool((abs(setpoint - here) > ARRIVED * half).any())
    for target in [setpoint] * elsewhere + [here + half, here - half]:
        if not arrives(designed, target) and arrives(slower, target):
            ends = (f"[{', '.join(f'{value:.3g}' for value in outputs)}]" for outputs in (here, target))
            yield (
                f"With this design a step from {' to '.join(ends)} does not settle on the learned plant: it "
                f"is too brisk to brake within the limits. At {gentle:.3g} rad/s it settles, so go slower."
            )
            return


def _slowed(law: Law, bandwidth: float) -> Law:
    loop, chains = law.outer_loop, law.outer_loop.chains
    gain = chains.place([[-bandwidth] * (r + chains.integral) for r in chains.degrees])
    weighting = Weighting.of(chains, gain, bandwidth, loop.periods)
    return replace(law, outer_loop=replace(loop, gain=gain), weighting=weighting)
