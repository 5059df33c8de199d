"""From a solved problem to the model that a user gets."""

from collections.abc import Callable, Iterator

import numpy as np
import torch

from kgfl_torch.analysis import causes
from kgfl_torch.analysis.diagnose import complete_diagnosis, held_out_diagnosis
from kgfl_torch.data.windows import Windows
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.lie import jacobian
from kgfl_torch.model.linearization import Linearization, Signals
from kgfl_torch.model.problem import Problem
from kgfl_torch.model.region import Region
from kgfl_torch.model.residual import Moments, measure
from kgfl_torch.selection.plan import Plan

LinearSolver = Callable[[Problem, Moments], None]


def finish(plan: Plan, refit: LinearSolver | None = None) -> Linearization:
    """Diagnose on the held-out fold. Then pass over all the data, to bound it and perhaps to `refit`."""
    problem, source, transform = plan.problem, plan.view.source, plan.problem.transform
    transform.features.freeze()
    signals = Signals(source.input_names, source.output_names, not source.state_names, source.dt)
    region = Region.around(plan.survey.pilot.states)
    model = Linearization(transform, transform.drift or plan.survey.fields, region, signals)
    model.diagnosis = held_out_diagnosis(plan)
    stream = bounding_stream(plan, model)
    if refit:
        moments = measure(transform, stream, problem.used)
        refit(problem, moments)
        model.diagnosis.warnings += causes.unrepresented(
            model.diagnosis.residual, float(problem.residual(moments))
        )
    for _ in stream:
        pass
    # An angle that makes whole turns leaves a gap of one step at the seam.
    model.region.widen(0.02 * transform.features.periods)
    if not all(values.isfinite().all() for values in model.parameters()):
        raise KGFLError("The fit gave coefficients that are not finite. Try another seed or dictionary.")
    scale_outputs(problem)
    complete_diagnosis(model, plan)
    return model.eval()


def bounding_stream(plan: Plan, model: Linearization) -> Iterator[Windows]:
    """The windows of all the data, widening the model's region and input range as they pass."""
    low, high = np.array(np.inf), np.array(-np.inf)
    all_used = not plan.view.reading.degrees and plan.view.step_limits is None
    for chunk in plan.view.source.chunks():
        windows = plan.view.windows(chunk)
        low, high = (
            np.minimum(low, [u.min() for u in chunk.u.T]),
            np.maximum(high, [u.max() for u in chunk.u.T]),
        )
        if len(windows):
            model.region.include((windows if all_used else windows.take(slice(None))).samples)
            yield windows
    model.input_range.copy_(torch.from_numpy(np.stack([low, high])))


def scale_outputs(problem: Problem) -> None:
    """Give each learned h a slope of 1 along its pivot at the operating point, and so that state's units."""
    transform = problem.transform
    slopes = jacobian(transform.z, transform.features.dictionary.centre)
    for chain, pivots in enumerate(problem.pivots):
        slope = slopes[sum(transform.degrees[:chain]), pivots[-1]] if pivots else 0.0
        if slope > 0.05:
            for values in problem.coefficients(chain):
                values /= slope
