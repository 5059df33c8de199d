"""The whole sampled loop, linearized: what it makes of sensor noise, and of a plant that is not the model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.linalg import null_space

from kgfl_torch.control.design import Chains
from kgfl_torch.control.learned_plant import LinearPlant
from kgfl_torch.control.parts.delay import Delay

QUIET = 0.05  # the share of its range by which sensor noise may shake an input
LOUD = 4 * QUIET  # beyond this the noise alone reaches the ends of that range
SETTLING = 10  # time constants of the design, over which noise builds up


@dataclass(frozen=True)
class SampledLoop:
    """The law's parts as matrices, around the model's own linearization."""

    plant: LinearPlant
    chains: Chains
    gain: np.ndarray
    delay: Delay
    predicts: bool  # whether the law compensates for the delay
    sensors: np.ndarray  # C of y = C x
    noise: np.ndarray  # the standard deviation of each sensor
    input_range: np.ndarray  # the width of each input's, in the data
    observer: np.ndarray | None = None  # its gain, with a row for each state and then for each load

    @property
    def modelled(self) -> tuple[LinearPlant, np.ndarray]:
        """The plant as the estimator has it, and its C."""
        loads = 0 if self.observer is None else len(self.observer) - len(self.plant.A)
        return self.plant.with_loads(self.chains.tails[:loads]), np.pad(self.sensors, ((0, 0), (0, loads)))

    @property
    def designed_decay(self) -> float:
        """Of the slowest pole that the gain places, in 1/s."""
        return self._decay(np.eye(self.gain.shape[1]) + self.delay.dt * self._placed)

    @property
    def speed(self) -> float:
        """Of the fastest pole that the gain places, in rad/s."""
        return abs(np.linalg.eigvals(self._placed)).max()

    @property
    def internal_decay(self) -> float:
        """Of the slowest mode of the zero dynamics, which no gain moves."""
        plant = self.plant
        internal = null_space(plant.Z / np.linalg.norm(plant.Z, axis=1, keepdims=True).clip(1e-300))
        held = plant.A - plant.B @ plant.inverse @ plant.V
        return -np.linalg.eigvals(internal.T @ held @ internal).real.max(initial=-np.inf)

    @property
    def observer_decay(self) -> float:
        if self.observer is None:
            return np.inf
        plant, C = self.modelled
        flow = plant.flow(self.delay.dt)[0]
        return self._decay(flow - self.observer @ C @ flow)

    def decay(self, zeta: float = 0.0, eta: float = 0.0, late: float = 0.0, lag: float = 0.0) -> float:
        """Of the slowest mode, if the true zeta and eta are larger by these shares, and the input later.

        `lag` seconds of the delay are then taken to be the time constant of an actuator.
        """
        A, B = self.plant.A, self.plant.B
        true = replace(self.plant, A=A + zeta * B @ self.plant.inverse @ self.plant.V, B=B * (1 + eta))
        if lag > 0:
            true, late = true.behind_lag(lag), late - lag / self.delay.dt
        loop, _ = self._close(true, replace(self.delay, samples=max(0.0, self.delay.samples + late)))
        return self._decay(loop[:, : len(loop)])

    def input_noise(self) -> np.ndarray:
        """The variance that each sensor gives each input, over its range squared: (sensors, inputs)."""
        if not self.noise.any():
            return np.zeros((len(self.noise), len(self.input_range)))
        loop, u = self._close(self.plant, self.delay)
        (flow, entry), (from_state, direct) = (np.hsplit(rows, [len(loop)]) for rows in (loop, u))
        covariance = entry.T[:, :, None] * entry.T[:, None, :]
        # Doubling the horizon solves the Lyapunov equation in any units, even with undamped modes.
        horizon = SETTLING / (self.designed_decay * self.delay.dt) + self.delay.samples
        with np.errstate(all="ignore"):
            for _ in range(math.ceil(math.log2(1 + horizon))):
                covariance, flow = covariance + flow @ covariance @ flow.T, flow @ flow
            variance = ((from_state @ covariance) * from_state).sum(-1) + direct.T**2
            return np.nan_to_num(
                abs(variance) * (self.noise[:, None] / self.input_range) ** 2, nan=np.inf, posinf=np.inf
            )

    def shaking(self) -> float:
        """The standard deviation of the noisiest input, over its range."""
        return math.sqrt(self.input_noise().sum(0).max())

    @property
    def _placed(self) -> np.ndarray:
        A, B = self.chains.matrices()
        return A - B @ self.gain

    def _decay(self, flow: np.ndarray) -> float:
        return -math.log(max(abs(np.linalg.eigvals(flow)).max(), 1e-300)) / self.delay.dt

    def _close(self, true: LinearPlant, true_delay: Delay) -> tuple[np.ndarray, np.ndarray]:
        """The loop's next state, and u. Each signal is a matrix that acts on [the loop's state, noise]."""
        (plant, C), delay, (n, m), chains = self.modelled, self.delay, self.plant.B.shape, len(self.gain)
        kept, outputs = max(delay.length, true_delay.length), self.chains.C @ plant.Z
        remembered = delay.length * self.predicts * self.chains.integral
        sizes = [len(true.A), len(plant.A) * (self.observer is not None), chains * self.chains.integral]
        sizes += [m] * kept + [chains] * remembered
        signals = np.split(np.eye(sum(sizes) + len(self.noise)), np.cumsum(sizes))
        x, prediction, integrals, *registers, noise = signals
        earlier, predictions, advance = registers[:kept], registers[kept:], _advancing(plant)

        y = self.sensors @ x[:n] + noise
        estimate = y if self.observer is None else prediction + self.observer @ (y - C @ prediction)
        ahead = advance(estimate, delay.on_their_way(earlier)) if self.predicts else estimate
        v = -self.gain @ np.vstack([plant.Z @ ahead, integrals])
        u = plant.inverse @ (v - plant.V @ ahead)

        errors, predictions = outputs @ C.T @ y, [outputs @ ahead, *predictions]
        if remembered:
            errors = errors + predictions[0] - sum(share * due for share, due in delay.blend(predictions))
        inputs = [u, *earlier]
        following = [
            _advancing(true)(x, true_delay.acting(inputs)),
            prediction if self.observer is None else advance(estimate, delay.acting(inputs)),
            integrals + delay.dt * errors[: len(integrals)],
            *inputs[:kept],
            *predictions[:remembered],
        ]
        return np.vstack(following), u


def _advancing(plant: LinearPlant) -> Callable[[np.ndarray, Sequence[tuple[float, np.ndarray]]], np.ndarray]:
    flows = cache(plant.flow)

    def advance(x: np.ndarray, inputs: Sequence[tuple[float, np.ndarray]]) -> np.ndarray:
        for seconds, u in inputs:
            flow, held = flows(seconds)
            x = flow @ x + held @ plant.B @ u
        return x

    return advance
