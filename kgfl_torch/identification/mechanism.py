"""A model of rigid bodies for a plant of many joints, if held-out data prefers it to the default library.

f and g of an arm hold the inverse of its inertia matrix, which no library of terms spans beyond two joints.
The inverse dynamics need only some twenty numbers for each joint.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kgfl_torch.data.dataset import Dataset
from kgfl_torch.data.windows import Windows
from kgfl_torch.dictionaries.base import Space
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.dictionaries.mechanism import Mechanism, joint_forces
from kgfl_torch.dictionaries.mlp import MLP
from kgfl_torch.dictionaries.rigid_bodies import NUMBERS, Algebra
from kgfl_torch.identification.auxiliary import largest_order
from kgfl_torch.identification.inverse_dynamics import InverseDynamics
from kgfl_torch.identification.joint_sampling import Response, sample_of_joints, timed
from kgfl_torch.identification.joints import Joints, averaged
from kgfl_torch.identification.kinematics import best_linkage
from kgfl_torch.identification.library import FIRST_POLYNOMIALS, MAX_ORDER
from kgfl_torch.identification.operating_point import first_guess
from kgfl_torch.identification.plant import space_about
from kgfl_torch.identification.resampling import CLEARLY_BETTER
from kgfl_torch.identification.sample import Sample, centred, resampled
from kgfl_torch.options import Options
from kgfl_torch.progress import LOG
from kgfl_torch.regression.criterion import EXACT
from kgfl_torch.regression.sample_size import effective_sizes

FEWEST_JOINTS = 3  # the library's harmonics span an arm of two
SEARCHED, FITTED = 160, 2500  # windows, at the most
ALWAYS = 3  # of a joint's own terms stay: its rotor's inertia, an offset and viscous friction
NOISE_MARGIN = 2  # times the sensors' noise, by which an output may differ from a joint's position
PIVOT_SHARE = 0.5  # of M's least pivots in the data, below which they are held


class Output(NamedTuple):
    """A joint's position, times a slope, plus an offset."""

    joint: int
    slope: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True, eq=False)
class RigidBodies:
    sample: Sample
    joints: Joints
    outputs: list[Output]
    space: Space
    validated: Mechanism  # that has not seen the held-out fold
    mechanism: Mechanism


def may_be_mechanism(dataset: Dataset, options: Options) -> bool:
    """Whether there are many inputs, each with a position, and the user has asked for nothing else."""
    m, states = len(dataset.input_names), len(dataset.state_names)
    logged = states == 2 * m if states else len(dataset.output_names) == m
    if m < FEWEST_JOINTS or not logged or dataset.chains < m or dataset.disturbance_names:
        return False
    roles = options.phi, options.theta, options.gamma
    open_terms = isinstance(options.dictionary, MLP | None) and all(role is None for role in roles)
    usual = options.sparse and (options.form, options.scheme) == ("rows", "trapezoid")
    return open_terms and usual and options.degrees(m, states) in (None, (2,) * m)


def identify_mechanism(dataset: Dataset, options: Options) -> RigidBodies | None:
    if not may_be_mechanism(dataset, options) or not (read := sample_of_joints(dataset, options)):
        return None
    sample, joints = read
    if not (outputs := steered(dataset, sample, joints)):
        return None
    if (point := options.point(sample.names)) is None:
        point = first_guess(sample)
        point[joints.speeds] = 0
    sample = centred(dataset, sample, point)
    space, drives = space_about(sample, point), joints.drives(sample.windows)

    LOG.info("Looking for rigid bodies that the inputs move")
    training = sample.windows.training
    equations = joints.equations(training, drives).take(evenly(len(training), SEARCHED))
    found = best_linkage(equations, joints.turns(np.array(space.periods)), options.seed)
    trained = polished(found, training, joints, drives)
    sampling = timed(sample.prepared(dataset.sample), sample.sampling, options, forces_of(trained, joints))
    if sampling != sample.sampling:
        sample = resampled(dataset, sample, sampling=sampling)
        trained = polished(trained, sample.windows.training, joints, drives)
    validated = mechanism_of(trained, joints, drives, sample.states).bind(space)
    if not (validated.least_pivots > 0).all() or not beats_the_library(validated, sample):
        return None
    mechanism = mechanism_of(polished(trained, sample.windows, joints, drives), joints, drives, sample.states)
    return RigidBodies(sample, joints, outputs, space, validated, mechanism.bind(space))


def steered(dataset: Dataset, sample: Sample, joints: Joints) -> list[Output]:
    """The joints whose positions the outputs are. There are none if an output is anything else."""
    m = len(joints.positions)
    if not (dataset.state_names and dataset.output_names):
        return [Output(k) for k in range(m)]
    log, columns = sample.prepared(dataset.sample), slice(2 * m, 3 * m)
    q, noise, outputs = log.values[:, joints.positions].T, log.sensor_noise(), []
    for y, y_noise in zip(log.values[:, columns].T, noise[columns], strict=True):
        k = int(abs(np.corrcoef(y, q)[0, 1:]).argmax())
        slope, offset = (1.0, 0.0) if (q[k] == y).all() else np.polyfit(q[k], y, 1).tolist()
        allowed = NOISE_MARGIN * np.hypot(y_noise, slope * noise[joints.positions[k]]) + EXACT * y.std()
        if np.std(y - slope * q[k]) > allowed:
            return []
        outputs.append(Output(k, slope, offset))
    return outputs if len({output.joint for output in outputs}) == m else []


