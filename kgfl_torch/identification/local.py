"""The learned plant near one state: its equilibrium, and what its linearization lets the inputs reach."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import null_space, solve_triangular
from torch import Tensor

from kgfl_torch.identification.regressors import DRIVEN, MEAN, Regression, Regressors
from kgfl_torch.model.features import Features

REPLICATES = 12  # perturbed copies, which give a spread to about a fifth
STANDARD_ERRORS = 3  # by which they are perturbed, so that chance seldom passes for a coupling
MOST_BIAS = 0.01  # of a rate. A larger error is mostly noise.
AT_REST = 1e-3  # of a rate's RMS: a drift that counts as none, however exact the fit
MARGINS = (
    10,
    3,
    1,
)  # times the copies' spread, by which a coupling must stand out. The first that works holds.
NEWTON_STEPS = 12  # of at most a spread each, which is enough to cross the data
CONVERGED = 1e-6  # of a rate's RMS
CHEAP_INPUT = 30  # spreads of the input that count as one of a state, so that rest is sought near the start


@dataclass(frozen=True)
class LocalModel:
    """s' = drift + A s + B w about a state, in standardised states and inputs, with w the input's change."""

    A: np.ndarray
    B: np.ndarray
    drift: np.ndarray  # what the best input leaves of the rates
    input: np.ndarray  # that input, standardised
    at_rest: bool
    reach: list[np.ndarray]  # orthonormal directions that B, then AB, and so on, add

    @property
    def rank(self) -> int:
        return sum(block.shape[1] for block in self.reach)

    @property
    def indices(self) -> tuple[int, ...]:
        """The controllability indices, longest first."""
        return tuple(sum(block.shape[1] > i for block in self.reach) for i in range(self.B.shape[1]))

    def zero_dynamics(self, slopes: np.ndarray, degrees: Sequence[int]) -> list[complex]:
        """Eigenvalues of the motion that is left while the input holds still a z with these slopes."""
        if len(slopes) == len(self.A) or not np.isfinite(slopes).all():
            return []
        last = slopes[np.cumsum(degrees) - 1]
        closed = self.A - self.B @ np.linalg.pinv(last @ self.B) @ last @ self.A
        hidden = null_space(slopes / np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-300))
        return [complex(value) for value in np.linalg.eigvals(hidden.T @ closed @ hidden)]


class Linearizer:
    """Linearizes fitted fields, and copies of them perturbed by as much as the data leaves open."""

    def __init__(
        self, rows: Sequence[Regression], regressors: Regressors, input_scale: np.ndarray, noise: float = 0.0
    ) -> None:
        """`noise` is the relative error of the log, if the rows were fitted to a copy without it.

        Columns beyond those of `input_scale` are disturbances, and stay at their centres.
        """
        self.features, self.input_scale = regressors.features, input_scale
        self.scale = np.array(self.features.space.scale)
        self.speeds = np.array([row.total for row in rows]) / self.scale
        self.tolerance = max(AT_REST, *(row.relative for row in rows))
        generator = np.random.default_rng(0)
        self.copies = np.zeros((1 + REPLICATES, len(rows), *regressors.shape))
        for i, row in enumerate(rows):
            # Noise averages out over the windows. The errors of the quadrature and of the terms do not.
            chance = STANDARD_ERRORS * row.error / regressors.criterion.equations**0.5
            bias = min(max(row.relative, noise), MOST_BIAS) * row.total
            draws = max(chance, bias) * generator.standard_normal((len(row.order), REPLICATES))
            changes = np.zeros((1 + REPLICATES, row.coefficients.size))
            changes[1:, row.order] = solve_triangular(row.factor, draws).T
            self.copies[:, i] = (row.coefficients + changes.reshape(-1, *regressors.shape)) / self.scale[i]

    def at(self, x: np.ndarray) -> LocalModel:
        values, slopes = value_and_slopes(self.features, torch.from_numpy(x), self.copies[0].any(axis=(0, 1)))
        f = self.copies[:, :, MEAN]
        g = self.copies[:, :, DRIVEN : DRIVEN + len(self.input_scale)] * self.input_scale[:, None]
        B = g @ values
        u = -np.linalg.lstsq(B[0] / self.speeds[:, None], f[0] @ values / self.speeds, rcond=1e-6)[0]
        drift = f[0] @ values + B[0] @ u
        at_rest = bool((np.abs(drift) <= self.tolerance * self.speeds).all())
        A = (f + at_rest * np.einsum("cijt,j->cit", g, u)) @ slopes * self.scale
        # Chains are told apart by couplings well above their error. Only a bare one denies controllability.
        for margin in MARGINS:
            reach = staircase(A, B, margin)
            if sum(block.shape[1] for block in reach) == len(x):
                break
        return LocalModel(A[0], B[0], drift, u, at_rest, reach)

    def nearest_rest(self, x: np.ndarray) -> np.ndarray | None:
        """The equilibrium that Newton's least steps lead to. Changing the input counts for little."""
        for _ in range(NEWTON_STEPS):
            local = self.at(x)
            if (np.abs(local.drift) < CONVERGED * self.speeds).all():
                return x
            slopes = np.c_[local.A, CHEAP_INPUT * local.B]
            step = np.linalg.lstsq(slopes, -local.drift, rcond=1e-6)[0][: len(x)]
            x = x + self.scale * step / max(1, np.linalg.norm(step))
        return None


def value_and_slopes(features: Features, x: Tensor, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The features (terms,) at x, and the gradients (terms, n) of the wanted ones."""
    which = np.flatnonzero(wanted)
    with torch.inference_mode(False), torch.enable_grad():
        copies = x.repeat(max(1, len(which)), 1).requires_grad_()
        values = features(copies)
        (gradients,) = torch.autograd.grad(values[np.arange(len(which)), which].sum(), copies)
    slopes = np.zeros((len(wanted), len(x)))
    slopes[which] = gradients[: len(which)].nan_to_num(0.0, 0.0, 0.0).numpy()
    return values[0].detach().nan_to_num(0.0, 0.0, 0.0).numpy(), slopes


def staircase(A: np.ndarray, B: np.ndarray, margin: float) -> list[np.ndarray]:
    """Directions that the first of the systems (copies, n, n) reaches by more than the others differ."""
    n = A.shape[-1]
    reach: list[np.ndarray] = []
    unreached, pushed = np.broadcast_to(np.eye(n), A.shape), B
    while (known := sum(block.shape[1] for block in reach)) < n:
        new = unreached @ pushed
        U, sizes, Vt = np.linalg.svd(new, full_matrices=False)
        spread = np.einsum("ik,cij,kj->ck", U[0], new[1:] - new[0], Vt[0]).std(0)
        rounding = 1e-7 * np.abs(pushed[0]).max()
        doubt = margin * spread if reach else 0.0  # whether the inputs act at all is judged elsewhere
        count = min(n - known, int(np.cumprod(sizes[0] > doubt + rounding).sum()))
        if count == 0:
            break
        reach.append(U[0, :, :count])
        projector = U[:, :, :count] @ U[:, :, :count].mT
        unreached, pushed = unreached - projector, A @ projector
    return reach
