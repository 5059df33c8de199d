"""The one pass over all the data, which may be far too large to keep."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kgfl_torch.data.dataset import Dataset
from kgfl_torch.data.windows import Windows
from kgfl_torch.identification.sample import Sample
from kgfl_torch.model.region import Region

SEAM = 0.02  # of a turn: an angle that makes whole turns leaves a gap of one step at the seam


@dataclass(frozen=True, eq=False)
class Extent:
    """Where all the data lies, and what was done to it."""

    region: Region
    input_range: np.ndarray  # (2, m), the least and the greatest
    spikes: int
    notes: tuple[str, ...]
    repairs: tuple[str, ...]


class Scan:
    """Hands a solver the windows of each chunk, and takes the data's extent on the first pass."""

    def __init__(self, dataset: Dataset, sample: Sample) -> None:
        self._dataset, self._sample, self._finished = dataset, sample, False
        self._region, self._spikes = Region.around(sample.states), 0
        self._inputs = np.array([[np.inf], [-np.inf]]).repeat(len(dataset.driver_names), axis=1)
        self._notes: dict[str, bool] = {}  # whether each is a repair

    def __iter__(self) -> Iterator[Windows]:
        sample, self._spikes = self._sample, 0
        for log, spikes, notes, repairs in self._dataset.chunks():
            self._spikes += spikes
            self._notes |= {note: note in repairs for note in notes}
            for j, u in enumerate(log.u.T):
                self._inputs[:, j] = min(self._inputs[0, j], u.min()), max(self._inputs[1, j], u.max())
            if len(windows := sample.windows_of(log)):
                all_used = not sample.sampling.degrees and sample.step_limits is None
                self._region.include((windows if all_used else windows.take(slice(None))).samples)
                yield windows
        self._finished = True

    def extent(self) -> Extent:
        if not self._finished:  # the solver had no use for the log
            for _ in self:
                pass
        logged = self._sample.sampling.logged[: len(self._sample.periods)]
        margins = np.zeros(len(self._sample.names))
        margins[logged] = SEAM * self._sample.periods[: len(logged)]
        notes = tuple(note for note, repair in self._notes.items() if not repair)
        repairs = tuple(note for note, repair in self._notes.items() if repair)
        return Extent(self._region.widened(margins), self._inputs, self._spikes, notes, repairs)
