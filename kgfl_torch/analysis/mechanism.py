"""The account of a model of rigid bodies."""

from collections.abc import Iterator

import torch

from kgfl_torch.analysis import causes
from kgfl_torch.analysis.diagnosis import SYSTEMATIC, choices
from kgfl_torch.data.dataset import Dataset
from kgfl_torch.dictionaries.rigid_bodies import BASE
from kgfl_torch.identification.mechanism import RigidBodies
from kgfl_torch.identification.scan import Extent
from kgfl_torch.model.diagnosis import Diagnosis, Finding
from kgfl_torch.model.problem import Problem
from kgfl_torch.model.residual import measure
from kgfl_torch.model.transform import Coefficients
from kgfl_torch.options import Options
from kgfl_torch.structure.mechanism import chains_of

NO_NETWORK = (
    "The MLP went unused, because rigid bodies fit this log. To train it even so, give solver='lightning'."
)
NOT_RIGID = (
    "Rigid bodies leave {share:.0f} % of a joint's acceleration unexplained on held-out data, and sensor "
    "noise does not account for it. Look for a flexible joint, a lag or a limit in a drive, contact, or a "
    "closed chain. Another seed may find better axes. solver='single_step' uses the dictionary, slowly."
)


def diagnose_mechanism(dataset: Dataset, bodies: RigidBodies, options: Options, extent: Extent) -> Diagnosis:
    sample, sampling, point = bodies.sample, bodies.sample.sampling, bodies.space.centre
    transform, m = chains_of(bodies, bodies.validated)[0], len(bodies.outputs)
    free = Coefficients(*(values != 0 for values in transform.coefficients))
    weights = torch.tensor([not sampling.degrees, True] * m, dtype=torch.float64)
    problem = Problem(transform, free, weights, [], float("nan"), sample.windows.effective_size)
    held_out = measure(transform, [sample.windows.held_out], problem.used)
    rows, residual = problem.row_residuals(held_out).tolist(), float(problem.residual(held_out))

    findings = [*causes.timing(sample)]
    for finding in causes.fit_quality(dataset, sample, problem, held_out):
        rigid = finding.code != "poor_dictionary"
        findings.append(finding if rigid else Finding(finding.code, NOT_RIGID.format(share=100 * max(rows))))
    findings += causes.operating_point(point, not any(point[k] for k in bodies.joints.speeds), extent.region)
    findings += [Finding("log_repaired", repair) for repair in extent.repairs]
    if options.dictionary is not None:
        findings.append(Finding("unused_option", NO_NETWORK))
    noise = sample.prepared(dataset.sample).sensor_noise()[: sampling.states]
    return Diagnosis(
        residual,
        rows,
        findings,
        [*choices(dataset, sample, transform.degrees, point, extent, description(bodies))],
        sampling.hold,
        sampling.delay,
        sampling.window,
        noise.tolist(),
        model_error=SYSTEMATIC * residual,
    )


def description(bodies: RigidBodies) -> Iterator[str]:
    names = [bodies.space.names[k] for k in bodies.joints.positions]
    places = [
        f"{name} on {'the base' if parent == BASE else names[parent]}"
        for name, parent in zip(names, bodies.mechanism.parents, strict=True)
    ]
    yield f"The plant is read as rigid bodies, with the joints {', '.join(places)}."
