"""Everything that `fit` was given: a bounded sample to make choices on, and all the rows in chunks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kgfl_torch.data.columns import column_fault
from kgfl_torch.data.log import SAMPLE_BLOCKS, Blocks, Log, joined
from kgfl_torch.data.spikes import spike_limits, without_spikes
from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.errors import KGFLError

MIN_INTERVALS = 40
SAME_RATE = 0.05  # logs whose intervals differ by less than this share may be fitted together


class Layout(NamedTuple):
    """What all the logs of a dataset have in common."""

    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    disturbance_names: tuple[str, ...]
    dt: float


class Chunk(NamedTuple):
    log: Log
    spikes: int  # how many were left out
    notes: tuple[str, ...]  # what was done to the data that it comes from
    repairs: tuple[str, ...]  # those of the notes that the user should check


@dataclass(frozen=True, eq=False)
class Dataset:
    """Logs of one plant. Only `sample` is kept in memory, so `parts` may read a file at each visit."""

    parts: Sequence[Trajectories]
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    disturbance_names: tuple[str, ...]
    dt: float
    periods: np.ndarray  # of each column of the logs, and 0 if it is no wrapped angle
    clipping: np.ndarray  # (2, columns): readings at or beyond these are not believed
    spike_limits: np.ndarray
    sample: Log
    sampled: bool  # whether the sample leaves rows out

    @property
    def driver_names(self) -> tuple[str, ...]:
        """Of the columns of a log's u."""
        return self.input_names + self.disturbance_names

    @property
    def chains(self) -> int:
        """One for each input, or for each output if those are fewer."""
        return min(len(self.input_names), len(self.output_names or self.input_names))

    def chunks(self) -> Iterator[Chunk]:
        layout = layout_of(self)
        turns = sampled_parts(len(self.parts))
        for index, part in enumerate(self.parts):
            check_layout(part, index, layout)
            for log in Blocks(part, turns.get(index, index), len(self.parts)).chunks():
                yield Chunk(*without_spikes(log, self.spike_limits), part.notes, part.repairs)


def dataset_of(data: Trajectories | Sequence[Trajectories]) -> Dataset:
    parts = [data] if isinstance(data, Trajectories) else data
    if not isinstance(parts, Sequence) or not len(parts):
        raise not_trajectories(data)
    parts = [parts[0]] if len(parts) == 1 else parts  # a lone file is read once
    layout, periods, clipped, samples = None, dict[str, float](), dict[str, tuple[float, float]](), []
    sampled = len(parts) > SAMPLE_BLOCKS
    for index, turn in sampled_parts(len(parts)).items():
        part = parts[index]
        layout = check_layout(part, index, layout)
        periods |= part.periods
        clipped |= part.clipped
        samples.append(Blocks(part, turn, len(parts)).sample())
        sampled |= len(samples[-1].u) < len(part)
    assert layout is not None
    sample = joined(samples)
    if len(parts) == 1:
        parts[0].check_columns()
    check_size(sample)
    check_motion(sample, layout)
    if len(parts) > 1:
        check_columns(sample, layout)
    names = layout.state_names + layout.output_names
    columns = np.array([periods.get(name, 0.0) for name in names])
    clipping = np.array([clipped.get(name, (-np.inf, np.inf)) for name in names]).T
    limits = np.where(columns > 0, np.inf, spike_limits(sample))
    return Dataset(parts, *layout, columns, clipping, limits, without_spikes(sample, limits)[0], sampled)


def sampled_parts(count: int) -> dict[int, int]:
    """The parts that the sample is drawn from, each with its turn among them."""
    picks = np.linspace(0, count - 1, min(count, SAMPLE_BLOCKS)).round().astype(int)
    return {int(index): turn for turn, index in enumerate(picks)}


def layout_of(data: Trajectories | Dataset) -> Layout:
    return Layout(data.state_names, data.input_names, data.output_names, data.disturbance_names, data.dt)


def check_layout(part: object, index: int, expected: Layout | None) -> Layout:
    if not isinstance(part, Trajectories):
        raise not_trajectories(part)
    own = layout_of(part)
    if expected and (own[:-1] != expected[:-1] or abs(own.dt / expected.dt - 1) > SAME_RATE):
        raise KGFLError(
            f"Data set {index + 1} has signals {list(own[:-1])} every {own.dt:g} s, but the first has "
            f"{list(expected[:-1])} every {expected.dt:g} s. Give logs of the same signals at the same rate."
        )
    return expected or own


def check_size(sample: Log) -> None:
    if (intervals := len(sample.u) - len(sample.starts)) < MIN_INTERVALS:
        raise KGFLError(
            f"The data has {intervals} intervals, and a fit needs at least {MIN_INTERVALS}. Record more."
        )


def check_motion(sample: Log, layout: Layout) -> None:
    if not np.delete(np.diff(sample.values, axis=0), sample.starts[1:] - 1, axis=0).any():
        names = ", ".join(layout.state_names or layout.output_names)
        raise KGFLError(
            f"Within each run, {names} never changes: it only steps from one run to the next, as an input "
            "does. Check that the inputs and the outputs are not swapped."
        )


def check_columns(sample: Log, layout: Layout) -> None:
    """One file of many may hold a constant column, but not all of them together."""
    x, y = np.split(sample.values, [len(layout.state_names)], axis=1)
    u, d = np.split(sample.u, [len(layout.input_names)], axis=1)
    kinds = "state", "input", "output", "disturbance"
    for kind, values, names in zip(kinds, (x, u, y, d), layout[:-1], strict=True):
        if names and (fault := column_fault(kind, values, names, np.arange(len(values)))):
            raise KGFLError(fault)


def not_trajectories(data: object) -> KGFLError:
    return KGFLError(
        f"Expected Trajectories, or a non-empty sequence of them, but got {type(data).__name__}. "
        "Wrap arrays in Trajectories(x=..., u=..., dt=...), or open files with read(...)."
    )
