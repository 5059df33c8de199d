"""Chooses how to read a log: the window, the input's hold and delay, and an output's relative degree."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from kgfl_torch.data.log import FOLDS, Log
from kgfl_torch.data.windows import Windows, noise_gain
from kgfl_torch.errors import KGFLError
from kgfl_torch.identification.auxiliary import WEAK_EXCITATION, WINDOWS_PER_TERM, AuxiliaryRegression
from kgfl_torch.identification.sampling import Sampling
from kgfl_torch.model.transform import Fields
from kgfl_torch.options import HOLDS
from kgfl_torch.regression.grids import bracket

WINDOWS = (1, 3, 5, 8, 12, 20, 32, 50, 80, 128, 200, 320)
DELAYS = (-1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 11, 15, 20, 26, 33, 42, 52, 64, 80, 100)
CLEAN = 1e-2  # a relative residual that needs no window
QUIET = 0.05  # of a rate. Noise of this size biases a fit by its square.
LONG_DELAY = 33  # samples. Longer ones are tried apart.
LONGEST_DELAY = 1 / 5  # of a run, which loses that much of its start
MAX_DEGREE = 4  # of an output logged alone. Higher derivatives of samples are mostly noise.
ROUNDS = 3  # of choosing the timing and the window in turn, which could otherwise cycle
FAR = 4  # the factor by which two scores must differ for the difference not to be chance
FAIR = 0.1  # a relative error at which a degree has shown the input, so that only the next one is tried
FEWEST_EQUATIONS = 60  # independent windows, that a wider window must leave
MOST_CUBICS = 40  # that those must be able to tell apart. More would deny many states any window.
FEWEST_COMPARED = 20  # windows on which two timings can be told apart
HOLD_LAG = 0.5  # samples by which a held input lags the smooth one through the same samples
AT_THE_END = 0.1  # samples from the end of the search, within which a delay may have been stopped by it
GRID = 7  # delays that are tried before a line search, since the error may have several minima
QUADRATURE_DELAY = 0.03  # samples of delay in a held input, for which the quadrature's own error can pass
# The penalties of a timing, in the logarithm of the squared error.
SEARCH_PENALTY = 16  # in deviance: what the best of many delays gains by chance
LEAST_PENALTY = 0.04  # on a long log, where the auxiliary regression's own error outweighs chance
LEAD = 0.1  # samples. An input that acts earlier still would be no cause, and so pays twice.
BLIND_PENALTY = 0.1  # for each sample of a delay that an input with little excitation cannot show
LONG_PENALTY = 0.5  # for a long delay, since a periodic input fits as well a period later


class Trial(NamedTuple):
    sampling: Sampling
    auxiliary: AuxiliaryRegression

    @property
    def clean(self) -> bool:
        """Whether the error leaves no room for a delay. A wide window would hide one."""
        return self.sampling.window == 1 and self.auxiliary.own_errors.noise < CLEAN**2

    @property
    def score(self) -> float:
        """Longer windows calm noise but leave fewer independent equations, so they must earn their length."""
        return self.auxiliary.own_errors.noise * self.sampling.window**0.5


@dataclass(frozen=True)
class Tuner:
    """Chooses the `free` ones of a sampling's "window", "hold" and "delay". `fields` sharpen the fits."""

    log: Log
    free: Collection[str]
    fields: Fields | None = None
    regression: Callable[[Windows, list[int], Fields | None], AuxiliaryRegression] = AuxiliaryRegression

    @cached_property
    def delays(self) -> list[float]:
        longest = self.log.typical_steps * LONGEST_DELAY
        return [delay for delay in DELAYS if abs(delay) <= longest]

    @property
    def limit(self) -> float:
        """A delay beyond this is at the end of the search."""
        return self.delays[-1] + (HOLD_LAG - AT_THE_END) if "delay" in self.free else np.inf

    def tune(self, sampling: Sampling) -> Trial:
        best = self._window(sampling)
        for _ in range(ROUNDS):
            if best.clean or (timed := self.timing(best.sampling)) == best.sampling:
                break
            best = self._window(timed)
            if best.sampling == timed:
                break
        return best

    def degrees(self, sampling: Sampling) -> tuple[int, ...]:
        """For each output, the derivative that the input explains best. A higher one must be far better."""
        degrees, best = np.ones(sampling.states, int), np.full(sampling.states, np.inf)
        for degree in range(1, MAX_DEGREE + 1):
            candidate = replace(sampling, degrees=(degree,) * sampling.states)
            if degree > 1 and self._attempt(candidate) is None:
                break
            tuned, auxiliary = self.tune(candidate)
            # A long delay can stand in for a missing integration, so it must earn its length too.
            span = tuned.window * (1 + abs(tuned.delay))
            scores = (auxiliary.own_errors.input_noise * auxiliary.own_errors.row_noise * span) ** 0.5
            better = scores < best / FAR
            degrees[better], best[better] = degree, scores[better]
            if (best < CLEAN**2).all() or ((best < FAIR**2).all() and not better.any()):
                break
        return tuple(degrees.tolist())

    def _window(self, sampling: Sampling) -> Trial:
        best: Trial | None = None
        # The narrowest windows pass frequencies that no stencil interpolates well.
        widths = WINDOWS[2:] if sampling.hold == "smooth" and sampling.reach > 2 else WINDOWS
        for window in widths if "window" in self.free else [sampling.window]:
            trial = self._attempt(replace(sampling, window=window))
            if trial is None or (best and not self._ample(trial)):
                break
            best = trial if best is None or trial.score < best.score else best
            past_the_best = FAR * best.score < min(trial.score, 1)  # from 1 on, a score is all noise
            if trial.clean or past_the_best:
                break
        if best is None:
            raise KGFLError(
                f"Runs of about {self.log.typical_steps} intervals, {len(self.log.u)} rows in all, leave "
                f"too few windows of length {sampling.window} at a delay of {sampling.delay:g}. Record "
                "longer or more runs, or lower window, delay or relative_degree."
            )
        return best

    def quiet(self, sampling: Sampling) -> Sampling:
        """With the window widened until the sensors' noise is a small part of every rate."""
        narrowest = self._attempt(replace(sampling, window=1))
        if "window" not in self.free or not (narrowest and narrowest.auxiliary.noisy):
            return sampling
        noise = self.log.sensor_noise()[: sampling.states]
        orders = np.array(sampling.degrees or [1] * sampling.states)
        for window in [each for each in WINDOWS if each >= sampling.window]:
            if not (trial := self._attempt(replace(sampling, window=window))) or not self._ample(trial):
                break
            gains = np.array([noise_gain(window, order) for order in orders.tolist()])
            sampling, shaking = trial.sampling, noise * gains**0.5 / self.log.dt**orders
            if (shaking < QUIET * trial.auxiliary.rates.std(0).numpy()).all():
                break
        return sampling

    def timing(self, sampling: Sampling) -> Sampling:
        """The hold and delay with the least error. Any but a held, prompt input must be clearly better."""
        holds = HOLDS if "hold" in self.free else (sampling.hold,)
        delays = dict.fromkeys(holds, sampling.delay)
        if "delay" in self.free:
            grid, best = self.delays, self.delays.index(self._rough_delay(sampling))
            low, high = bracket(grid, best)
            low, high = low - HOLD_LAG, high + HOLD_LAG
            close = Comparison(self, sampling, holds, [low, high, 0.0])
            delays = {hold: close.best_delay(hold, low, high) for hold in close.regressions}
        if len(delays) > 1:
            # Wide windows blur the difference between the holds, and noise hides it from narrow ones.
            both = [
                Comparison(self, replace(sampling, window=w), holds, [*delays.values()])
                for w in {1, sampling.window}
            ]
            costs = {h: sum(c.cost(h, d) for c in both if len(c.regressions) > 1) for h, d in delays.items()}
            delays = {(hold := min(costs, key=costs.__getitem__)): delays[hold]}
        return next((replace(sampling, hold=hold, delay=delay) for hold, delay in delays.items()), sampling)

    def _rough_delay(self, sampling: Sampling) -> float:
        """Trying a long delay costs the start of every run, so those are tried apart, and must gain much."""
        near = [delay for delay in self.delays if delay <= LONG_DELAY]
        best = Comparison(self, sampling, [sampling.hold], near).best_of(near)
        if far := self.delays[len(near) :]:
            best = Comparison(self, sampling, [sampling.hold], [best, *far]).best_of([best, *far])
        return best

    def _attempt(self, sampling: Sampling) -> Trial | None:
        """None unless the windows fill the held-out fold, and two others to cross-validate on."""
        windows = sampling.windows(self.log)
        held_out, *training = (int((windows.fold == k).sum()) > 1 for k in range(FOLDS))
        if not held_out or sum(training) < 2:
            return None
        return Trial(sampling, self.regression(windows, sampling.rows, self.fields))

    def _ample(self, trial: Trial) -> bool:
        """Whether the windows fit most runs, and are many enough to tell terms apart."""
        windows = trial.auxiliary.windows
        fits = trial.sampling.window + sum(trial.sampling.margins) <= self.log.typical_steps
        cubics = min(math.comb(windows.x.shape[1] + 3, 3), MOST_CUBICS)
        return fits and windows.effective_size >= max(FEWEST_EQUATIONS, WINDOWS_PER_TERM * cubics)


