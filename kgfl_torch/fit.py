"""From data to a model in one call."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from kgfl_torch.analysis.finish import finish
from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.errors import KGFLError, check_choice
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.residual import measure
from kgfl_torch.selection.options import Options
from kgfl_torch.selection.plan import Plan, make_plan
from kgfl_torch.solvers.iterative import iterative
from kgfl_torch.solvers.single_step import single_step

LINEAR_SOLVERS = {"single_step": single_step, "iterative": iterative}


@torch.inference_mode(False)
@torch.enable_grad()
def fit(
    data: Trajectories | Sequence[Trajectories],
    *,
    solver: str | Callable[[Plan], Linearization] = "auto",
    **options: Any,
) -> Linearization:
    """Learn z(x), zeta(x) and eta(x) from logs. Whatever is left out is chosen from the data.

    Args:
        data: `Trajectories`, or a sequence of them that is visited one at a time, such as `stream` returns.
        solver: "single_step", "iterative" (the paper's Algorithm 1), "lightning" or a `Training`.
            "auto" takes the first for fixed dictionaries and Lightning for learnable ones.
        dictionary: candidate terms for phi, theta and gamma, beside 1 and the states.
        phi, theta, gamma: candidate terms for z, zeta or eta alone, in place of `dictionary`.
        relative_degree: the length of every chain, or one for each input.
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
    plan = make_plan(data, Options.of(options))
    learnable = plan.problem.transform.features.learnable or plan.drift is not None
    if solver == "auto":
        solver = "lightning" if learnable else "single_step"
    if solver == "lightning":
        from kgfl_torch.solvers.training import Training

        solver = Training()
    if callable(solver):
        return solver(plan)
    if learnable:
        raise KGFLError(f"The {solver} solver cannot train a learnable dictionary. Use solver='lightning'.")
    problem, windows = plan.problem, plan.survey.windows
    LINEAR_SOLVERS[solver](
        problem, measure(problem.transform, [windows.take(windows.fold > 0)], problem.used)
    )
    return finish(plan, refit=LINEAR_SOLVERS[solver])
