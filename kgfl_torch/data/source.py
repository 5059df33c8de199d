"""Everything that `fit` was given, visited one data set at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from kgfl_torch.data.columns import column_fault
from kgfl_torch.data.log import SAMPLE_BLOCKS, Blocks, Log, joined
from kgfl_torch.data.spikes import spike_limits, without_spikes
from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.errors import KGFLError

MIN_INTERVALS = 40


class Source:
    """The signals' names, a bounded `sample`, and `chunks` of all the rows."""

    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    dt: float

    def __init__(self, data: Trajectories | Sequence[Trajectories]) -> None:
        self.parts = [data] if isinstance(data, Trajectories) else data
        if not isinstance(self.parts, Sequence) or not len(self.parts):
            raise not_trajectories(data)
        if len(self.parts) == 1 and isinstance(only := self.parts[0], Trajectories):
            self.parts = [only]
            only.check_columns()
        self.notes: dict[str, None] = {}
        self.periods: dict[str, float] = {}
        self.names: list[tuple[str, ...]] = []
        count = len(self.parts)
        picks = np.linspace(0, count - 1, min(count, SAMPLE_BLOCKS)).round().astype(int)
        self.turns = {int(index): turn for turn, index in enumerate(picks)}
        self.sample = joined([self._blocks(index).sample() for index in self.turns])
        self.state_names, self.input_names, self.output_names = self.names
        intervals = len(self.sample.u) - len(self.sample.starts)
        if intervals < MIN_INTERVALS:
            raise KGFLError(
                f"The data has {intervals} intervals, and a fit needs at least {MIN_INTERVALS}. Record more."
            )
        if self.output_names and len(self.output_names) != len(self.input_names):
            raise KGFLError(
                f"There are {len(self.output_names)} outputs and {len(self.input_names)} inputs. Give one "
                "output for each input, or give the full state and no output."
            )

        if count > 1:
            self._check_columns()
        wraps = [name in self.periods for name in self.state_names + self.output_names]
        self.limits = np.where(wraps, np.inf, spike_limits(self.sample))
        self.sample, self.spikes = without_spikes(self.sample, self.limits)

    def chunks(self) -> Iterator[Log]:
        """All the rows. Once through, `spikes` counts those of all the data."""
        self.spikes = 0
        for index in range(len(self.parts)):
            for chunk in self._blocks(index).chunks():
                chunk, spikes = without_spikes(chunk, self.limits)
                self.spikes += spikes
                yield chunk

    def _check_columns(self) -> None:
        """One file of many may hold a constant column, but not all of them together."""
        x, y = np.split(self.sample.values, [len(self.state_names)], axis=1)
        for kind, values, names in zip(
            ("state", "input", "output"), (x, self.sample.u, y), self.names, strict=True
        ):
            if names and (fault := column_fault(kind, values, names, np.arange(len(values)))):
                raise KGFLError(fault)

    def _blocks(self, index: int) -> Blocks:
        data = self.parts[index]
        if not isinstance(data, Trajectories):
            raise not_trajectories(data)
        names = [data.state_names, data.input_names, data.output_names]
        if not self.names:
            self.names, self.dt = names, data.dt
        if names != self.names or abs(data.dt / self.dt - 1) > 0.05:
            raise KGFLError(
                f"Data set {index + 1} has signals {names} every {data.dt:g} s, but the first has "
                f"{self.names} every {self.dt:g} s. Give logs of the same signals at the same rate."
            )
        self.notes |= dict.fromkeys(data.notes)
        self.periods |= data.periods
        return Blocks(data, self.turns.get(index, index), len(self.parts))


def not_trajectories(data: object) -> KGFLError:
    return KGFLError(
        f"Expected Trajectories, or a non-empty sequence of them, but got {type(data).__name__}. "
        "Wrap arrays in Trajectories(x=..., u=..., dt=...), or open files with read(...)."
    )
