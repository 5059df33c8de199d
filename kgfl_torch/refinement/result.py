"""The stage that `fit` calls: from the first estimate to a refined one, in the terms of the later stages."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from kgfl_torch.data.dataset import Dataset
from kgfl_torch.identification.candidates import carried, kept
from kgfl_torch.identification.plant import Identification
from kgfl_torch.identification.sample import Sample
from kgfl_torch.identification.timing import CLEAN
from kgfl_torch.model.input_curve import InputCurve
from kgfl_torch.model.transform import Fields
from kgfl_torch.options import Options
from kgfl_torch.progress import LOG
from kgfl_torch.refinement.estimation import estimate
from kgfl_torch.refinement.horizons import one_step
from kgfl_torch.refinement.leftovers import Leftovers
from kgfl_torch.refinement.polish import polished
from kgfl_torch.refinement.prediction import Prediction, predict
from kgfl_torch.refinement.predictor import Predictor
from kgfl_torch.refinement.search import search
from kgfl_torch.refinement.sets import Sets
from kgfl_torch.refinement.tape import has_tape

CALMING = 1.5  # the power of a window's length by which white noise in a rate falls
SPOILT = 3.0  # times the first estimate's error in the rates: such a fit has modelled coloured noise
SIGNIFICANT = 3.5  # standard errors
NUDGE = 1e-4  # of a standard error. A whole one may be far, where a gain trades against a curve.
LEAST_SLOPE = 1e-3  # of an input's curve, so that it can be inverted across a dead zone


@dataclass(frozen=True, eq=False)
class Refinement:
    sample: Sample  # the log as windows of the refined model's states
    predictor: Predictor
    fields: Fields
    curve: InputCurve | None
    changes: list[Fields]  # independent ones, each a standard error long
    states: np.ndarray  # the filter's estimates
    leftovers: Leftovers
    exact: bool  # whether sensor noise explains all of the errors
    horizon: float  # of the predictions that were fitted, in samples
    excess: float  # of the loss on all the data over that on the sample
    sound: bool = True  # whether it explains the rates. If not, it serves only to name what is left.

    def improves_on(self, sample: Sample) -> bool:
        """With every state logged and nothing but the plant in the log, its own residual is the best."""
        noisy = sample.sampling.window > 1 or sample.auxiliary.noisy
        return self.sound and bool(self.curve or self.predictor.loads or sample.sampling.degrees or noisy)

    @property
    def acting(self) -> np.ndarray:
        """Whether each input's gain on some state stands clear of its standard error."""
        x = torch.from_numpy(self.states[:: 1 + len(self.states) // 500])
        gains, *errors = (each.g(x).square().mean(0) for each in (self.fields, *self.changes))
        return (gains > SIGNIFICANT**2 * sum(errors)).any(0).numpy()

    @property
    def sensor_noise(self) -> np.ndarray:
        model_set = self.predictor.model_set
        return np.sqrt(self.predictor.sensor) * np.array(model_set.space.scale)[model_set.measured]


def worth_refining(sample: Sample, plant: Identification, options: Options) -> bool:
    """On clean data the Brunovsky residual leaves nothing to gain."""
    clean = plant.error * sample.sampling.window**CALMING < CLEAN
    return not (clean or options.scheme == "forward") and has_tape(plant.features)


def refine(dataset: Dataset, sample: Sample, plant: Identification, options: Options) -> Refinement | None:
    """None if no model can be filtered through the log."""
    sets = Sets(dataset, sample, plant, options)
    if (found := search(sets, sets.records(dataset.sample))) is None:
        return None
    LOG.info("Polishing on all the data")
    best, root, excess = polished(found, sets)
    filtered = (prediction := predict(best, found.records)) and one_step(prediction)
    if filtered is None or not len(states := settled_states(filtered)):
        return None
    predictor, u = filtered.predictor, dataset.sample.u
    fields, curve = physical(predictor, u)
    windowed = sets.sample_of(predictor, curve)
    # A load that leaves white errors is the true model's error in the rates, which a biased one absorbs.
    comparable = predictor.model_set.layout == sets.first_layout and not predictor.white_innovations
    sound = not comparable or rate_error(fields, windowed) <= SPOILT * rate_error(plant.fields, sample)
    changes = []
    for column in root.T:
        values = predictor.values.copy()
        values[predictor.support] += NUDGE * column
        moved = physical(replace(predictor, values=values), u, fields)[0]
        changes.append(fields.having(G=(moved.G - fields.G) / NUDGE, J=(moved.J - fields.J) / NUDGE))
    return Refinement(
        windowed,
        predictor,
        fields,
        curve if sound else None,
        changes,
        states,
        Leftovers(estimate(filtered) if best.simulates else filtered),
        Leftovers(filtered).only_sensor_noise,
        best.horizon or best.stride,
        excess,
        sound,
    )


def rate_error(fields: Fields, sample: Sample) -> float:
    """The worst row's relative error over the windows, which pass only the slow motion."""
    windows = sample.windows
    f, g = fields.input_map(windows.x)
    rates = windows.rate(windows.x)
    errors = rates - windows.mean(f) - sum(map(windows.driven, g.unbind(-1), windows.u.T))
    return float((errors.norm(dim=0) / rates.norm(dim=0))[sample.sampling.rows].max())


def settled_states(prediction: Prediction) -> np.ndarray:
    """Its estimates, once the filter has found its way in each run."""
    space, records = prediction.predictor.model_set.space, prediction.records
    return prediction.states[~records.warming & (records.steps > 0)] * space.scale + space.centre


def physical(
    predictor: Predictor, u: np.ndarray, like: Fields | None = None
) -> tuple[Fields, InputCurve | None]:
    """f, g and any input curve in the user's units. The curve's best line over the inputs u becomes u."""
    model_set, (rates, coefficients, _) = predictor.model_set, predictor.parts
    curves, library = model_set.curves, model_set.features
    plain, bent = (u - curves.centre) / curves.scale, curves(u, coefficients)
    lines = [
        np.polyfit(w, v, 1) if any(row) else (1.0, 0.0)
        for w, v, row in zip(plain.T, bent.T, coefficients, strict=True)
    ]
    slopes, offsets = np.array(lines).T
    rates = rates * np.array(model_set.space.scale)[:, None, None]
    G, J = rates[:, 0] + offsets @ rates[:, 1:], rates[:, 1:] * (slopes / curves.scale)[:, None]
    like = like or Fields(
        kept(library, rates.any(axis=(0, 1)), library.bounds), torch.from_numpy(curves.centre)
    )
    fields = like.having(G=carried(G, library, like.features), J=carried(J, library, like.features))
    if not coefficients.any():
        return fields, None
    table = (curves.table(coefficients) - offsets[:, None]) / slopes[:, None]
    table += LEAST_SLOPE * (curves.nodes - table)
    nodes, values = (
        torch.from_numpy(curves.centre[:, None] + curves.scale[:, None] * w) for w in (curves.nodes, table)
    )
    return fields, InputCurve(nodes, values)
