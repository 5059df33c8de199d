"""A quick, small regression of the states' rates, good enough to compare samplings of a log."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from kgfl_torch.data.windows import Windows, stride
from kgfl_torch.dictionaries.base import Space
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.model.transform import Fields
from kgfl_torch.regression.criterion import EXACT, RESOLUTION
from kgfl_torch.regression.least_squares import free_share, gram_factor
from kgfl_torch.regression.sample_size import effective_sizes

WINDOWS_PER_TERM = 6  # independent ones, so that the terms fit little of the noise
MOST_TERMS = 90  # for speed, since every trial of a sampling fits them
FEWEST_READINGS = 10.0  # that errors count as, however slowly they drift
LEAST_FREEDOM = 0.1  # share of the noise that a fit is taken to leave, even with more terms than windows
LEAST_INPUT, LEAST_SIGNAL = 1e-6, 1e-2  # of what is left: they keep a ratio finite where nothing is explained
LITTLE_EXCITATION = 0.06  # share of the input that varies freely. With less, zeta and eta trade places.
WEAK_EXCITATION = 0.2  # share of the input that varies freely, under which its effect is hard to tell
AMPLE_EXCITATION = 0.3  # and above which no richer model of a feedback is tried
ALTERNATING = -0.55  # correlation of successive changes: -1/2 for white errors, -2/3 for a noisy rate
FEEDBACK_ORDER, FEEDBACK_TERMS = 7, 130  # of that model: enough to follow a saturation


@dataclass(frozen=True)
class Errors:
    """Mean squares for each row: of the rate, of what the state leaves of it, and of what u then leaves."""

    total: np.ndarray
    undriven: np.ndarray
    left: np.ndarray

    @property
    def input_noise(self) -> np.ndarray:
        """What is left, against what the input explains."""
        return self.left / np.maximum(self.undriven - self.left, LEAST_INPUT * self.left)

    @property
    def row_noise(self) -> np.ndarray:
        """What is left, against all that is explained."""
        return self.left / np.maximum(self.total - self.left, LEAST_SIGNAL * self.left)

    @property
    def noise(self) -> float:
        """One noise-to-signal ratio for the rows together."""
        return float(self.row_noise.sum() + 1 / (1 / self.input_noise).sum())

    @property
    def log_error(self) -> float:
        return float(np.log(self.left + RESOLUTION**2 * self.total).sum())


class AuxiliaryRegression:
    """Regresses the rates of the states in `rows` on cubics, signs, and quadratics times u.

    Any `fields` that have been fitted already join those terms.
    """

    def __init__(self, windows: Windows, rows: list[int], fields: Fields | None = None) -> None:
        self.windows = windows
        # The middle of each window, since a stencil may have spoilt the states near a break.
        self.states = inside = windows.samples[windows.first + windows.length // 2]
        n, m = inside.shape[1], windows.u.shape[1]
        centre, scale = inside.mean(0).tolist(), inside.std(0).clamp_min(1e-300).tolist()
        self.space = replace(Space.standard(n), centre=tuple(centre), scale=tuple(scale))
        budget = min(MOST_TERMS, windows.effective_size / WINDOWS_PER_TERM)
        order = largest_order(n, 3, budget)
        polynomials = Hermite(order, total_degree=True).bind(self.space).features(windows.x)
        gain_order = largest_order(n, order - 1, budget / (2 * m), least=0)  # the inputs share half as many
        self.gamma = polynomials[:, : math.comb(n + gain_order, n)]
        self.theta = windows.mean(torch.cat([polynomials.T, windows.x.T.sign()]).T)
        if fields:
            f, g = fields.input_map(windows.x)
            self.theta = torch.cat([self.theta, windows.mean(f[:, rows])], dim=1)
            self.gamma = torch.cat([self.gamma, g[:, rows].flatten(1)], dim=1)
        self.rates = windows.rate(windows.x[:, rows])

    @cached_property
    def own_errors(self) -> Errors:
        return self.errors(self.windows.u)

    @cached_property
    def effective_size(self) -> float:
        """How many independent windows there are, given that a model's errors last from one to the next."""
        if self.own_errors.noise < EXACT**2:
            return self.windows.effective_size
        size = effective_sizes(self._projection([])[1].numpy()).min()
        return max(FEWEST_READINGS, min(self.windows.effective_size, size))

    @property
    def noisy(self) -> bool:
        """Whether some rate's errors alternate more than white ones, as differences of sensor noise do."""
        changes = self._projection([])[1].diff(dim=0)
        return bool(((changes[1:] * changes[:-1]).sum(0) < ALTERNATING * changes.square().sum(0)).any())

    def driven(self, features: Tensor, u: Tensor | None = None) -> Tensor:
        u = self.windows.u if u is None else u
        return torch.cat([self.windows.driven(features, column - column.mean()) for column in u.T], dim=1)

    def errors(self, u: Tensor) -> Errors:
        """The errors under a sampling `u` of the input."""
        driven = self.driven(self.gamma, u)
        states, terms = self.theta.shape[1], self.theta.shape[1] + driven.shape[1]
        parts = gram_factor([self.theta, driven, self.rates])[:, terms:] ** 2
        # The same number of terms would fit this share of pure noise.
        freedom = [max(LEAST_FREEDOM, 1 - count / self.windows.effective_size) for count in (states, terms)]
        return Errors(parts.sum(0), parts[states:].sum(0) / freedom[0], parts[terms:].sum(0) / freedom[1])

    def gain(self, extra: Sequence[Tensor]) -> Callable[[Tensor], float]:
        """A function of further columns: how far they lower the log errors, once `extra` ones are in."""
        basis, left = self._projection(extra)
        floor = RESOLUTION**2 * self.rates.square().sum(0)

        def gain(columns: Tensor) -> float:
            new = torch.linalg.qr(columns - basis @ (basis.T @ columns)).Q
            after = (left - new @ (new.T @ left)).square().sum(0)
            return float(((left.square().sum(0) + floor) / (after + floor)).log().sum())

        return gain

    def _projection(self, extra: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        basis = torch.linalg.qr(torch.cat([self.theta, self.driven(self.gamma), *extra], dim=1)).Q
        return basis, self.rates - basis @ (basis.T @ self.rates)

    @cached_property
    def excitation(self) -> float:
        """The least share of any mix of the inputs that is not a function of the state."""
        inputs = self.driven(self.gamma[:, :1])
        if (share := free_share([self.theta], inputs)) > AMPLE_EXCITATION:
            return share
        # Feedback that saturates takes more than a cubic to describe.
        budget = min(FEEDBACK_TERMS, self.windows.effective_size / WINDOWS_PER_TERM)
        order = largest_order(len(self.space.names), FEEDBACK_ORDER, budget)
        richer = Hermite(order, total_degree=True).bind(self.space).features(self.windows.x)
        left = min(share, free_share([self.windows.mean(richer)], inputs))
        return left * left / share  # a share that is still falling would fall further

    def novelty(self, inputs: int) -> float:
        """The same for the rates of the first `inputs`, against the state and the inputs.

        With outputs alone, u = k(y, y') passes for a plant y' = f(y) + g u, but then u foretells itself.
        """
        inner = self.windows.u[:-1].lerp(self.windows.u[1:], 0.5)[:, :inputs]
        rates = self.windows.rate(torch.cat([inner[:1], inner, inner[-1:]]))
        follows = self.windows.first.diff() == stride(self.windows.length)
        inside = (follows[:-1] & follows[1:]).nonzero()[:, 0] + 1  # away from the ends of a run
        if 3 * len(inside) < len(self.windows):  # the runs are too short to tell
            return 1.0
        return free_share([self.theta[inside], self.driven(self.gamma)[inside]], rates[inside])


def largest_order(n: int, most: int, terms: float, least: int = 1) -> int:
    """The highest total degree, up to `most`, whose polynomials in n states number at most `terms`."""
    return max((p for p in range(least, most + 1) if math.comb(n + p, n) <= terms), default=least)
