"""The account of a fitted model: how well it predicts held-out data, and where it should not be trusted."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.linalg import null_space

from kgfl_torch.analysis import causes
from kgfl_torch.data.trajectories import ANGLES_NOTE
from kgfl_torch.model.brunovsky import chain_slices
from kgfl_torch.model.diagnosis import Diagnosis
from kgfl_torch.model.lie import jacobian
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.residual import measure
from kgfl_torch.selection.plan import Plan


def held_out_diagnosis(plan: Plan) -> Diagnosis:
    """Call this while the coefficients have seen the training folds alone."""
    problem, windows, reading = plan.problem, plan.survey.windows, plan.view.reading
    held_out = measure(problem.transform, [windows.take(windows.fold == 0)], problem.used)
    rows = problem.row_residuals(held_out).tolist()
    upper = [error for chain in chain_slices(problem.transform.degrees) for error in rows[chain][:-1]]
    obstacles = list(causes.geometry(plan, max(upper, default=0.0)))
    warnings = [
        *causes.excitation(plan),
        *causes.timing(plan),
        *(obstacles or causes.fit_quality(plan, held_out)),
    ]
    residual = float(problem.residual(held_out))
    return Diagnosis(residual, rows, warnings, [], reading.hold, reading.delay, reading.window)


def complete_diagnosis(model: Linearization, plan: Plan) -> None:
    """Add what can be said of the final coefficients."""
    diagnosis, space = model.diagnosis, plan.survey.space
    x = torch.cat([model.transform.features.dictionary.centre[None], causes.spread_sample(plan, 1000)])
    slopes = jacobian(model.transform.z, x) * x.new_tensor(space.scale)
    eta = model.transform.input_map(x)[1]
    model.typical_eta.copy_(eta.square().mean(0).sqrt())
    if model.signals.output_only:
        diagnosis.sensor_noise = plan.view.sample.sensor_noise().tolist()
    diagnosis.zero_dynamics = zero_dynamics(plan, slopes[0].numpy())
    diagnosis.warnings += [
        *causes.singular("eta", eta * x.new_tensor(plan.survey.input_scale), x, plan),
        *causes.singular("The Jacobian of z", slopes, x, plan),
        *target_warnings(model, plan),
        *(note for note in plan.view.source.notes if not note.startswith(ANGLES_NOTE)),
    ]
    seconds = diagnosis.delay * model.signals.dt
    diagnosis.notes = [
        f"The relative degree is {', '.join(map(str, model.relative_degree))}.",
        f"The operating point is {causes.named(space.names, space.centre)}.",
        f"The input is read as {diagnosis.hold}, with a delay of {counted(diagnosis.delay, 'sample')} "
        f"({seconds:.3g} s).",
        f"The residual is averaged over windows of {counted(diagnosis.window, 'sample')}.",
        *(note for note in plan.view.source.notes if note.startswith(ANGLES_NOTE)),
    ]
    if plan.view.step_limits is not None:
        diagnosis.notes.append("The few fastest steps outran the sample rate, and went unused.")
    if spikes := plan.view.source.spikes:
        diagnosis.notes.append(f"{counted(spikes, 'lone spike')} in the sensors' samples went unused.")


def counted(number: float, noun: str) -> str:
    return f"{round(number, 2):g} {noun}{'s' * (number != 1)}"


def zero_dynamics(plan: Plan, slopes: np.ndarray) -> list[complex]:
    """Eigenvalues of the motion that is left at the operating point while the input holds z still."""
    local = plan.survey.local
    if len(slopes) == len(local.A) or not np.isfinite(slopes).all():
        return []
    last = slopes[[chain.stop - 1 for chain in chain_slices(plan.problem.transform.degrees)]]
    closed = local.A - local.B @ np.linalg.pinv(last @ local.B) @ last @ local.A
    hidden = null_space(slopes / np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-300))
    return [complex(value) for value in np.linalg.eigvals(hidden.T @ closed @ hidden)]


def target_warnings(model: Linearization, plan: Plan) -> Iterator[str]:
    survey, eigenvalues = plan.survey, model.diagnosis.zero_dynamics
    worst = max(eigenvalues, key=lambda value: value.real, default=-np.inf)
    margin = 2e-3 * survey.linearizer.speeds.max()
    if worst.real > -margin:
        state = "unstable" if worst.real > margin else "not damped"
        yield (
            f"The zero dynamics are {state} at the operating point (eigenvalue {worst:.3g}), so the states "
            "that z leaves out will not settle under control. Choose another output."
        )
    if not survey.local.at_rest:
        yield (
            "The operating point is not an equilibrium: no input holds the plant there. The controller "
            "settles where the output has the same value, if anywhere. Give an operating_point at rest."
        )
    point, n = np.array(survey.space.centre), len(survey.space.names)
    low, high = model.region.low[:n].numpy(), model.region.high[:n].numpy()
    if (np.abs(point - (low + high) / 2) > 0.6 * (high - low)).any():
        yield (
            "The operating point lies outside the data, where the model extrapolates. Record data around "
            "it, or choose another operating_point."
        )
    for name, chain in zip(model.signals.output_names, plan.chains, strict=False):
        if chain.output_error > causes.POOR:
            yield (
                f"The dictionary misses {100 * chain.output_error:.0f} % of the output {name} as a function "
                "of the states. Unless that is sensor noise, add its formula to phi with Functions([...])."
            )
