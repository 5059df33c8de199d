"""The account of a fitted model: how well it predicts held-out data, and where it should not be trusted."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from kgfl_torch.analysis import causes
from kgfl_torch.analysis.unexplained import cause_of_error, modelled_causes, unforeseen
from kgfl_torch.data.dataset import Dataset
from kgfl_torch.identification.sample import Sample
from kgfl_torch.identification.scan import Extent
from kgfl_torch.model.brunovsky import chain_slices
from kgfl_torch.model.diagnosis import Diagnosis, Finding
from kgfl_torch.model.lie import jacobian
from kgfl_torch.model.problem import Problem
from kgfl_torch.model.residual import measure
from kgfl_torch.model.transform import Transform
from kgfl_torch.solvers.base import Solution
from kgfl_torch.structure.chains import zero_dynamics
from kgfl_torch.structure.formulation import Formulation

SYSTEMATIC = 1 / 3  # of a residual that may be the model's own. The rest is taken to be noise.
LIE_UNUSED = (
    "form='lie' has no effect on outputs alone: z is y and its derivatives, so there is no h to learn. "
    "Leave form out, or log the states too."
)


def diagnose(stages: Formulation, solution: Solution, transform: Transform, extent: Extent) -> Diagnosis:
    dataset, plant, chains, refined = stages.dataset, stages.plant, stages.chains, stages.refined
    sample, sampling = stages.logged, stages.logged.sampling
    validated = stages.problem.at(solution.validated)
    held_out = measure(validated.transform, [sample.windows.held_out], validated.used)
    rows, residual = validated.row_residuals(held_out).tolist(), float(validated.residual(held_out))
    exact = refined is not None and refined.exact and stages.denoised
    model_error = plant.regressors.criterion.resolution if exact else SYSTEMATIC * residual
    field_error = max(plant.error, residual) if stages.denoised and not exact else plant.error
    upper = upper_residual(stages, validated)
    obstacles = (
        []
        if sampling.degrees or stages.extension
        else [*causes.geometry(stages.sample, plant, chains, upper, field_error)]
    )
    unexplained = [cause_of_error(refined, plant)] if refined else []
    if stages.options.learns:  # the refinement had only the fixed terms
        unexplained = [finding for finding in unexplained if finding.code != "poor_dictionary"]
    if not stages.denoised and all(finding.code == "sensor_noise" for finding in unexplained):
        # Then this is not the refined estimate, and may be poorer.
        unexplained = [*causes.fit_quality(dataset, sample, validated, held_out)] or unexplained

    x, point = stages.typical_states, plant.operating_point.tolist()
    slopes = jacobian(transform.z, x) * x.new_tensor(plant.space.scale)
    eta = (transform.input_map(x)[1] * x.new_tensor(plant.input_scale))[..., : sample.inputs]
    named = [chain.stands_for for chain in chains if chain.stands_for]
    eigenvalues = (
        zero_dynamics(plant, named)
        if named
        else plant.local.zero_dynamics(slopes[0].numpy(), transform.degrees)
    )
    singular = [*causes.singular("eta", eta, x, plant.space)]
    if stages.extension:  # these chains are not the ones that a controller closes
        singular, eigenvalues = [causes.extension(stages.extension, dataset.input_names)], []
    findings = [
        *causes.timing(sample),
        *causes.spare_inputs(dataset),
        *(modelled_causes(refined, dataset.driver_names) if refined else ()),
        *causes.with_excitation(obstacles or unexplained, plant, chains, stages.denoised),
        *causes.unrepresented(residual, solution.residual),
        *(unforeseen(refined) if refined and stages.denoised else ()),
        *singular,
        *causes.singular("The Jacobian of z", slopes, x, plant.space),
        *causes.unstable_zero_dynamics(eigenvalues, plant.speed, substituted=bool(named)),
        *causes.dropped_inputs(dataset.output_names, chains),
        *causes.operating_point(point, plant.local.at_rest, extent.region),
        *causes.missed_outputs(dataset.output_names, chains),
        *(Finding("log_repaired", repair) for repair in extent.repairs),
    ]
    if stages.options.form == "lie" and sampling.degrees:
        findings.append(Finding("unused_option", LIE_UNUSED))
    if refined:
        noise = refined.sensor_noise
    else:
        noise = sample.prepared(dataset.sample).sensor_noise() if sampling.degrees else np.empty(0)
    return Diagnosis(
        residual,
        rows,
        findings,
        list(
            choices(
                dataset, sample, (stages.extension or transform).degrees, point, extent, refinement(stages)
            )
        ),
        sampling.hold,
        sampling.delay,
        sampling.window,
        noise.tolist(),
        eigenvalues,
        model_error,
    )


def upper_residual(stages: Formulation, validated: Problem) -> float:
    """The worst of the rows that only say that z is a chain, on the data that the solver had."""
    rows = validated.row_residuals(
        measure(validated.transform, [stages.sample.windows.held_out], validated.used)
    )
    return max(
        (float(error) for chain in chain_slices(validated.transform.degrees) for error in rows[chain][:-1]),
        default=0.0,
    )


def choices(
    dataset: Dataset,
    sample: Sample,
    degrees: Sequence[int],
    point: Sequence[float],
    extent: Extent,
    own: Iterable[str],
) -> Iterator[str]:
    sampling = sample.sampling
    yield f"The relative degree is {', '.join(map(str, degrees))}."
    yield f"The operating point is {causes.named(sample.names, point)}."
    yield (
        f"The input is read as {sampling.hold}, with a delay of {counted(sampling.delay, 'sample')} "
        f"({sampling.delay * dataset.dt:.3g} s)."
    )
    yield f"The residual is averaged over windows of {counted(sampling.window, 'sample')}."
    yield from own
    yield from extent.notes
    if sample.step_limits is not None:
        yield "The few fastest steps outran the sample rate, and went unused."
    if extent.spikes:
        yield f"{counted(extent.spikes, 'lone spike')} in the sensors' samples went unused."


def refinement(stages: Formulation) -> Iterator[str]:
    if stages.refined and stages.denoised:
        horizon = stages.refined.horizon
        target = "free runs" if math.isinf(horizon) else f"predictions {counted(horizon, 'sample')} ahead"
        yield f"The fit was refined on its {target}."


def counted(number: float, noun: str) -> str:
    return f"{round(number, 2):g} {noun}{'s' * (number != 1)}"
