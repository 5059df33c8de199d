"""Weighted averages over stretches of a run: the weak form of a differential equation."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

BORDER = -1  # the fold of a window that lies partly in held-out data


@dataclass(frozen=True)
class Windows:
    """Turns values at the P states `x` into averages over W windows, none of which crosses a break.

    A window of one interval is the trapezoid rule. A longer one weighs its intervals by a smooth taper, which
    moves the derivative from the noisy signal on to the taper.
    """

    x: Tensor  # (P, n)
    u: Tensor  # (P - 1, m), the mean input that acts on each interval
    steps: Tensor | None  # (P - 1,), the intervals' lengths in units of dt, if they differ
    first: Tensor  # (W,), each window's first interval
    fold: Tensor  # (W,)
    dt: float
    length: int
    quadrature: tuple[float, ...]  # an interval's mean, from the samples about it
    halved: bool = False  # x also holds a state midway through each interval, for Simpson's rule

    def __len__(self) -> int:
        return len(self.first)

    @property
    def effective_size(self) -> float:
        """How many independent equations the overlapping windows are worth."""
        return len(self) * min(1.0, 2 * stride(self.length) / (self.length + 1))

    @property
    def samples(self) -> Tensor:
        return self.x[:: 1 + self.halved]

    @property
    def training(self) -> "Windows":
        return self.take(self.fold > 0)

    @property
    def held_out(self) -> "Windows":
        return self.take(self.fold == 0)

    def halve(self, fields: Callable[[Tensor], tuple[Tensor, Tensor]]) -> "Windows":
        """Add midpoints on the cubics that have a model's slopes. The error falls from dt^2 to dt^4."""
        f, g = fields(self.x)
        bend = f[:-1] - f[1:] + ((g[:-1] - g[1:]) @ self.u[:, :, None])[..., 0]
        x = self.x.repeat_interleave(2, dim=0)[:-1]
        middle = self.x[:-1].lerp(self.x[1:], 0.5) + self._timed(bend) * self.dt / 8
        inside = self._covered(self.first, 0, self.length)[:-1]  # between two runs a midpoint means nothing
        x[1::2] = torch.where(inside[:, None], middle, self.x[:-1])
        return replace(self, x=x, halved=True)

    def rate(self, values: Tensor) -> Tensor:
        """The time derivative: (P, k) -> (W, k)."""
        ends = values[:: 1 + self.halved]
        return self._average(ends[1:] - ends[:-1]) / self.dt

    def mean(self, values: Tensor) -> Tensor:
        """(P, k) -> (W, k)"""
        return self._average(self._timed(self._integrand(values, self.quadrature)))

    def held(self, values: Tensor) -> Tensor:
        """The mean of values that each last an interval: (P - 1, k) -> (W, k)."""
        return self._average(self._timed(values))

    def driven(self, values: Tensor, u: Tensor) -> Tensor:
        """The mean of the values times one input (P - 1,): (P, k) -> (W, k)."""
        ends = self.quadrature if len(self.quadrature) == 2 else (0.5, 0.5)
        return self._average(self._timed(self._integrand(values, ends) * u[:, None]))

    def take(self, which: Tensor | slice) -> "Windows":
        """Some of the windows, with only the states that they need."""
        first, reach = self.first[which], len(self.quadrature) // 2
        needed = self._covered(first, 1 - reach, self.length + reach)
        rows = needed.nonzero()[:, 0]
        states = torch.stack([2 * rows, 2 * rows + 1], dim=1).flatten()[:-1] if self.halved else rows
        return replace(
            self,
            x=self.x.T[:, states].T,
            u=self.u[rows[:-1]],
            steps=None if self.steps is None else self.steps[rows[:-1]],
            first=needed.cumsum(0)[first] - 1,
            fold=self.fold[which],
        )

    def pieces(self, rows: int) -> Iterator["Windows"]:
        """Consecutive windows that span about `rows` states each."""
        count = max(1, rows // stride(self.length))
        if len(self.x) <= 2 * rows:
            yield self
        else:
            yield from (self.take(slice(k, k + count)) for k in range(0, len(self), count))

    def to(self, device: torch.device | str) -> "Windows":
        moved: dict[str, Any] = {k: v.to(device) for k, v in vars(self).items() if isinstance(v, Tensor)}
        return replace(self, **moved)

    def _covered(self, first: Tensor, start: int, stop: int) -> Tensor:
        """A mask of the samples from first + start up to first + stop."""
        marks = first.new_zeros(len(self.u) + 2)
        marks.index_add_(0, first + start, torch.ones_like(first))
        marks.index_add_(0, first + stop, -torch.ones_like(first))
        return marks.cumsum(0)[:-1] > 0

    def _integrand(self, values: Tensor, weights: tuple[float, ...]) -> Tensor:
        if self.halved:
            return filtered(values[::2], weights).lerp(values[1::2], 2 / 3)
        return filtered(values, weights)

    def _timed(self, per_interval: Tensor) -> Tensor:
        return per_interval if self.steps is None else per_interval * self.steps[:, None]

    def _average(self, per_interval: Tensor) -> Tensor:
        total = self._tapered(per_interval)
        return total if self.steps is None else total / self._tapered(self.steps[:, None])

    def _tapered(self, per_interval: Tensor) -> Tensor:
        if self.length == 1:
            return per_interval.T.gather(1, self.first.expand(per_interval.shape[1], -1)).T
        intervals = self.first[:, None] + torch.arange(self.length, device=self.first.device)
        weights = taper(self.length).to(per_interval).expand(intervals.shape)
        return torch.nn.functional.embedding_bag(
            intervals, per_interval.contiguous(), per_sample_weights=weights, mode="sum"
        )


def concatenated(parts: Sequence[Windows]) -> Windows:
    """The windows of several logs that were read in the same way, as those of one."""
    head, even = (
        parts[0],
        all(part.steps is None and math.isclose(part.dt, parts[0].dt, rel_tol=1e-6) for part in parts),
    )
    x, u, steps, first, rows = [], [], [], [], 0
    for part in parts:
        # One idle interval leads on to the next part.
        x += [part.x, part.x[-1:]] if part.halved else [part.x]
        u += [part.u, part.u[-1:]]
        own = torch.ones_like(part.u[:, 0]) if part.steps is None else part.steps
        steps += [own * part.dt / head.dt, own[-1:]]
        first.append(part.first + rows)
        rows += len(part.u) + 1
    return replace(
        head,
        x=torch.cat(x[: len(x) - head.halved]),
        u=torch.cat(u[:-1]),
        steps=None if even else torch.cat(steps[:-1]),
        first=torch.cat(first),
        fold=torch.cat([part.fold for part in parts]),
    )


def taper(length: int) -> Tensor:
    """A Hann window that sums to 1."""
    weights = torch.hann_window(length + 2, periodic=False, dtype=torch.float64)[1:-1]
    return weights / weights.sum()


def noise_gain(length: int, order: int) -> float:
    """The variance that a window leaves of this difference of unit white noise."""
    zeros = torch.zeros(order, dtype=torch.float64)
    return float(taper(length).diff(order, prepend=zeros, append=zeros).square().sum())


def stride(length: int) -> int:
    return max(1, length // 5)


def filtered(values: Tensor, weights: tuple[float, ...]) -> Tensor:
    """A weighted sum of the samples about each interval: (P, k) -> (P - 1, k), zero where they run out."""
    if len(weights) == 2:
        return values[:-1].lerp(values[1:], weights[1])
    count, edge = len(values) - len(weights) + 1, len(weights) // 2 - 1
    total = weights[0] * values[:count]
    for k, weight in enumerate(weights[1:], start=1):
        total = total.add(values[k : k + count], alpha=weight)
    return torch.nn.functional.pad(total, (0, 0, edge, edge))
