"""Why a fit is poor or a model unsafe. Each check yields sentences: the cause, then what to do."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from kgfl_torch.analysis.geometry import controllability_rank, involutivity_defect
from kgfl_torch.data.windows import taper
from kgfl_torch.model.residual import Moments, measure
from kgfl_torch.selection.chains import working_model
from kgfl_torch.selection.plan import Plan
from kgfl_torch.selection.survey import INSEPARABLE

POOR = 0.05  # a relative residual worth a warning
NOISY = 0.3
LITTLE_EXCITATION = 0.06


def excitation(plan: Plan) -> Iterator[str]:
    survey = plan.survey
    if survey.excitation < LITTLE_EXCITATION:
        yield INSEPARABLE.format(how="almost", share=100 * survey.excitation)
        return
    for chain in plan.chains:
        fit = chain.input_map
        effect = survey.terms.evidence.input_effect(fit)
        doubt = (
            fit.error
            / effect
            * (len(fit.order) / survey.terms.evidence.independent) ** 0.5
            / survey.excitation
        )
        if doubt > 0.05:
            yield (
                f"There is too little excitation: zeta and eta are known only to about {100 * doubt:.0f} % "
                "of the input's effect. Record for longer, or with a stronger and more varied input."
            )
            return


def timing(plan: Plan) -> Iterator[str]:
    if (delay := plan.view.reading.delay) > max(1.0, plan.view.longest_delay):
        yield (
            f"The search for the input's delay ended at its limit, {delay:.3g} samples, so the true one may "
            "be longer. Give delay= if you know it, or record longer runs."
        )


def geometry(plan: Plan, upper_residual: float) -> Iterator[str]:
    """Obstacles in the plant itself. They are looked for only where the fit leaves room for one."""
    survey, n = plan.survey, len(plan.survey.space.names)
    if plan.view.reading.degrees:
        return
    rank, covered = working_model(survey).rank, sum(len(chain.K) for chain in plan.chains)
    field_error = survey.terms.error
    # Brackets differentiate the learned fields, so they count only if those fit far better than the chains.
    suspect = rank == n and covered == n and upper_residual > max(1e-3, 2 * field_error)
    x, scale = spread_sample(plan, 24), survey.fields.features.dictionary.scale
    tolerance = max(1e-3, field_error)
    if suspect and not survey.local.at_rest and n <= 4:
        rank = int(
            controllability_rank(
                survey.fields.f, survey.fields.g, x, scale=scale, tolerance=tolerance
            ).median()
        )
    if rank < n:
        yield (
            f"The plant is not controllable: the inputs reach only {rank} of its {n} state directions, so no "
            "change of coordinates linearizes it all. Give an output y to control, or add an actuator."
        )
    elif suspect and (depth := max(len(chain.K) for chain in plan.chains) - 2) >= 0:
        defects = involutivity_defect(
            survey.fields.f, survey.fields.g, x, depth=min(depth, 2), scale=scale, tolerance=tolerance
        )
        if (defect := float(defects.amax(-1).median())) > max(0.02, 5 * field_error):
            yield (
                f"The plant's distribution span(g, ad_f g, ...) is not involutive (defect {defect:.2g}), so "
                "no output linearizes it exactly and this model is a least-squares approximation. Stay "
                "near the operating point, or give an output y of lower relative degree."
            )


def fit_quality(plan: Plan, held_out: Moments) -> Iterator[str]:
    """Sensor noise shrinks in a known way as the window grows. What does not shrink is the model's error."""
    problem, reading = plan.problem, plan.view.reading
    errors, sizes = problem.row_norms(held_out)
    relative = errors / sizes
    if relative.max() < POOR:
        return
    length = reading.window // 2 if reading.window > 2 else 3
    other = replace(plan.view, reading=replace(reading, window=length)).windows(plan.view.source.sample)
    misfit = relative
    if (other.fold == 0).sum() >= 10:
        others = problem.row_norms(measure(problem.transform, [other.take(other.fold == 0)], problem.used))[0]
        here, there = (
            noise_gain(window, max(reading.degrees, default=1)) for window in (reading.window, length)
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


def unrepresented(held_out: float, overall: float) -> Iterator[str]:
    """Terms are chosen on a sample of a large log, which may miss what a small part of it shows."""
    if overall > max(POOR, 3 * held_out):
        yield (
            f"The residual is {100 * overall:.0f} % over all the data, and {100 * held_out:.2g} % on the "
            "held-out part, so some of the data shows behaviour that the rest does not. Fit the liveliest "
            "part alone, or look for a faulty run."
        )


def noise_gain(window: int, order: int) -> float:
    return float(np.square(np.diff(np.pad(taper(window).numpy(), order), order)).sum())


def singular(label: str, matrices: Tensor, x: Tensor, plan: Plan) -> Iterator[str]:
    """`matrices` are eta or dz/dx at the states `x`, of which the first is the operating point."""
    space = plan.survey.space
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


def spread_sample(plan: Plan, count: int) -> Tensor:
    x = plan.survey.pilot.states
    return x[np.linspace(0, len(x) - 1, min(count, len(x))).astype(int)]


def named(names: Sequence[str], values: Sequence[float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True))
