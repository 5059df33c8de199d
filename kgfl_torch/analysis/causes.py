"""Why a fit is poor or a model unsafe. Each check yields sentences: the cause, then what to do."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from kgfl_torch.analysis.geometry import controllability_rank, involutivity_defect
from kgfl_torch.data.dataset import Dataset
from kgfl_torch.data.windows import taper
from kgfl_torch.dictionaries.base import Space
from kgfl_torch.identification.operating_point import within
from kgfl_torch.identification.plant import INSEPARABLE, Identification
from kgfl_torch.identification.sample import Sample
from kgfl_torch.model.problem import Problem
from kgfl_torch.model.region import Region
from kgfl_torch.model.residual import Moments, measure
from kgfl_torch.structure.chains import Chain, working_model

POOR = 0.05  # a relative error worth a warning
NOISY = 0.3
LITTLE_EXCITATION = 0.06
UNDAMPED = 2e-3  # a real part this small, against the plant's speed, cannot be told from zero


def excitation(plant: Identification, chains: list[Chain]) -> Iterator[str]:
    if plant.excitation < LITTLE_EXCITATION:
        yield INSEPARABLE.format(how="almost", share=100 * plant.excitation)
        return
    regressors = plant.regressors
    for fit in (chain.input_map for chain in chains):
        chance = (len(fit.order) / regressors.criterion.equations) ** 0.5
        if (doubt := fit.error / regressors.input_effect(fit) * chance / plant.excitation) > POOR:
            yield (
                f"There is too little excitation: zeta and eta are known only to about {100 * doubt:.0f} % "
                "of the input's effect. Record for longer, or with a stronger and more varied input."
            )
            return


def timing(sample: Sample) -> Iterator[str]:
    if (delay := sample.sampling.delay) > max(1.0, sample.delay_limit):
        yield (
            f"The search for the input's delay ended at its limit, {delay:.3g} samples, so the true one may "
            "be longer. Give delay= if you know it, or record longer runs."
        )


def geometry(
    sample: Sample, plant: Identification, chains: list[Chain], upper_residual: float
) -> Iterator[str]:
    """Obstacles in the plant itself. They are looked for only where the fit leaves room for one."""
    n, field_error, fields = len(sample.names), plant.error, plant.fields
    rank, covered = working_model(sample, plant).rank, sum(chain.degree for chain in chains)
    # Brackets differentiate the learned fields, so they count only if those fit far better than the chains.
    suspect = rank == n and covered == n and upper_residual > max(1e-3, 2 * field_error)
    x, scale, tolerance = sample.spread(24), plant.space.scale, max(1e-3, field_error)
    if suspect and not plant.local.at_rest and n <= 4:
        rank = int(controllability_rank(fields.f, fields.g, x, scale=scale, tolerance=tolerance).median())
    if rank < n:
        yield (
            f"The plant is not controllable: the inputs reach only {rank} of its {n} state directions, so no "
            "change of coordinates linearizes it all. Give an output y to control, or add an actuator."
        )
    elif suspect and (depth := max(chain.degree for chain in chains) - 2) >= 0:
        defects = involutivity_defect(
            fields.f, fields.g, x, depth=min(depth, 2), scale=scale, tolerance=tolerance
        )
        if (defect := float(defects.amax(-1).median())) > max(0.02, 5 * field_error):
            yield (
                f"The plant's distribution span(g, ad_f g, ...) is not involutive (defect {defect:.2g}), so "
                "no output linearizes it exactly and this model is a least-squares approximation. Stay "
                "near the operating point, or give an output y of lower relative degree."
            )


def fit_quality(dataset: Dataset, sample: Sample, problem: Problem, held_out: Moments) -> Iterator[str]:
    """Sensor noise shrinks in a known way as the window grows. What does not shrink is the model's error."""
    sampling = sample.sampling
    errors, sizes = problem.row_norms(held_out)
    relative = errors / sizes
    if relative.max() < POOR:
        return
    length = sampling.window // 2 if sampling.window > 2 else 3
    other = replace(sample, sampling=replace(sampling, window=length)).windows_of(dataset.sample)
    misfit = relative
    if (other.fold == 0).sum() >= 10:
        others = problem.row_norms(measure(problem.transform, [other.held_out], problem.used))[0]
        here, there = (
            noise_gain(window, max(sampling.degrees, default=1)) for window in (sampling.window, length)
        )
        misfit = ((errors**2 * there - others**2 * here) / (there - here)).clamp_min(0).sqrt() / sizes
    if ((misfit > POOR) & (misfit > 0.7 * relative)).any():
        yield (
            f"The dictionary is too poor for this plant: {100 * relative.max():.0f} % of a rate is "
            "unexplained on held-out data, and sensor noise does not account for it. Try dictionary=MLP() "
            "or add Functions([...]). If neither helps, look for a disturbance or a state that was not "
            "logged."
        )
    elif relative.max() > NOISY:
        yield (
            f"Noise leaves {100 * relative.max():.0f} % of a rate unexplained. Record longer runs, with an "
            "input that moves the plant further."
        )