class Comparison:
    """Errors of several timings on the very same windows, so that noise does not decide between them."""

    def __init__(
        self, tuner: Tuner, sampling: Sampling, holds: Sequence[str], delays: Sequence[float]
    ) -> None:
        self.log = tuner.log.regular() if sampling.degrees else tuner.log
        extremes = [replace(sampling, hold=h, delay=d) for h in holds for d in (min(delays), max(delays))]
        before, after = np.max([extreme.margins for extreme in extremes], axis=0)
        room = max(1, int(self.log.typical_steps - before - after))
        self.sampling = replace(sampling, window=min(sampling.window, room))
        windows = {
            h: replace(self.sampling, hold=h, delay=delays[0]).windows(self.log, (before, after))
            for h in holds
        }
        self.regressions = {
            h: tuner.regression(w, sampling.rows, tuner.fields)
            for h, w in windows.items()
            if len(w) >= FEWEST_COMPARED
        }

    def error(self, hold: str, delay: float) -> float:
        u = replace(self.sampling, hold=hold, delay=delay).inputs(self.log)
        return self.regressions[hold].errors(u).log_error

    def cost(self, hold: str, delay: float) -> float:
        """The error and a penalty. A delay is one parameter, and a fraction or a hold half of one."""
        complexity = (delay != 0) + (delay % 1 != 0) / 2 + (delay < -LEAD) + (hold == "smooth") / 2
        auxiliary = self.regressions[hold]
        penalty = max(LEAST_PENALTY, SEARCH_PENALTY / auxiliary.effective_size)
        # Delaying a single sine, or an input that follows the state, adds only what the state explains.
        blind = BLIND_PENALTY * abs(delay) * (auxiliary.excitation < WEAK_EXCITATION)
        return self.error(hold, delay) + blind + complexity * penalty

    def best_of(self, delays: Sequence[float]) -> float:
        hold = self.sampling.hold
        if hold not in self.regressions:
            return min(delays, key=abs)
        return min(delays, key=lambda delay: self.cost(hold, delay) + LONG_PENALTY * (delay > LONG_DELAY))

    def best_delay(self, hold: str, low: float, high: float) -> float:
        grid = np.linspace(low, high, GRID)
        bounds = bracket(grid, int(np.argmin([self.error(hold, delay) for delay in grid])))
        found = float(
            minimize_scalar(lambda d: self.error(hold, d), bounds=bounds, options={"xatol": 1e-3}).x
        )
        whole = float(np.clip(round(found), math.ceil(low), math.floor(high)))
        fractions = [] if hold == "held" and abs(found - whole) < QUADRATURE_DELAY else [round(found, 3)]
        return min([0.0, whole, *fractions], key=lambda delay: self.cost(hold, delay))
