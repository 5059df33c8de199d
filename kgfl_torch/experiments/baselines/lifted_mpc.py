"""Model predictive control on a lifted state, as both Koopman baselines use it."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from scipy.linalg import cholesky, solve_discrete_are
from scipy.optimize import lsq_linear
from torch import Tensor

from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.errors import KGFLError


class LiftedMPC(ABC):
    """Minimise the sum of |x|^2 + input_weight |u|^2 over `horizon` moves of `move` samples each.

    The state is lifted anew at each call, to its monomials up to the total degree `order`. The last state
    pays the Riccati cost of the predictor at the origin, so that a short horizon stabilises too. Inputs stay
    within the largest in the data. Each call takes one Gauss-Newton step from the last plan, a bounded
    least-squares problem: for a linear predictor, that is the optimum.
    """

    def __init__(
        self, data: Trajectories, order: int = 3, horizon: int = 10, move: int = 10, input_weight: float = 1.0
    ) -> None:
        if data.x is None:
            raise KGFLError("The Koopman baselines lift the full state. Give data with x.")
        self.horizon, self.move, self.input_weight, self.dt = horizon, move, input_weight, data.dt
        self.limit = np.abs(data.u).max(0)
        self.plan: np.ndarray | None = None
        powers = [power for power in np.ndindex((order + 1,) * data.x.shape[1]) if sum(power) <= order]
        self.powers = np.array(sorted(powers, key=lambda power: (sum(power), power[::-1])))
        rows = np.delete(np.arange(len(data.u)), data.stops - 1)
        self.learn(self.lift(data.x[rows]), self.lift(data.x[rows + 1]), data.u[rows])
        n, m = data.x.shape[1], data.u.shape[1]
        self.measured = slice(1, 1 + n)
        _, a, b = self.advance(self.lift(np.zeros((1, n))), np.zeros((1, m)))
        a, b = a[0, self.measured, self.measured], b[0, self.measured]
        self.terminal = cholesky(solve_discrete_are(a, b, np.eye(n), input_weight * np.eye(m)))

    @abstractmethod
    def learn(self, before: np.ndarray, after: np.ndarray, u: np.ndarray) -> None:
        """Fit the predictor to lifted states one sample apart, and the inputs between them."""

    @abstractmethod
    def advance(self, lifted: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lifted states one move later, and their derivatives by the lifted states and by u."""

    def lift(self, x: np.ndarray) -> np.ndarray:
        """(1, x, higher monomials), (batch, n) -> (batch, terms)."""
        return (x[:, None] ** self.powers).prod(-1)

    def __call__(self, x: Tensor) -> Tensor:
        if self.plan is None:
            self.plan = np.zeros((len(x), self.horizon, len(self.limit)))
        states, slopes = self._predict(x.cpu().numpy(), self.plan)
        limit = np.tile(self.limit, self.horizon)
        effort = self.input_weight**0.5 * np.eye(len(limit))
        for plan, state, slope in zip(self.plan, states, slopes, strict=True):
            target = np.concatenate([slope @ plan.ravel() - state, 0 * limit])
            if np.isfinite(target).all():
                best = lsq_linear(np.vstack([slope, effort]), target, (-limit, limit), method="bvls")
                plan[:] = best.x.reshape(plan.shape)
            else:
                plan.fill(np.nan)
        return torch.tensor(self.plan[:, 0]).to(x)

    def _predict(self, x: np.ndarray, plan: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted states over the horizon (batch, horizon n), and their derivatives by the plan."""
        lifted, m = self.lift(x), plan.shape[-1]
        slope = np.zeros((*lifted.shape, plan[0].size))
        states, slopes = [], []
        for k in range(self.horizon):
            lifted, by_state, by_input = self.advance(lifted, plan[:, k])
            slope = by_state @ slope
            slope[..., k * m : (k + 1) * m] = by_input
            states.append(lifted[:, self.measured])
            slopes.append(slope[:, self.measured])
        states[-1], slopes[-1] = states[-1] @ self.terminal.T, self.terminal @ slopes[-1]
        return np.concatenate(states, 1), np.concatenate(slopes, 1)
