"""Where runs begin and end in a flat array. Step k goes from row k to row k + 1."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

CHUNK = 1 << 15  # rows handled at once: temporaries stay in the cache, however long the log
SAMPLE = 1 << 13  # steps from which typical sizes are estimated


def chunks(rows: int) -> Iterator[tuple[int, int]]:
    """The bounds of consecutive blocks that cover so many rows."""
    return ((start, min(start + CHUNK, rows)) for start in range(0, rows, CHUNK))


@dataclass(frozen=True)
class Runs:
    """Run i is rows `starts[i]:stops[i]`. Runs are in order, and rows between them are left out."""

    starts: np.ndarray
    stops: np.ndarray

    @classmethod
    def tiling(cls, lengths: np.ndarray) -> "Runs":
        """Runs of these lengths, end to end."""
        stops = np.cumsum(lengths, dtype=np.int64)
        return cls(stops - lengths, stops)

    @property
    def lengths(self) -> np.ndarray:
        return self.stops - self.starts

    def __getitem__(self, chosen: np.ndarray) -> "Runs":
        return Runs(self.starts[chosen], self.stops[chosen])

    def of(self, rows: np.ndarray) -> np.ndarray:
        """The last run that starts at or before each row."""
        return np.searchsorted(self.starts, rows, side="right") - 1

    def contain(self, steps: np.ndarray) -> np.ndarray:
        """Whether each step has both ends in one run."""
        run = self.of(steps)
        return (run >= 0) & (steps + 1 < self.stops[run])

    def find(self, values: np.ndarray, test: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The steps inside runs at which `test` holds for the change of `values`, in any column."""
        width = int(np.prod(values.shape[1:]))
        found = [np.empty(0, np.int64)]
        for a, b in chunks(len(values) - 1):
            steps = a + np.flatnonzero(test(values[a + 1 : b + 1] - values[a:b])) // width
            if len(steps):
                steps = steps[np.diff(steps, prepend=-1) > 0]
                found.append(steps[self.contain(steps)])
        return np.concatenate(found)

    def sample(self) -> np.ndarray:
        """Steps from all over the runs, or every step of a short log."""
        before = np.cumsum(self.lengths - 1)
        total = before[-1] if len(before) else 0
        # Multiples of the golden ratio spread evenly and lock on to no period of the data.
        spread = (np.arange(SAMPLE) * 0.6180339887498949 % 1 * total).astype(np.int64)
        chosen = np.arange(total) if total <= SAMPLE else np.sort(spread)
        run = np.searchsorted(before, chosen, side="right")
        return self.stops[run] - 1 - (before[run] - chosen)

    def among(self, rows: np.ndarray) -> "Runs":
        """The same runs, in an array that holds only these rows."""
        return Runs(np.searchsorted(rows, self.starts), np.searchsorted(rows, self.stops))

    def spacings(self, places: np.ndarray) -> np.ndarray:
        """The distance from each of these places to the next one in its run."""
        return np.diff(places)[np.diff(self.of(places)) == 0]

    def stretches(self, rows: np.ndarray) -> "Runs":
        """These rows, grouped where they follow each other in one run."""
        if not len(rows):
            return Runs(rows, rows)
        ends = (np.diff(rows) > 1) | ~self.contain(rows[:-1])
        return Runs(rows[np.r_[True, ends]], rows[np.r_[ends, True]] + 1)

    def cut(self, steps: np.ndarray) -> "Runs":
        """Break the runs at these distinct steps."""
        return self._insert(steps + 1, steps + 1)

    def drop(self, rows: np.ndarray) -> "Runs":
        """Leave out these distinct rows, and break the runs there."""
        return self._insert(rows, rows + 1)

    def _insert(self, stops: np.ndarray, starts: np.ndarray) -> "Runs":
        runs = Runs(np.sort(np.append(self.starts, starts)), np.sort(np.append(self.stops, stops)))
        return runs[runs.lengths > 0]

    def take(self, values: np.ndarray) -> np.ndarray:
        """The rows of the runs, end to end: a view when they already are."""
        if np.array_equal(self.starts[1:], self.stops[:-1]):
            return values[self.starts[0] : self.stops[-1]]
        spans = np.diff(np.column_stack([self.starts, self.stops]).ravel(), prepend=0, append=len(values))
        return np.compress(np.repeat(np.arange(len(spans)) % 2 == 1, spans), values, axis=0)
