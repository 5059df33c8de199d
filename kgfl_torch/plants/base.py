"""What every plant offers: its vector fields, its exact law, and data from an experiment on it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.integration import advance
from kgfl_torch.model.lie import lie_derivative
from kgfl_torch.plants.poles import Poles, companion_blocks


class Plant(ABC):
    """A control-affine plant x' = f(x) + g(x) u, to be steered to the origin. Tensors are float64.

    A subclass gives `box`, `f` and `g`. If it also gives a linearizing output `h` and its `relative_degree`,
    the exact law `z`, `zeta`, `eta` follows by autograd; the built-in plants write it out, which is faster.
    """

    box: Sequence[tuple[float, float]]  # (low, high) of each state: where the runs of an experiment start
    relative_degree: tuple[int, ...] = ()
    input_std: float | Sequence[float] = 5**0.5
    runs: int = 400
    steps: int = 10
    start_share: float = 0.6  # scoring starts fill this share of the box
    safety_stop: float = 5.0  # a run ends this many half-widths from the box's centre
    longest_step: float = 0.01  # of the integrator, in seconds

    @abstractmethod
    def f(self, x: Tensor) -> Tensor:
        """The drift, (..., n) -> (..., n)."""

    @abstractmethod
    def g(self, x: Tensor) -> Tensor:
        """The input fields, (..., n) -> (..., n, m)."""

    def h(self, x: Tensor) -> Tensor:
        """The linearizing output, (..., n) -> (..., m)."""
        raise KGFLError(f"{type(self).__name__} has no linearizing output. Define h and relative_degree.")

    def z(self, x: Tensor) -> Tensor:
        """[h, L_f h, ..., L_f^(r-1) h], chain after chain, (..., n) -> (..., sum of r)."""
        rows = [self._derivative(chain, order) for chain, r in self._chains() for order in range(r)]
        return torch.cat([row(x) for row in rows], -1)

    def zeta(self, x: Tensor) -> Tensor:
        """L_f^r h, (..., n) -> (..., m)."""
        return torch.cat([self._derivative(chain, r)(x) for chain, r in self._chains()], -1)

    def eta(self, x: Tensor) -> Tensor:
        """L_g L_f^(r-1) h, (..., n) -> (..., m, m)."""

        def tails(x: Tensor) -> Tensor:
            return torch.cat([self._derivative(chain, r - 1)(x) for chain, r in self._chains()], -1)

        fields = [partial(lambda x, j: self.g(x)[..., j], j=j) for j in range(self.inputs)]
        return torch.stack([lie_derivative(tails, field)(x) for field in fields], -1)

    def controller(self, poles: Poles | None = None) -> Callable[[Tensor], Tensor]:
        """The model-based law u = eta^-1 (-F z - zeta), (..., n) -> (..., m)."""
        blocks = companion_blocks([r for _, r in self._chains()], poles)
        feedback = torch.block_diag(*[block[-1:] for block in blocks]).T

        def law(x: Tensor) -> Tensor:
            wanted = self.z(x) @ feedback.to(x) - self.zeta(x)
            return torch.linalg.solve_ex(self.eta(x), wanted.unsqueeze(-1)).result.squeeze(-1)

        return law

    def rate(self, x: Tensor, u: Tensor) -> Tensor:
        """f(x) + g(x) u, for x of shape (..., n) and u of shape (..., m)."""
        rate = self.f(x)
        for field, level in zip(self.g(x).unbind(-1), u.split(1, -1), strict=True):
            rate = rate.addcmul(field, level)
        return rate

    @property
    def inputs(self) -> int:
        """m, the number of inputs."""
        return self.g(self.centre[None]).shape[-1]

    @property
    def centre(self) -> Tensor:
        """The middle of the box, (n,)."""
        return torch.tensor([(low + high) / 2 for low, high in self.box], dtype=torch.float64)

    @property
    def scale(self) -> Tensor:
        """The half-widths of the box, (n,)."""
        return torch.tensor([(high - low) / 2 for low, high in self.box], dtype=torch.float64)

    def starts(self, count: int | None = None, seed: int = 0) -> Tensor:
        """Starts for scoring, (count, n): 20 by default, uniform in the inner part of the box."""
        return self._uniform(count or 20, self.start_share, torch.Generator().manual_seed(seed))

    @torch.no_grad()
    def collect(
        self,
        runs: int | None = None,
        steps: int | None = None,
        *,
        dt: float = 0.01,
        hold: int = 1,
        noise: float = 0.0,
        seed: int = 0,
        output: bool | Callable[[Tensor], Tensor] = False,
        states: bool = True,
    ) -> Trajectories:
        """Run an open-loop experiment: uniform starts in the box, Gaussian inputs held for `hold` steps.

        A run that escapes is cut at its last sample inside `safety_stop`, so it may be shorter than `steps`.
        `output` also logs y: True for the plant's h, or any function (..., n) -> (..., m) of the true state.
        `states=False` logs y alone. `noise` is the standard deviation of the sensor noise on x and y.
        """
        runs, steps = self.runs if runs is None else runs, self.steps if steps is None else steps
        self._check_experiment(dt, noise, runs=runs, steps=steps, hold=hold)
        generator = torch.Generator().manual_seed(seed)
        gaussian = partial(torch.randn, generator=generator, dtype=torch.float64)
        start = self._uniform(runs, 1.0, generator)
        levels = gaussian(runs, math.ceil(steps / hold), self.inputs) * start.new_tensor(self.input_std)
        u = levels.repeat_interleave(hold, 1)[:, :steps]
        x, lengths = self._respond(start, u, dt)

        signals = {"x": x} if states else {}
        if output or not states:
            signals["y"] = (output if callable(output) else self.h)(x).reshape(runs, steps + 1, -1)
        if noise:
            signals = {name: value + noise * gaussian(value.shape) for name, value in signals.items()}
        logged = {name: _cut(value, lengths) for name, value in signals.items()}
        return Trajectories(**logged, u=_cut(u, lengths, fewer=1), dt=dt)

    def _respond(self, state: Tensor, u: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        """The states (runs, steps + 1, n) under held inputs, and each run's samples before it escapes."""
        centre, reach = self.centre, self.safety_stop * self.scale
        x = state.new_empty(len(u), u.shape[1] + 1, len(centre))
        x[:, 0] = state
        inside = torch.ones(len(u), dtype=torch.bool)
        lengths = inside.long()
        for k, level in enumerate(u.unbind(1), start=1):
            moved = advance(self.rate, state, level.contiguous(), dt, self.longest_step / 2)
            inside &= ((moved - centre).abs() <= reach).all(-1)
            x[:, k] = state = torch.where(inside[:, None], moved, state)
            lengths += inside
        if lengths.max() < 2:
            raise KGFLError(f"Every run escaped within one step of {dt} s. Use a smaller dt or input_std.")
        return x, lengths

    def _check_experiment(self, dt: float, noise: float, **counts: int) -> None:
        for name, count in counts.items():
            if not hasattr(count, "__index__") or count < 1:
                raise KGFLError(f"{name} must be a whole number of at least 1, but is {count!r}.")
        if not (0 < dt < math.inf and 0 <= noise < math.inf):
            raise KGFLError(f"Expected dt > 0 and noise >= 0, but got dt={dt} and noise={noise}.")
        n = len(self.box)
        x = self.centre.expand(n + 1, n)
        f, g = tuple(self.f(x).shape), tuple(self.g(x).shape)
        if f != x.shape or g[:-1] != x.shape:
            raise KGFLError(
                f"For states of shape {(n + 1, n)}, f must have that shape and g ({n + 1}, {n}, inputs), "
                f"but they have {f} and {g}. Stack their entries along the last axes."
            )

    def _uniform(self, count: int, share: float, generator: torch.Generator) -> Tensor:
        unit = 2 * torch.rand(count, len(self.box), generator=generator, dtype=torch.float64) - 1
        return self.centre + share * self.scale * unit

    def _chains(self) -> list[tuple[int, int]]:
        if not self.relative_degree:
            raise KGFLError(f"{type(self).__name__} has no exact law. Define h and relative_degree.")
        return list(enumerate(self.relative_degree))

    def _derivative(self, chain: int, order: int) -> Callable[[Tensor], Tensor]:
        def head(x: Tensor) -> Tensor:
            return self.h(x).reshape(*x.shape[:-1], -1)[..., chain : chain + 1]

        return lie_derivative(head, self.f, order) if order else head


def _cut(signal: Tensor, lengths: Tensor, fewer: int = 0) -> Any:
    """The runs of a signal up to their escape. One that escaped at once holds no interval and is left out."""
    values = signal.numpy()
    if (lengths - fewer == signal.shape[1]).all():
        return values
    return [run[: length - fewer] for run, length in zip(values, lengths.tolist(), strict=True) if length > 1]
