"""The refined plant as a log without noise, on which the Brunovsky residual gives z, zeta and eta."""

from dataclasses import replace

import numpy as np
import torch

from kgfl_torch.data.log import FOLDS
from kgfl_torch.data.windows import Windows
from kgfl_torch.identification.auxiliary import AuxiliaryRegression
from kgfl_torch.identification.candidates import UserDictionaries, carried
from kgfl_torch.identification.local import Linearizer
from kgfl_torch.identification.operating_point import rest_near
from kgfl_torch.identification.plant import Identification
from kgfl_torch.identification.regressors import Regressors
from kgfl_torch.identification.sample import Sample
from kgfl_torch.model.transform import Fields, state_coefficients
from kgfl_torch.options import Options
from kgfl_torch.refinement.result import Refinement
from kgfl_torch.regression.criterion import RESOLUTION

STATES = 3000
SEAM = 1e-3  # of a turn. An instant this near to where an angle wraps might jump across.
INSTANT = 1e-4  # of the plant's time constant: so short a step has no error of quadrature


def denoised(refined: Refinement, first: Identification, options: Options) -> tuple[Sample, Identification]:
    """The sample and the identification that the refined fields would give if they were the truth."""
    model_set, fields, real = refined.predictor.model_set, refined.fields, refined.sample
    generator = np.random.default_rng(0)
    x = fields.features.wrapped(torch.from_numpy(refined.states))
    below, above = (fields.features.wrapped(x + side * SEAM * fields.features.periods) for side in (-1, 1))
    x = x[fields.features.within_bounds(x) & (below <= above).all(-1)]
    x = x[generator.integers(len(x), size=STATES)]
    # Inputs from other moments of the log, so that no feedback ties them to the states.
    u = real.windows.u[real.windows.first[generator.integers(len(real.windows), size=STATES)]]
    windows = instants(x, u, fields.rate(x, u), INSTANT / first.speed)
    auxiliary = AuxiliaryRegression(windows, real.sampling.rows)

    sizes = fields.rate(x, u).square().mean(0)
    variances = sum(change.rate(x, u).square().mean(0) for change in refined.changes)
    resolution = max(RESOLUTION, float((variances / sizes)[model_set.forced].mean().sqrt()))
    library = model_set.library
    if library and not model_set.layout.degrees:
        library = library.with_derived(fields)
    features, candidates = UserDictionaries(options, model_set.space).candidates(library)
    used = torch.cat([fields.G[:, None], fields.J], dim=1).numpy() != 0
    supports = np.pad(carried(used, fields.features, features).numpy(), ((0, 0), (1, 0), (0, 0)))
    regressors = Regressors(Fields(features, fields.input_centre), auxiliary, resolution, supports)
    states = state_coefficients(features).numpy()
    rows = [regressors.regress(K, support) for K, support in zip(states, supports, strict=True)]
    linearizer = Linearizer(rows, regressors, first.linearizer.input_scale, first.error)

    point = np.array(model_set.space.centre)
    if options.operating_point is None:
        point = rest_near(point, linearizer, x)
    plant = replace(
        first,
        space=model_set.space,
        operating_point=point,
        library=library,
        candidates=candidates,
        regressors=regressors,
        rows=rows,
        fields=fields,
        linearizer=linearizer,
        local=linearizer.at(point),
    )
    return replace(real, auxiliary=auxiliary), plant


def moved_by(windows: Windows, change: Fields, share: float) -> Windows:
    """The same instants on fields that differ by a share of this change."""
    x, u = windows.x[::2].lerp(windows.x[1::2], 0.5), windows.u[::2]
    return instants(x, u, windows.rate(windows.x) + share * change.rate(x, u), windows.dt)


def instants(x: torch.Tensor, u: torch.Tensor, rate: torch.Tensor, dt: float) -> Windows:
    """A run of one interval about each state."""
    ends = torch.stack([x - dt / 2 * rate, x + dt / 2 * rate], dim=1).flatten(0, 1)
    count = torch.arange(len(x))
    return Windows(ends, u.repeat_interleave(2, 0)[:-1], None, 2 * count, count % FOLDS, dt, 1, (0.5, 0.5))
