"""The default bandwidth of the observer on chains of integrators."""

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from kgfl_torch.control.design import Chains, observer_gain
from kgfl_torch.control.observer_design import OBSERVER_LEAD, SLOWING
from kgfl_torch.control.robustness import cancelled_slope
from kgfl_torch.control.sampled_loop import LOUD, QUIET
from kgfl_torch.model.brunovsky import brunovsky
from kgfl_torch.model.linearization import Linearization


def chain_observer_bandwidth(
    model: Linearization, chains: Chains, gain: np.ndarray
) -> tuple[float, list[str]]:
    """The fastest that the sample time and the sensors' noise allow, and any warning."""
    A, B = brunovsky(model.relative_degree)
    open_loop = np.linalg.eigvals(A + B @ cancelled_slope(model))
    fastest = max(abs(open_loop).max(), abs(chains.rates(gain)).max())
    # Beyond one radian a sample the estimate is hardly faster, and far noisier.
    bandwidth = min(OBSERVER_LEAD * fastest, max(1 / (chains.dt or model.signals.dt), 2 * fastest))
    while model.diagnosis.sensor_noise and (noise := input_noise(model, chains, gain, bandwidth)) > QUIET:
        if bandwidth < 2 * SLOWING * fastest:
            warning = (
                f"Sensor noise like the log's shakes the input by {100 * noise:.0f} % of its range, "
                "even with a slow observer. Choose slower poles."
            )
            return bandwidth, [warning] if noise > LOUD else []
        bandwidth /= SLOWING
    return bandwidth, []


def input_noise(model: Linearization, chains: Chains, gain: np.ndarray, bandwidth: float) -> float:
    """The standard deviation that the log's sensor noise gives an input, over its logged range."""
    dt, size = chains.dt or model.signals.dt, sum(chains.degrees)
    A, _ = Chains(chains.degrees, dt=dt).system()
    # Each derivative in units of the bandwidth, which keeps the equation well conditioned.
    units = np.concatenate([bandwidth ** np.arange(r) for r in chains.degrees])
    L = observer_gain(chains.degrees, dt, bandwidth)
    errors = (np.eye(size) - L @ chains.C) @ A * units / units[:, None]
    noise = L * model.diagnosis.sensor_noise / units[:, None]
    covariance = solve_discrete_lyapunov(errors, noise @ noise.T)
    law = np.linalg.pinv(model.eta(model.operating_point)) @ (gain[:, :size] + cancelled_slope(model)) * units
    spread = np.sqrt(np.abs(np.diag(law @ covariance @ law.T)))
    return float((spread / np.ptp(model.input_range.cpu().numpy(), axis=0)).max())
