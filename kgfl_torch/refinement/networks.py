"""A network fits the log itself, read with the states, delay and input curves that predict it best."""

from kgfl_torch.data.dataset import Dataset
from kgfl_torch.identification.operating_point import identify_about_rest
from kgfl_torch.identification.plant import Identification, identify
from kgfl_torch.identification.regressors import DRIVEN
from kgfl_torch.identification.resampling import quietened
from kgfl_torch.identification.sample import Sample
from kgfl_torch.options import Options
from kgfl_torch.refinement.result import Refinement


def for_a_network(
    dataset: Dataset, sample: Sample, plant: Identification, refined: Refinement | None, options: Options
) -> tuple[Sample, Identification, Refinement | None]:
    """The refinement is set aside if only its filter can see the input's effect through the noise."""
    if refined and refined.sound:
        read, fitted = identify_about_rest(dataset, quietened(dataset, refined.sample, options), options)
        steered = read.sampling.rows[: dataset.chains] if read.sampling.degrees else []
        if fitted.acting.all() and all(fitted.rows[row].terms[DRIVEN:].any() for row in steered):
            return read, fitted, refined
    read = quietened(dataset, sample, options)
    return read, plant if read is sample else identify(read, plant.operating_point, options), None
