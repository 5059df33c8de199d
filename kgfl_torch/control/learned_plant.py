"""The learned plant as a controller sees it: its rate, and its linearization at rest and over the data."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy.linalg import expm
from torch import Tensor

from kgfl_torch.control.references import AT_REST_WITHIN, heads_of, spread_over_data, with_outputs
from kgfl_torch.model.lie import jacobian
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.rate import has_hidden_states

NUDGE = 0.01  # of a state's spread
STEP = 0.3  # time constants of the plant's fastest mode, over which Runge-Kutta errs by 2e-5
MOST_STEPS = 8  # in one sample of the data: a mode that needs more is not in the log
NEWTON_STEPS = 20
SOLVED = 1e-4  # of z's spread, by which an equilibrium may be missed


def plant_rate(model: Linearization, x: Tensor, u: Tensor) -> Tensor:
    """Of a model without curves. Any disturbances follow the inputs."""
    if not has_hidden_states(model):
        m = len(model.input_names)
        return model.derivative(x, u[..., :m], u[..., m:] if model.disturbance_names else None)
    return model.fields.rate(x, u)


def holding_input(model: Linearization, x: Tensor) -> Tensor:
    """The input that gives v = 0 at x, as far as the data's inputs reach."""
    return balancing_input(model, x).clamp(*model.input_range)


def balancing_input(model: Linearization, x: Tensor) -> Tensor:
    """Of the inputs that give v = 0 at x, the nearest to their centre on the scale of the data."""
    if model.extension:  # eta is singular
        return x.new_tensor(model.extension.start).expand(*x.shape[:-1], -1)
    zeta, eta = (part.nan_to_num(0.0, 0.0, 0.0) for part in model.transform.input_map(x))
    centre, reach = model.transform.input_centre, input_reach(model)
    inverse = torch.linalg.pinv(eta * reach)
    return centre - reach * torch.linalg.vecdot(inverse, (zeta + eta @ centre)[..., None, :])


def input_reach(model: Linearization) -> Tensor:
    """How far each input went from its centre in the data."""
    return (model.input_range - model.transform.input_centre).abs().amax(0)


def needs_motion(model: Linearization) -> bool:
    """An extension starts in motion only if its eta is singular at rest."""
    if not model.extension:
        return False
    point = model.transform.K.new_tensor(model.operating_point)
    v = model.zeta(point) + model.eta(point) @ balancing_input(model, point)
    return bool((v.abs() > AT_REST_WITHIN * model.typical_eta @ input_reach(model)).any())


def determinant(eta: np.ndarray) -> np.ndarray:
    """With spare inputs it is that of (eta eta^T)^1/2, which has no sign."""
    square = eta.shape[-1] == eta.shape[-2]
    return np.linalg.det(eta) if square else abs(np.linalg.det(eta @ eta.swapaxes(-1, -2))) ** 0.5


def sensor_noise(model: Linearization) -> np.ndarray:
    """The standard deviation with which each state was logged, or 0 where the fit does not say."""
    noise, logged = np.zeros(len(model.state_names)), model.diagnosis.sensor_noise[: len(model.measured)]
    noise[list(model.measured[: len(logged)])] = logged
    return noise


def data_box(model: Linearization) -> np.ndarray:
    """The least and the greatest of each state, (2, n)."""
    return torch.stack([model.region.low, model.region.high])[:, : len(model.state_names)].cpu().numpy()


def design_point(model: Linearization) -> np.ndarray:
    """The operating point, or the middle of the data if the model only extrapolates to it."""
    point = np.array(model.operating_point)
    return point if model.inside_data(point) else data_box(model).mean(0)


def states_in_data(model: Linearization) -> np.ndarray:
    """States spread over the data's box, with those from its empty corners drawn in."""
    x, middle = spread_over_data(model, 128), data_box(model).mean(0)
    for share in np.linspace(0.9, 0, 10):
        x = np.where(model.inside_data(x)[:, None], x, middle + share * (x - middle))
    return x


