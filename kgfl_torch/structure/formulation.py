"""Everything that is settled before a solver runs."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from kgfl_torch.data.dataset import Dataset
from kgfl_torch.data.windows import Windows
from kgfl_torch.identification.plant import Identification
from kgfl_torch.identification.sample import Sample
from kgfl_torch.model.extension import Extension
from kgfl_torch.model.problem import Problem
from kgfl_torch.model.transform import RowForm
from kgfl_torch.options import Options
from kgfl_torch.refinement.result import Refinement
from kgfl_torch.structure.chains import Chain, outputs_of

CHECKED_STATES = 1000


@dataclass(frozen=True, eq=False)
class Formulation:
    """The result of each stage, in order."""

    options: Options
    dataset: Dataset
    logged: Sample
    refined: Refinement | None
    sample: Sample  # that the solver fits: the log's, or else the refined plant's
    plant: Identification
    chains: list[Chain]
    problem: Problem
    extension: Extension | None

    @property
    def denoised(self) -> bool:
        return self.sample is not self.logged

    @property
    def typical_states(self) -> Tensor:
        """The operating point, and then states from all over the data."""
        x = self.sample.spread(CHECKED_STATES)
        x = x[self.plant.fields.features.within_bounds(x)]
        return torch.cat([torch.from_numpy(self.plant.operating_point)[None], x])

    @property
    def outputs(self) -> RowForm | None:
        """The logged outputs as functions of the state, if the chains are those of substitutes."""
        named = [chain.stands_for for chain in self.chains if chain.stands_for]
        return outputs_of(self.plant, named) if named else None

    @property
    def approximate(self) -> bool:
        """Whether the chains rest on the fields, and say less than they do about the plant."""
        lengthened = any(
            c.degree != r for c, r in zip(self.chains, self.sample.sampling.degrees, strict=False)
        )
        remedied = any(chain.dropped or chain.stands_for for chain in self.chains)
        return lengthened or remedied or self.extension is not None

    def windows(self, scan: Iterable[Windows]) -> Iterable[Windows]:
        """All that the solver fits, given those of the whole log."""
        return [self.sample.windows] if self.denoised else scan