def evenly(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def polished(fit: InverseDynamics, windows: Windows, joints: Joints, drives: np.ndarray) -> InverseDynamics:
    """On many more windows, with only the friction that they support.

    The forces at a window's mean state are not quite its mean forces. The difference hardly depends on the
    fit, so it is found once and taken off the inputs.
    """
    windows = windows.take(torch.from_numpy(evenly(len(windows), FITTED)))
    equations, motion = joints.equations(windows, drives), joints.interval_motion(windows)
    fit = InverseDynamics.of(equations, fit.linkage, fit.weights)
    defect = averaged(windows, fit.rigid_forces(motion).T).T - fit.rigid_forces(equations.motion)
    equations = replace(equations, targets=equations.targets - defect)
    fit = InverseDynamics.of(equations, fit.linkage, fit.weights).descended()
    size = min(windows.effective_size, np.median(effective_sizes(fit.errors.T)))
    return fit.pruned(np.log(size) * len(windows) / size, ALWAYS).descended()  # the BIC's price


def forces_of(fit: InverseDynamics, joints: Joints) -> Response:
    own = fit.own_coefficients.T[..., None]

    def forces(windows: Windows) -> np.ndarray:
        q, v, a = motion = joints.interval_motion(windows)
        within = (own * [a, *joint_forces(q, v, NUMBERS)]).sum(0)
        return averaged(windows, (fit.rigid_forces(motion) + within).T).T

    return forces


def mechanism_of(fit: InverseDynamics, joints: Joints, drives: np.ndarray, states: Tensor) -> Mechanism:
    linkage = fit.linkage
    mechanism, gains = Mechanism(joints.positions, joints.speeds, linkage.parents), np.exp(linkage.log_gains)
    own = fit.own_coefficients / gains[:, None]
    values = {
        "middle": joints.middle,
        "units": joints.units,
        "twists": linkage.twists,
        "gravity": linkage.gravity,
        "inertias": fit.inertias,
        "rotors": own[:, 0],
        "forces": own[:, 1:],
        "drives": drives / gains[:, None],
        "least_pivots": np.full(len(gains), -np.inf),
    }
    mechanism.load_state_dict({name: torch.tensor(value) for name, value in values.items()})
    _, pivots = mechanism.solved(states[evenly(len(states), FITTED)])
    mechanism.least_pivots = PIVOT_SHARE * pivots.amin(0)
    return mechanism


def beats_the_library(mechanism: Mechanism, sample: Sample) -> bool:
    """In the speeds' held-out rates, against least squares on its polynomials, sines and friction.

    A search among the library's terms is what takes minutes. Where it holds cubics, it is quick and writes
    equations that can be read, and so the mechanism has to be clearly better. That many terms overfit, so it
    must also be clearly better than the fewest: a linear model, with or without the sines and friction.
    """
    windows, auxiliary, x = sample.windows, sample.auxiliary, sample.windows.x
    rates, held_out, training = windows.rate(x[:, mechanism.speeds]), windows.fold == 0, windows.fold > 0
    q = (x[:, mechanism.positions] - mechanism.middle) / mechanism.units[0]
    v, angles = x[:, mechanism.speeds] / mechanism.units[1], q * mechanism.twists[:, :3].norm(dim=1)
    own = [angles.sin(), angles.cos(), *joint_forces(q, v, Algebra.like(x))]

    def error(fitted: Tensor) -> float:
        """Relative, as a geometric mean over the joints."""
        squares = (fitted - rates[held_out]).square().mean(0) / rates.var(0) + EXACT**2
        return float(squares.log().mean().exp().sqrt())

    def library_error(order: int, others: list[Tensor], gamma: Tensor) -> float:
        polynomials = Hermite(order, total_degree=True).bind(auxiliary.space).features(x)
        terms = torch.cat([windows.mean(torch.cat([polynomials, *others], 1)), auxiliary.driven(gamma)], 1)
        terms = terms / terms.norm(dim=0).clamp_min(1e-300)
        coefficients = torch.linalg.lstsq(terms[training], rates[training], driver="gelsd").solution
        return error(terms[held_out] @ coefficients)

    held = windows.held_out
    f, *g = mechanism.features(held.x).unflatten(1, (len(mechanism.speeds), -1)).unbind(-1)
    bodies = error(held.mean(f) + sum(map(held.driven, g, held.u.T)))
    order = largest_order(x.shape[1], MAX_ORDER, min(FIRST_POLYNOMIALS, windows.effective_size / 6), least=2)
    fewest = min(library_error(1, others, auxiliary.gamma[:, :1]) for others in ([], own))
    most = library_error(order, own, auxiliary.gamma)
    margin = CLEARLY_BETTER if order > 2 or most < 2 * EXACT else 1
    return bodies < min(CLEARLY_BETTER * fewest, margin * most)
