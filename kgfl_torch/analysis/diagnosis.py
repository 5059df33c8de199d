"""The account of a fitted model: how well it predicts held-out data, and where it should not be trusted."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy.linalg import null_space

from kgfl_torch.analysis import causes
from kgfl_torch.data.dataset import Dataset
from kgfl_torch.identification.local import LocalModel
from kgfl_torch.identification.plant import Identification
from kgfl_torch.identification.sample import Sample
from kgfl_torch.identification.scan import Extent
from kgfl_torch.model.brunovsky import chain_slices
from kgfl_torch.model.diagnosis import Diagnosis
from kgfl_torch.model.lie import jacobian
from kgfl_torch.model.problem import Problem
from kgfl_torch.model.residual import measure
from kgfl_torch.model.transform import Transform
from kgfl_torch.solvers.base import Solution
from kgfl_torch.structure.chains import Chain

CHECKED_STATES = 1000
LIE_UNUSED = (
    "form='lie' has no effect on outputs alone: z is y and its derivatives, so there is no h to learn. "
    "Leave form out, or log the states too."
)


def diagnose(
    dataset: Dataset,
    sample: Sample,
    plant: Identification,
    chains: list[Chain],
    problem: Problem,
    solution: Solution,
    transform: Transform,
    extent: Extent,
) -> Diagnosis:
    validated, sampling = problem.at(solution.validated), sample.sampling
    held_out = measure(validated.transform, [sample.windows.held_out], validated.used)
    rows, residual = validated.row_residuals(held_out).tolist(), float(validated.residual(held_out))
    upper = max(
        (error for chain in chain_slices(transform.degrees) for error in rows[chain][:-1]), default=0.0
    )
    obstacles = [] if sampling.degrees else list(causes.geometry(sample, plant, chains, upper))

    x = torch.cat([torch.from_numpy(plant.operating_point)[None], sample.spread(CHECKED_STATES)])
    slopes = jacobian(transform.z, x) * x.new_tensor(plant.space.scale)
    eta = transform.input_map(x)[1] * x.new_tensor(plant.input_scale)
    eigenvalues = zero_dynamics(plant.local, slopes[0].numpy(), transform.degrees)
    warnings = [
        *causes.excitation(plant, chains),
        *causes.timing(sample),
        *(obstacles or causes.fit_quality(dataset, sample, validated, held_out)),
        *causes.unrepresented(residual, solution.residual),
        *causes.singular("eta", eta, x, plant.space),
        *causes.singular("The Jacobian of z", slopes, x, plant.space),
        *causes.unstable_zero_dynamics(eigenvalues, plant.speed),
        *causes.operating_point(plant, extent.region),
        *causes.missed_outputs(dataset.output_names, chains),
        *extent.repairs,
    ]
    noise = sample.prepared(dataset.sample).sensor_noise().tolist() if sampling.degrees else []
    notes = list(choices(dataset, sample, plant, transform.degrees, extent))
    return Diagnosis(
        residual, rows, warnings, notes, sampling.hold, sampling.delay, sampling.window, noise, eigenvalues
    )


def choices(
    dataset: Dataset, sample: Sample, plant: Identification, degrees: Sequence[int], extent: Extent
) -> Iterator[str]:
    sampling = sample.sampling
    yield f"The relative degree is {', '.join(map(str, degrees))}."
    yield f"The operating point is {causes.named(sample.names, plant.space.centre)}."
    yield (
        f"The input is read as {sampling.hold}, with a delay of {counted(sampling.delay, 'sample')} "
        f"({sampling.delay * dataset.dt:.3g} s)."
    )
    yield f"The residual is averaged over windows of {counted(sampling.window, 'sample')}."
    yield from extent.notes
    if sample.step_limits is not None:
        yield "The few fastest steps outran the sample rate, and went unused."
    if extent.spikes:
        yield f"{counted(extent.spikes, 'lone spike')} in the sensors' samples went unused."


def counted(number: float, noun: str) -> str:
    return f"{round(number, 2):g} {noun}{'s' * (number != 1)}"


def zero_dynamics(local: LocalModel, slopes: np.ndarray, degrees: Sequence[int]) -> list[complex]:
    """Eigenvalues of the motion that is left at the operating point while the input holds z still."""
    if len(slopes) == len(local.A) or not np.isfinite(slopes).all():
        return []
    last = slopes[[chain.stop - 1 for chain in chain_slices(degrees)]]
    closed = local.A - local.B @ np.linalg.pinv(last @ local.B) @ last @ local.A
    hidden = null_space(slopes / np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-300))
    return [complex(value) for value in np.linalg.eigvals(hidden.T @ closed @ hidden)]