def states_at_rest(model: Linearization, outputs: Tensor) -> Tensor:
    """The states at which the steered outputs (count, chains) rest, or NaN where none is found.

    Newton's method starts from the operating point, and moves by at most a spread of the states at a time.
    """
    spread = with_outputs(model, outputs.new_tensor(states_in_data(model))).std(0)
    scale, wanted = model.transform.features.dictionary.scale, outputs.new_zeros(len(outputs), len(spread))
    wanted[:, heads_of(model)] = outputs
    x = outputs.new_tensor(model.operating_point).expand(len(outputs), -1)

    def miss(x: Tensor) -> Tensor:
        return (with_outputs(model, x) - wanted) / spread

    for _ in range(NEWTON_STEPS):
        slopes = jacobian(lambda x: with_outputs(model, x), x) * scale / spread[:, None]
        step = torch.linalg.vecdot(torch.linalg.pinv(slopes.nan_to_num(0.0, 0.0, 0.0)), miss(x)[:, None])
        x = x - scale * step / step.norm(dim=1, keepdim=True).clamp_min(1)
        if miss(x).norm() < SOLVED**2:
            break
    return x.where(miss(x).norm(dim=1, keepdim=True) < SOLVED, torch.nan)


@dataclass(frozen=True)
class LinearPlant:
    """dx' = A dx + B du, dz = Z dx, dv = V dx + eta du, at states (..., n) and their holding inputs."""

    A: np.ndarray
    B: np.ndarray
    Z: np.ndarray
    V: np.ndarray
    eta: np.ndarray
    reach: np.ndarray  # of the inputs, by which spare ones share the work

    @classmethod
    @torch.no_grad()
    def at(cls, model: Linearization, states: np.ndarray) -> Self:
        x = model.transform.K.new_tensor(states)[..., None, :]
        u, n = holding_input(model, x), x.shape[-1]

        def values(x: Tensor, u: Tensor) -> Tensor:
            z, zeta, eta = model.transform(x)
            return torch.cat(
                [plant_rate(model, x, u), z, zeta + torch.linalg.vecdot(eta, u[..., None, :])], -1
            )

        spreads = torch.cat(
            [x.new_tensor(model.transform.features.space.scale), model.input_range.diff(dim=0)[0]]
        )
        nudges, point = NUDGE * spreads, torch.cat([x, u], -1)
        far_behind, behind, ahead, far_ahead = (
            values(*(point + steps * nudges.diag()).tensor_split([n], -1)) for steps in (-2, -1, 1, 2)
        )
        # One secant on each side. Across the point, dry friction's jump would pass for heavy damping.
        rises = (behind - far_behind) + (far_ahead - ahead)
        slopes = (rises.mT / (2 * nudges)).nan_to_num(0.0, 0.0, 0.0).cpu().numpy()
        rate, z, v = np.split(slopes, [n, n + sum(model.transform.degrees)], -2)
        return cls(
            rate[..., :n], rate[..., n:], z[..., :n], v[..., :n], v[..., n:], input_reach(model).cpu().numpy()
        )

    @property
    def inverse(self) -> np.ndarray:
        """Of eta, as the law takes it."""
        return self.reach[:, None] * np.linalg.pinv(self.eta * self.reach)

    @property
    def speed(self) -> np.ndarray:
        """Of the fastest mode, in rad/s."""
        return abs(np.linalg.eigvals(self.A)).max(-1)

    def with_loads(self, rows: list[int]) -> Self:
        """With a constant for each of these rows of x' as a further state, which adds to it and to zeta."""
        n, loads = self.A.shape[-1], len(rows)

        def grown(matrix: np.ndarray, more_rows: int, more_columns: int) -> np.ndarray:
            return np.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, more_rows), (0, more_columns)])

        A, V = grown(self.A, loads, loads), grown(self.V, 0, loads)
        for i, row in enumerate(rows):
            A[..., row, n + i] = V[..., i, n + i] = 1
        return replace(self, A=A, B=grown(self.B, loads, 0), Z=grown(self.Z, 0, loads), V=V)

    def behind_lag(self, seconds: float) -> Self:
        """With a first-order lag before each input, whose states follow x. Only A and B describe it."""
        (n, m), eye = self.B.shape, np.eye(self.B.shape[1]) / seconds
        A = np.block([[self.A, self.B], [np.zeros((m, n)), -eye]])
        return replace(self, A=A, B=np.vstack([np.zeros((n, m)), eye]))

    def flow(self, seconds: float) -> tuple[np.ndarray, np.ndarray]:
        """exp(A t), and its integral, which carries an input that is held."""
        n = len(self.A)
        flow = expm(seconds * np.block([[self.A, np.eye(n)], [np.zeros((n, 2 * n))]]))
        return flow[:n, :n], flow[:n, n:]


def longest_step(model: Linearization) -> float:
    """Of the integrator, in seconds, for the plant wherever the data lies."""
    speed = LinearPlant.at(model, states_in_data(model)).speed.max()
    return max(STEP / speed, model.signals.dt / MOST_STEPS) if speed else np.inf