def unrepresented(held_out: float, overall: float | None) -> Iterator[str]:
    """Terms are chosen on a sample of a large log, which may miss what a small part of it shows."""
    if overall is not None and overall > max(POOR, 3 * held_out):
        yield (
            f"The residual is {100 * overall:.0f} % over all the data, and {100 * held_out:.2g} % on the "
            "held-out part, so some of the data shows behaviour that the rest does not. Fit the liveliest "
            "part alone, or look for a faulty run."
        )


def noise_gain(window: int, order: int) -> float:
    return float(np.square(np.diff(np.pad(taper(window).numpy(), order), order)).sum())


def singular(label: str, matrices: Tensor, x: Tensor, space: Space) -> Iterator[str]:
    """`matrices` are eta or dz/dx at the states `x`, of which the first is the operating point."""
    matrices = matrices / matrices.square().mean(0).sum(-1, keepdim=True).sqrt()
    square = matrices.shape[-1] == matrices.shape[-2]
    volume = matrices.det() if square else (matrices @ matrices.mT).det().clamp_min(0).sqrt()
    least = max(0.02 * volume.abs().median().item(), 1e-12)
    if not volume[0].abs() > least:
        yield (
            f"{label} is singular at the operating point, so the law loses its hold there. Choose another "
            "operating_point or output, or use real poles and approach from one side."
        )
    elif (unsafe := ~(volume * volume[0].sign() > least)).any():
        distance = ((x - x[0]) / x.new_tensor(space.scale)).norm(dim=1)
        nearest = x[unsafe][distance[unsafe].argmin()]
        yield (
            f"{label} becomes singular inside the data: {100 * unsafe.double().mean():.2g} % of the samples "
            f"lie at or beyond that, the nearest at {named(space.names, nearest.tolist())}. Keep the loop "
            "on the operating point's side."
        )


def unstable_zero_dynamics(eigenvalues: list[complex], speed: float) -> Iterator[str]:
    worst = max(eigenvalues, key=lambda value: value.real, default=-np.inf)
    if worst.real > -UNDAMPED * speed:
        state = "unstable" if worst.real > UNDAMPED * speed else "not damped"
        yield (
            f"The zero dynamics are {state} at the operating point (eigenvalue {worst:.3g}), so the states "
            "that z leaves out will not settle under control. Choose another output."
        )


def operating_point(plant: Identification, region: Region) -> Iterator[str]:
    if not plant.local.at_rest:
        yield (
            "The operating point is not an equilibrium: no input holds the plant there. The controller "
            "settles where the output has the same value, if anywhere. Give an operating_point at rest."
        )
    if not within(plant.operating_point, *region.box):
        yield (
            "The operating point lies outside the data, where the model extrapolates. Record data around "
            "it, or choose another operating_point."
        )


def missed_outputs(names: Sequence[str], chains: list[Chain]) -> Iterator[str]:
    for name, chain in zip(names, chains, strict=False):
        if chain.output_error > POOR:
            yield (
                f"The dictionary misses {100 * chain.output_error:.0f} % of the output {name} as a function "
                "of the states. Unless that is sensor noise, add its formula to phi with Functions([...])."
            )


def named(names: Sequence[str], values: Sequence[float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True))
