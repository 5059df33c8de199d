"""Jumps that no plant makes: an angle that wraps, and the seam between two runs pasted together."""

import numpy as np

from kgfl_torch.data.runs import CHUNK, Runs, chunks

TURNS = (2 * np.pi, 360.0)
SIDE = 4  # a step is compared with so many on each side
NEARBY = 25  # steps on each side, which show how hard the input pushes in that part of the state space
CONTRAST = 5.0  # a seam is this many times larger than they are
BEYOND_DOUBT = 4 * CONTRAST  # a sensor that slips makes small jumps too, but not so far above its noise


def wrap_period(signal: np.ndarray, runs: Runs) -> float | None:
    """2 pi or 360, if the signal (P,) stays within one turn and moves on smoothly once unwrapped."""
    extent = np.ptp(signal[runs.sample()])
    turn = next((turn for turn in TURNS if extent <= 1.1 * turn), None)
    if turn is None or not len(wraps(signal, runs, turn)):
        return None
    return turn if np.ptp(runs.take(signal)) <= 1.1 * turn else None


def wraps(signal: np.ndarray, runs: Runs, period: float) -> np.ndarray:
    """The steps at which the signal wraps with this period, or none if it does not do so convincingly."""
    steps = runs.find(signal, lambda change: np.abs(change) > period / 2)
    if not 0 < len(steps) <= max(CHUNK, len(signal) // 20):  # so many are noise, and would fill the memory
        return steps[:0]
    around = _changes(signal, _window(steps, runs), np.array(period))
    across, beside = np.abs(around[:, SIDE]), np.abs(np.delete(around, SIDE, axis=1)).max(axis=1)
    smooth = (across <= 3 * beside + 0.005 * period) & (np.maximum(across, beside) < period / 4)
    if smooth.mean() < 0.25:  # the other large steps may be seams
        return steps[:0]
    # A voltage that switches by about one period leaves, once unwrapped, the same small jolt every time.
    jolts = np.abs(around - np.median(around, axis=1, keepdims=True))[smooth]
    usual = np.quantile(np.delete(jolts, SIDE, axis=1), 0.7)
    convincing = np.median(jolts[:, SIDE]) <= min(2.5 * usual + 0.002 * period, period / 20)
    return steps[smooth] if convincing else steps[:0]


def follow_the_input(rows: np.ndarray, u: np.ndarray) -> bool:
    """Whether these rows come just after steps of the input, far more often than by chance."""
    stepped = np.r_[False, np.nan_to_num(np.diff(u, axis=0)).any(axis=1)]
    after = np.convolve(stepped, np.ones(SIDE))[: len(u)] > 0
    return bool(after[rows].mean() > 0.9 and after.mean() < 0.8)


def seams(
    values: np.ndarray, u: np.ndarray, t: np.ndarray | None, periods: np.ndarray, runs: Runs
) -> np.ndarray:
    """The steps at which `values` (P, n) jump from one run to another. `periods` is 0 but for angles."""
    sample = runs.sample()
    sample = sample[runs.contain(sample - 1)]
    if not len(sample):
        return sample
    judge = _Judge(values, u, t, periods, runs, sample)
    limits = np.tile(judge.least_jump(judge.step), (min(CHUNK, len(values)), 1))
    suspects = runs.find(values, lambda change: np.abs(change, out=change) > limits[: len(change)])
    clear = np.concatenate([suspects[:0], *(judge(suspects[a:b]) for a, b in chunks(len(suspects)))])
    if not judge.shows_pasting(clear):
        return clear[:0]
    if len(clear) < 2:
        return clear
    # The log is pasted, so some runs will by chance start near the end of the one before.
    faint = _at_equal_lengths(clear, runs)
    if faint is None:
        faint = np.concatenate([judge(np.arange(a, b)) for a, b in chunks(len(values))])
    return np.union1d(clear, faint)


class _Judge:
    """Tells seams from motion, by the steps around them and by what is typical of the log.

    A seam is a jump: it dwarfs the steps on both sides and is a fair part of the signal's spread. Or it is a
    kink: the bends (second differences) into it and out of it dwarf those on both sides. Either must be more
    than a change of the input explains. A spike has a large step beside it, so it is neither.
    """

    def __init__(
        self,
        values: np.ndarray,
        u: np.ndarray,
        t: np.ndarray | None,
        periods: np.ndarray,
        runs: Runs,
        sample: np.ndarray,
    ) -> None:
        self.values, self.u, self.t, self.periods, self.runs = values, u, t, periods, runs
        sizes, (bends, pushes) = np.abs(_changes(values, sample, periods)), self._responses(sample)
        resolution = np.where(sizes > 0, sizes, sizes.max(axis=0)).min(axis=0)
        self.step = np.maximum(np.quantile(sizes, 0.8, axis=0), resolution)
        self.spread = np.subtract(*np.quantile(values[sample], [0.84, 0.16], axis=0)) / 2
        self.bend = np.maximum(np.quantile(bends, 0.8, axis=0), resolution)
        self.gain = _input_gain(bends, pushes, pushes.max(axis=0))

    def least_jump(self, beside: np.ndarray) -> np.ndarray:
        return np.maximum(CONTRAST * beside, np.sqrt(beside * self.spread))

    def shows_pasting(self, seams: np.ndarray) -> bool:
        """Whether one of these is as large as a fresh start would be, or stands far out of the noise."""
        changes = _changes(self.values, _window(seams, self.runs), self.periods)
        leaps = np.abs(changes[:, SIDE] - np.median(changes, axis=1))
        large = seams[(leaps > np.minimum(self.spread / 2, BEYOND_DOUBT * self.bend)).any(axis=1)]
        return any(len(self(np.array([step]), self._gain_near(step))) for step in large)

    def _responses(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sizes of the bends into these steps, and of the input's changes there."""
        bends = _changes(self.values, steps, self.periods) - _changes(self.values, steps - 1, self.periods)
        return np.abs(bends), np.abs(self.u[steps] - self.u[steps - 1])

    def _gain_near(self, step: int) -> np.ndarray:
        """The gain depends on the state: an arm that points upwards is far easier to turn than is typical."""
        steps = step + np.arange(-NEARBY, NEARBY + 1)
        steps = steps[self.runs.contain(steps - 1) & self.runs.contain(steps)]
        (bends, pushes), others = self._responses(steps), np.abs(steps - step) > 1
        return _input_gain(bends[others], pushes[others], pushes.max(axis=0))

    def __call__(self, steps: np.ndarray, gain: np.ndarray | float = 0.0) -> np.ndarray:
        """The seams among these steps, where the input has its typical gain or else this larger one."""
        steps = steps[self.runs.contain(steps - 1) & self.runs.contain(steps) & self.runs.contain(steps + 1)]
        window = _window(steps, self.runs)
        changes = _changes(self.values, window, self.periods)
        if self.t is not None:
            intervals = self.t[window + 1] - self.t[window]
            changes *= (np.median(intervals, axis=1, keepdims=True) / intervals)[..., None]
        sizes, bends = np.abs(changes), np.abs(np.diff(changes, axis=1))
        own = [SIDE - 1, SIDE]
        jump = sizes[:, SIDE] - self.least_jump(np.maximum(np.delete(sizes, SIDE, 1).max(axis=1), self.step))
        kink = bends[:, own].min(axis=1) - CONTRAST * np.maximum(
            np.delete(bends, own, 1).max(axis=1), self.bend
        )
        # A corner between two rows bends both the same way. The signal is whole there, as if interpolated.
        kink[np.diff(changes, axis=1)[:, own].prod(axis=1) > 0] = 0
        kink[window[:, SIDE + 2] - window[:, SIDE - 2] < 4] = 0  # one side has no bend to compare with
        pushes = np.abs(np.diff(self.u[window[:, SIDE - 2 : SIDE + 1]], axis=1)).max(axis=1)
        return steps[(np.maximum(jump, kink) > 2 * pushes @ np.maximum(self.gain, gain)).any(axis=1)]


def _changes(values: np.ndarray, steps: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The change over each step, for angles the short way round."""
    change = values[steps + 1] - values[steps]
    if periods.any():
        change -= periods * (change / np.where(periods > 0, periods, 1)).round()
    return change


def _window(steps: np.ndarray, runs: Runs) -> np.ndarray:
    """Each step amid its neighbours in the same run: (steps, 2 SIDE + 1)."""
    run = runs[runs.of(steps)]
    return np.clip(steps[:, None] + np.arange(-SIDE, SIDE + 1), run.starts[:, None], run.stops[:, None] - 2)


def _input_gain(bends: np.ndarray, pushes: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """How much a signal's step typically changes for a unit change of each input: (m, n)."""
    gain = np.zeros((pushes.shape[1], bends.shape[1]))
    for i, push in enumerate(pushes.T):
        large = push > largest[i] / 4
        if large.any():
            gain[i] = np.median(bends[large] / push[large, None], axis=0)
    return gain


def _at_equal_lengths(found: np.ndarray, runs: Runs) -> np.ndarray | None:
    """Every seam between runs of one length, if that is the pattern of those found."""
    length = np.gcd.reduce(found + 1)
    if len(found) < 3 or length <= SIDE:
        return None
    pattern = np.arange(length - 1, runs.stops[-1], length)
    pattern = pattern[runs.contain(pattern)]
    return pattern if len(found) >= len(pattern) / 10 else None
