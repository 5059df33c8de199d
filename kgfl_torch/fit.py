"""From data to a model, stage by stage. Each stage is a function, and changes nothing that it is given."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import torch
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController
from torch import nn

from kgfl_torch.analysis.diagnosis import LIE_UNUSED, diagnose
from kgfl_torch.analysis.mechanism import diagnose_mechanism
from kgfl_torch.analysis.standard_errors import of_the_regression, through_the_solver
from kgfl_torch.data.dataset import Dataset, dataset_of
from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.data.windows import Windows
from kgfl_torch.errors import KGFLError, KGFLWarning, check_choice, checked_keywords
from kgfl_torch.identification.mechanism import RigidBodies, identify_mechanism
from kgfl_torch.identification.operating_point import identify_about_rest
from kgfl_torch.identification.plant import check_inputs_act, identify
from kgfl_torch.identification.resampling import CLEARLY_BETTER, retimed, with_midpoints
from kgfl_torch.identification.sample import choose_sampling
from kgfl_torch.identification.sampling import Sampling
from kgfl_torch.identification.scan import Extent, Scan
from kgfl_torch.model.linearization import Linearization, Signals
from kgfl_torch.model.problem import Problem
from kgfl_torch.model.residual import measure
from kgfl_torch.model.transform import LieForm
from kgfl_torch.model.uncertainty import Uncertainty
from kgfl_torch.options import Options
from kgfl_torch.progress import LOG, progress_lines
from kgfl_torch.refinement.denoised import denoised
from kgfl_torch.refinement.networks import for_a_network
from kgfl_torch.refinement.result import refine, worth_refining
from kgfl_torch.regression.criterion import EXACT
from kgfl_torch.solvers.base import Solution, Solver
from kgfl_torch.solvers.iterative import iterative
from kgfl_torch.solvers.single_step import single_step
from kgfl_torch.structure.chains import choose_chains
from kgfl_torch.structure.formulation import CHECKED_STATES, Formulation
from kgfl_torch.structure.mechanism import chains_of
from kgfl_torch.structure.posing import pose_lie, pose_rows

LINEAR_SOLVERS: dict[str, Solver] = {"single_step": single_step, "iterative": iterative}
OPENBLAS = ThreadpoolController().select(internal_api="openblas")


@checked_keywords
@progress_lines()
@torch.inference_mode(False)
@torch.enable_grad()
def fit(
    data: Trajectories | Sequence[Trajectories],
    *,
    solver: Literal["auto", "single_step", "iterative", "lightning"] | Solver = "auto",
    dictionary: nn.Module | None = None,
    phi: nn.Module | None = None,
    theta: nn.Module | None = None,
    gamma: nn.Module | None = None,
    with_default: bool = False,
    relative_degree: int | Sequence[int] | None = None,
    operating_point: ArrayLike | None = None,
    form: Literal["rows", "lie"] = "rows",
    sparse: bool = True,
    window: int | None = None,
    hold: Literal["held", "smooth"] | None = None,
    delay: float | None = None,
    scheme: Literal["trapezoid", "forward"] = "trapezoid",
    seed: int = 0,
) -> Linearization:
    """Learn z(x), zeta(x) and eta(x) from logs. Whatever is left out is chosen from the data.

    Args:
        data: `Trajectories`, or a sequence of them that is visited one at a time, such as `stream` returns.
        solver: "single_step", "iterative" (the paper's Algorithm 1), "lightning" or a `Training`.
            "auto" tries rigid bodies on many joints, and otherwise takes the first for fixed dictionaries and
            Lightning for learnable ones.
        dictionary: candidate terms for phi, theta and gamma, beside 1 and the states.
        phi, theta, gamma: candidate terms for z, zeta or eta alone, in place of `dictionary`.
        with_default: True fits the default's terms, a learnable dictionary, and both together, and returns
            the simplest that held-out data supports.
        relative_degree: the length of every chain, or one for each chain.
        operating_point: the state that the controller steers to.
        form: "rows" for one row of coefficients per coordinate, "lie" for the paper's z = D(x) K.
        sparse: False keeps every term of theta and gamma, as the paper does.
        window: how many intervals the residual is averaged over.
        hold: "held" if the input is constant between samples, "smooth" if it is not.
        delay: how many samples late the input acts. Fractions count.
        scheme: "trapezoid", or "forward" for the paper's differences, which are biased.
        seed: for the first weights of an MLP.
    """
    if not callable(solver):
        check_choice("solver", solver, ["auto", *LINEAR_SOLVERS, "lightning"])
    options = Options(
        dictionary=dictionary,
        phi=phi,
        theta=theta,
        gamma=gamma,
        with_default=with_default,
        relative_degree=relative_degree,
        operating_point=operating_point,
        form=form,
        sparse=sparse,
        window=window,
        hold=hold,
        delay=delay,
        scheme=scheme,
        seed=seed,
    )
    model = fitted(dataset_of(data), options, solver)
    if form == "lie" and model.signals.output_only:
        warnings.warn(LIE_UNUSED, KGFLWarning, stacklevel=6)  # past the four decorators
    return model


class Solved(NamedTuple):
    stages: Formulation
    solution: Solution
    extent: Extent

    def residual(self, windows: Windows) -> float:
        validated = self.stages.problem.at(self.solution.validated)
        return float(validated.residual(measure(validated.transform, [windows.held_out], validated.used)))


def fitted(dataset: Dataset, options: Options, solver: str | Solver) -> Linearization:
    with OPENBLAS.limit(limits=1):
        if (solver == "auto" or options.with_default) and (bodies := identify_mechanism(dataset, options)):
            return conclude_mechanism(dataset, bodies, options)
    return conclude(*(best_with_default if options.with_default else solved)(dataset, options, solver))


def solved(dataset: Dataset, options: Options, solver: str | Solver) -> Solved:
    stages = formulate(dataset, options)
    problem, scan = stages.problem, Scan(dataset, stages.logged)
    LOG.info("Minimising the Brunovsky residual")
    solution = solver_for(problem, solver)(problem, stages.sample.windows, stages.windows(scan))
    return Solved(stages, solution, scan.extent())


def best_with_default(dataset: Dataset, options: Options, solver: str | Solver) -> Solved:
    """The default's terms, the network, or both. Each must be clearly better than the one before."""
    if getattr(solver, "resume", None):
        raise KGFLError("with_default trains twice, so it cannot resume from one checkpoint. Start anew.")
    best = solved(dataset, options.without_learning(), "auto")
    # A small residual is not enough: many terms can reach it with a z that is off, where they miss f and g.
    if max(best.stages.plant.error, best.residual(best.stages.logged.windows)) < EXACT:
        return best
    for both in (False, True):
        rival = solved(dataset, replace(options, with_default=both), solver)
        # A network's windows are the quieter, so they judge both. One with other states was not refined.
        judge = rival.stages.logged
        if judge.names == best.stages.logged.names:
            wins = rival.residual(judge.windows) < CLEARLY_BETTER * best.residual(judge.windows)
            best = rival if wins else best
    return best


# These stages are many small solves, in which NumPy's, SciPy's and torch's threads would fight for cores.
@OPENBLAS.wrap(limits=1)
def formulate(data: Trajectories | Sequence[Trajectories] | Dataset, options: Options) -> Formulation:
    """Make every choice, on a bounded sample of the data."""
    dataset = data if isinstance(data, Dataset) else dataset_of(data)
    LOG.info("Choosing the input's hold and delay, and the window")
    sample = choose_sampling(dataset, options)
    LOG.info("Making a first estimate of f and g")
    sample, plant = identify_about_rest(dataset, sample, options)

    # The one loop: knowing f and g, the log can be read better, and then f and g fitted better.
    if better := retimed(dataset, sample, plant, options):
        sample, plant = better, identify(better, plant.operating_point, options)
    if finer := with_midpoints(dataset, sample, plant):
        refitted = identify(finer, plant.operating_point, options)
        if refitted.error < CLEARLY_BETTER * plant.error:
            sample, plant = finer, refitted

    logged, refined = sample, None
    if worth_refining(sample, plant, options):
        refined = refine(dataset, sample, plant, options)
    check_inputs_act(plant.acting | (refined is not None and refined.acting), dataset.input_names, plant)
    if options.learns:
        sample, plant, refined = for_a_network(dataset, sample, plant, refined, options)
        logged = sample
    elif refined and refined.improves_on(sample):
        logged, (sample, plant) = refined.sample, denoised(refined, plant, options)

    LOG.info("Choosing the terms of z, zeta and eta")
    chains, extension = choose_chains(dataset, sample, plant, options)
    pose = pose_lie if options.form == "lie" and dataset.state_names else pose_rows
    problem = pose(plant, chains, noisy=sample is not logged or sample.sampling.window > 1)
    return Formulation(options, dataset, logged, refined, sample, plant, chains, problem, extension)


def solver_for(problem: Problem, solver: str | Solver) -> Solver:
    if callable(solver):
        return solver
    if solver == "lightning" or (solver == "auto" and problem.learnable):
        from kgfl_torch.solvers.training import Training  # Lightning takes seconds to import

        return Training()
    return LINEAR_SOLVERS.get(solver, single_step)


@OPENBLAS.wrap(limits=1)
def conclude(stages: Formulation, solution: Solution, extent: Extent) -> Linearization:
    """Diagnose the solution, and build the model."""
    LOG.info("Diagnosing the model")
    dataset, sampling, refined = stages.dataset, stages.logged.sampling, stages.refined
    if not all(values.isfinite().all() for values in solution.transform.parameters()):
        raise KGFLError("The fit gave coefficients that are not finite. Try another seed or dictionary.")
    transform = stages.problem.at(solution.transform).in_pivot_units()
    if refined and stages.denoised:
        changes = through_the_solver(stages.problem, stages.sample.windows, refined.changes)
    else:
        changes = of_the_regression(transform, stages.plant, stages.chains, dataset.dt)
    model = Linearization(
        transform,
        transform.drift if isinstance(transform, LieForm) else stages.plant.fields,
        extent.region,
        signals_of(dataset, sampling),
        input_range=torch.from_numpy(extent.input_range),
        typical_eta=transform.input_map(stages.typical_states)[1].square().mean(0).sqrt(),
        diagnosis=diagnose(stages, solution, transform, extent),
        operating_point=stages.plant.operating_point.tolist(),
        curve=refined.curve if refined else None,
        uncertainty=Uncertainty(transform, changes),
        outputs=stages.outputs,
        approximate=stages.approximate,
        extension=stages.extension,
    )
    return copy.deepcopy(model).eval()  # it shares nothing with the stages, or with another model of them


def conclude_mechanism(dataset: Dataset, bodies: RigidBodies, options: Options) -> Linearization:
    """Rigid bodies are in the Brunovsky form as they are, and leave nothing to solve for."""
    LOG.info("Diagnosing the model")
    (transform, fields), extent = chains_of(bodies, bodies.mechanism), Scan(dataset, bodies.sample).extent()
    eta = transform.input_map(bodies.sample.spread(CHECKED_STATES))[1]
    return Linearization(
        transform,
        fields,
        extent.region,
        signals_of(dataset, bodies.sample.sampling),
        input_range=torch.from_numpy(extent.input_range),
        typical_eta=eta.square().mean(0).sqrt(),
        diagnosis=diagnose_mechanism(dataset, bodies, options, extent),
    ).eval()


def signals_of(dataset: Dataset, sampling: Sampling) -> Signals:
    return Signals(
        dataset.input_names,
        dataset.output_names,
        not dataset.state_names,
        dataset.dt,
        sampling.hold,
        sampling.delay,
        dataset.disturbance_names,
    )
