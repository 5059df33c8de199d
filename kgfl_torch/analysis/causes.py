"""Why a fit is poor or a model unsafe. Each check yields findings: the cause, then what to do."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from kgfl_torch.analysis.geometry import controllability_rank, involutivity_defect
from kgfl_torch.data.dataset import Dataset
from kgfl_torch.data.windows import noise_gain
from kgfl_torch.dictionaries.base import Space
from kgfl_torch.errors import percent
from kgfl_torch.identification.auxiliary import LITTLE_EXCITATION
from kgfl_torch.identification.plant import INSEPARABLE, Identification
from kgfl_torch.identification.sample import Sample
from kgfl_torch.model.diagnosis import Finding
from kgfl_torch.model.extension import Extension
from kgfl_torch.model.problem import Problem
from kgfl_torch.model.region import Region
from kgfl_torch.model.residual import Moments, measure
from kgfl_torch.structure.chains import UNDAMPED, Chain, working_model

POOR = 0.05  # a relative error worth a warning
NOISY = 0.3  # and one that is so even if it is only noise, which mostly averages out
BEYOND = 0.1  # widths of the data, by which a point may lie outside it without a warning
FEWEST_WINDOWS = 10  # held out, for their error to be a measurement
BRACKET_STATES = 24  # at which Lie brackets are taken. They are dear, and only their median counts.
BRACKET_ORDER = 4  # the most states whose rank is judged by brackets. Each state takes one more derivative.
BRACKET_DEPTH = 2  # ad_f^2 g. Higher derivatives of learned fields are mostly their error.
LEAST_FIELD_ERROR = 1e-3  # that is assumed: fields that fit a log better still err in their derivatives
SUSPICIOUS = 2  # times the fields' error, from which the chains' residual needs another explanation
LEAST_DEFECT = 0.02  # of involutivity. A smaller one leaves an approximation that feedback absorbs.
DEFECT_ERROR = 5  # times the fields' error: the defect that differentiating that error can feign
UNREPRESENTED = 3  # times the held-out residual, which is more than folds differ by
NEARLY_SINGULAR = 0.02  # of a determinant's median: there the law asks for 50 times its usual input
ROUNDING = 1e-12  # a determinant of unit rows that is zero


def with_excitation(
    findings: list[Finding], plant: Identification, chains: list[Chain], refined: bool
) -> list[Finding]:
    """A log that hardly excites the plant shows no other cause. More data mends no systematic error."""
    if plant.excitation < LITTLE_EXCITATION:
        return [Finding("little_excitation", INSEPARABLE.format(how="almost", share=100 * plant.excitation))]
    systematic = refined and bool(findings) and findings[-1].code in ("poor_dictionary", "hidden_state")
    return findings if systematic else [*imprecision(plant, chains, refined), *findings]


def imprecision(plant: Identification, chains: list[Chain], refined: bool) -> Iterator[Finding]:
    """The standard error of zeta and eta, against the effect of the input that they are to steer by."""
    inputs = slice(len(plant.linearizer.input_scale))  # a logged disturbance steers nothing
    for fit in (chain.input_map for chain in chains):
        # A refined fit's error is its standard error already.
        chance = 1.0 if refined else (len(fit.order) / plant.equations) ** 0.5 / plant.excitation
        if (error := chance * fit.error / plant.regressors.input_effect(fit, inputs)) > POOR:
            yield Finding(
                "little_excitation",
                f"There is too little excitation: zeta and eta are known only to about {100 * error:.0f} % "
                "of the input's effect. Record for longer, or with a stronger and more varied input.",
            )
            return


def spare_inputs(dataset: Dataset) -> Iterator[Finding]:
    if len(dataset.input_names) > dataset.chains:
        yield Finding(
            "spare_inputs",
            f"There are more inputs than outputs, so a controller shares the work among "
            f"{', '.join(dataset.input_names)}. A signal that you measure but cannot set belongs in "
            "disturbances= (in arrays, d).",
            warning=False,
        )


def timing(sample: Sample) -> Iterator[Finding]:
    if (delay := sample.sampling.delay) > max(1.0, sample.delay_limit):
        yield Finding(
            "delay_limit",
            f"The search for the input's delay ended at its limit, {delay:.3g} samples, so the true one may "
            "be longer. Give delay= if you know it, or record longer runs.",
        )


def geometry(
    sample: Sample, plant: Identification, chains: list[Chain], upper_residual: float, field_error: float
) -> Iterator[Finding]:
    """Obstacles in the plant itself. They are looked for only where the fit leaves room for one."""
    n, fields = len(sample.names), plant.fields.of_inputs(sample.inputs)
    rank, covered = working_model(sample, plant).rank, sum(chain.degree for chain in chains)
    # Brackets differentiate the learned fields, so they count only if those fit far better than the chains.
    suspect = rank == covered == n and upper_residual > max(LEAST_FIELD_ERROR, SUSPICIOUS * field_error)
    x, scale, tolerance = (
        sample.spread(BRACKET_STATES),
        plant.space.scale,
        max(LEAST_FIELD_ERROR, field_error),
    )
    if suspect and not plant.local.at_rest and n <= BRACKET_ORDER:
        rank = int(controllability_rank(fields.f, fields.g, x, scale=scale, tolerance=tolerance).median())
    if rank < n:
        yield Finding(
            "uncontrollable",
            f"The plant is not controllable: the inputs reach only {rank} of its {n} state directions, so no "
            "change of coordinates linearizes it all. Give an output y to control, or add an actuator.",
        )
    elif suspect and (depth := max(chain.degree for chain in chains) - 2) >= 0:
        defects = involutivity_defect(
            fields.f, fields.g, x, depth=min(depth, BRACKET_DEPTH), scale=scale, tolerance=tolerance
        )
        if (defect := float(defects.amax(-1).median())) > max(LEAST_DEFECT, DEFECT_ERROR * field_error):
            yield Finding(
                "not_involutive",
                f"The plant's distribution span(g, ad_f g, ...) is not involutive (defect {defect:.2g}), so "
                "no output linearizes it exactly and this model is a least-squares approximation. Stay "
                "near the operating point, or give an output y of lower relative degree.",
            )


def model_error(dataset: Dataset, sample: Sample, problem: Problem, held_out: Moments) -> Tensor | None:
    """The RMS of each row's residual, less sensor noise, which shrinks in a known way as the window grows.

    None if the runs are too short for a second window.
    """
    sampling, errors = sample.sampling, problem.row_norms(held_out)[0]
    length = sampling.window // 2 if sampling.window > 2 else 3  # any other will do, and a shorter one fits
    other = replace(sample, sampling=replace(sampling, window=length)).windows_of(dataset.sample)
    if (other.fold == 0).sum() < FEWEST_WINDOWS:
        return None
    others = problem.row_norms(measure(problem.transform, [other.held_out], problem.used))[0]
    here, there = (
        noise_gain(window, max(sampling.degrees, default=1)) for window in (sampling.window, length)
    )
    return ((errors**2 * there - others**2 * here) / (there - here)).clamp_min(0).sqrt()


def fit_quality(dataset: Dataset, sample: Sample, problem: Problem, held_out: Moments) -> Iterator[Finding]:
    """For a fit that was not refined, and so has no innovations to tell the causes apart by."""
    errors, sizes = problem.row_norms(held_out)
    if (relative := errors / sizes).max() < POOR:
        return
    if (own := model_error(dataset, sample, problem, held_out)) is None:
        yield Finding(
            "poor_dictionary",
            f"{100 * relative.max():.0f} % of a rate is unexplained on held-out data. The dictionary may be "
            "too poor, but the runs are too short to tell that from sensor noise. Record longer runs.",
        )
        return
    misfit = own / sizes
    noise = relative.square() - misfit.square()
    if ((misfit > POOR) & (misfit.square() > noise)).any():
        yield Finding(
            "poor_dictionary",
            f"The dictionary may be too poor for this plant: {100 * relative.max():.0f} % of a rate is "
            "unexplained on held-out data, and sensor noise does not account for it. Add Functions([...]) or "
            "a larger MLP. A disturbance or a hidden state looks the same, in a fit that was not refined.",
        )
    elif relative.max() > NOISY:
        yield Finding(
            "sensor_noise",
            f"Noise leaves {100 * relative.max():.0f} % of a rate unexplained. Record longer runs, with an "
            "input that moves the plant further.",
        )


def unrepresented(held_out: float, overall: float | None) -> Iterator[Finding]:
    """Terms are chosen on a sample of a large log, which may miss what a small part of it shows."""
    if overall is not None and overall > max(POOR, UNREPRESENTED * held_out):
        yield Finding(
            "unrepresented",
            f"The residual is {100 * overall:.0f} % over all the data, and {percent(held_out)} on the "
            "held-out part, so some of the data shows behaviour that the rest does not. Fit the liveliest "
            "part alone, or look for a faulty run.",
        )


def singular(label: str, matrices: Tensor, x: Tensor, space: Space) -> Iterator[Finding]:
    """`matrices` are eta or dz/dx at the states `x`, of which the first is the operating point."""
    matrices = matrices / matrices.square().mean(0).sum(-1, keepdim=True).sqrt()
    square = matrices.shape[-1] == matrices.shape[-2]
    volume = matrices.det() if square else (matrices @ matrices.mT).det().clamp_min(0).sqrt()
    least = max(NEARLY_SINGULAR * volume.abs().median().item(), ROUNDING)
    if not volume[0].abs() > least:
        yield Finding(
            "singular",
            f"{label} is singular at the operating point, so the law loses its hold there. Choose another "
            "operating_point or output, or use real poles and approach from one side.",
        )
    elif (unsafe := ~(volume * volume[0].sign() > least)).any():
        distance = ((x - x[0]) / x.new_tensor(space.scale)).norm(dim=1)
        nearest = x[unsafe][distance[unsafe].argmin()]
        yield Finding(
            "singular",
            f"{label} becomes singular inside the data: {percent(unsafe.double().mean().item())} of the "
            f"samples lie at or beyond that, the nearest at {named(space.names, nearest.tolist())}. Keep the "
            "loop on the operating point's side.",
        )


def unstable_zero_dynamics(eigenvalues: list[complex], speed: float, substituted: bool) -> Iterator[Finding]:
    worst = max(eigenvalues, key=lambda value: value.real, default=-np.inf)
    if substituted:
        slowest = min((value for value in eigenvalues if value.real > 0), key=abs, default=worst)
        yield Finding(
            "substitute_output",
            f"The zero dynamics are unstable at the operating point (eigenvalue {slowest:.3g}), so z starts "
            "with a substitute output that has none. Set points and references are still in the output that "
            f"you named. Keep references well below {abs(slowest):.3g} rad/s.",
        )
    elif worst.real > -UNDAMPED * speed:
        state = "unstable" if worst.real > UNDAMPED * speed else "not damped"
        yield Finding(
            "zero_dynamics",
            f"The zero dynamics are {state} at the operating point (eigenvalue {worst:.3g}), so the states "
            "that z leaves out will not settle under control. Choose another output.",
        )


def extension(found: Extension, inputs: Sequence[str]) -> Finding:
    mixes = (np.array(inputs)[column != 0] for column in np.transpose(found.mixing))
    places = [
        f"{count} before {'a mix of ' * (len(names) > 1)}{' and '.join(names)}"
        for count, names in zip(found.integrators, mixes, strict=True)
        if count
    ]
    return Finding(
        "dynamic_extension",
        f"eta is singular everywhere, so a controller adds integrators: {', '.join(places)}. It loses its "
        "hold where that input has no effect to steer by, as at zero speed or thrust.",
        warning=False,
    )


def dropped_inputs(names: Sequence[str], chains: list[Chain]) -> Iterator[Finding]:
    for name, chain in zip(names, chains, strict=False):
        if chain.dropped:
            yield Finding(
                "approximate_degree",
                f"The relative degree of {name} is not well defined: the input acts on derivative "
                f"{chain.dropped}, but not at the operating point. The model leaves that term out, so it "
                "is an approximation. Stay near rest, with slow references.",
            )


def operating_point(point: Sequence[float], at_rest: bool, region: Region) -> Iterator[Finding]:
    if not at_rest:
        yield Finding(
            "not_at_rest",
            "The operating point is not an equilibrium: no input holds the plant there. The controller "
            "settles where the output has the same value, if anywhere. Give an operating_point at rest.",
        )
    low, high = region.box
    if (abs(np.array(point) - (low + high) / 2) > (0.5 + BEYOND) * (high - low)).any():
        yield Finding(
            "outside_data",
            "The operating point lies outside the data, where the model extrapolates. Record data around "
            "it, or choose another operating_point.",
        )


def missed_outputs(names: Sequence[str], chains: list[Chain]) -> Iterator[Finding]:
    for name, chain in zip(names, chains, strict=False):
        if chain.output_error > POOR:
            yield Finding(
                "missed_output",
                f"The dictionary misses {100 * chain.output_error:.0f} % of the output {name} as a function "
                "of the states. Unless that is sensor noise, add its formula to phi with Functions([...]).",
            )


def named(names: Sequence[str], values: Sequence[float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True))
