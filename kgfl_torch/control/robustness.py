"""Robustness checks: whether a design survives what the chains leave out, such as delay and model error."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from kgfl_torch.control.design import Chains
from kgfl_torch.control.learned_plant import balancing_input
from kgfl_torch.errors import percent
from kgfl_torch.model.lie import jacobian
from kgfl_torch.model.linearization import Linearization

# The Pade approximant of exp(-s), of order 2, in state space.
PADE = np.array([[-6.0, -12.0], [1.0, 0.0]]), np.array([[1.0], [0.0]]), np.array([[-12.0, 0.0]])
SLOWER = 0.3  # a loop that decays at less than this share of the designed rate is no longer the design


def cancelled_slope(model: Linearization) -> np.ndarray:
    """dv/dz (m, sum of r) at the operating point, with the input held: the dynamics that the law cancels."""
    point = model.transform.K.new_tensor(model.operating_point)
    u = balancing_input(model, point)
    scale = model.transform.features.dictionary.scale
    maps = (lambda x: model.zeta(x) + model.eta(x) @ u, model.z)
    dv, dz = (jacobian(function, point).nan_to_num(0.0, 0.0, 0.0) * scale for function in maps)
    lengths = dz.norm(dim=1).clamp_min(1e-100)
    inverse = torch.linalg.pinv(dz / lengths[:, None], rtol=1e-6) / lengths
    return (dv @ inverse).cpu().numpy()


def robustness_warnings(model: Linearization, chains: Chains, gain: np.ndarray) -> Iterator[str]:
    """Sentences on how the linearized loop fares under the input's lag, and under the model's error."""
    A, B = replace(chains, dt=None).matrices()
    slope = np.pad(cancelled_slope(model), ((0, 0), (0, len(A) - sum(chains.degrees))))
    lag = max(0.0, model.delay * model.signals.dt) + (chains.dt or 0) / 2
    if chains.dt:  # the gain allows for the hold already, so only the cancellation suffers from it
        A, B = chains.matrices()
    gain_lag, designed = lag - (chains.dt or 0) / 2, -chains.rates(gain).real.max()

    def decay(error: float) -> float:
        loop = with_delayed_feedback(A + (1 + error) * B @ slope, B, [(-gain, gain_lag), (-slope, lag)])
        return -np.linalg.eigvals(loop).real.max()

    def outcome(rate: float) -> str:
        return (
            "is unstable"
            if rate <= 0
            else f"decays at {rate:.2g}/s, and not at the designed {designed:.2g}/s"
        )

    error = model.diagnosis.model_error
    if (rate := decay(0.0)) < SLOWER * designed:
        yield (
            f"The input acts {lag:.3g} s late, through its delay and any hold, and with that lag the loop "
            f"{outcome(rate)}. Choose poles nearer the plant's own speed, and well below {1 / lag:.3g} rad/s."
        )
    elif (rate := min(decay(error), decay(-error))) < SLOWER * designed:
        yield (
            "The law cancels dynamics that are much faster than these poles. If zeta is off by "
            f"{percent(error)}, the loop {outcome(rate)}. Choose faster poles."
        )


def with_delayed_feedback(A: np.ndarray, B: np.ndarray, paths: list[tuple[np.ndarray, float]]) -> np.ndarray:
    """The matrix of s' = A s + B (sum of F s(t - lag)), with two more states for each lag."""
    size, eye = len(A), np.eye(B.shape[1])
    loop = A + B @ sum(F for F, _ in paths)
    for F, lag in paths:
        if lag > 0:
            a, b, c = (np.kron(eye, matrix) for matrix in PADE)
            loop = np.pad(loop, (0, len(a)))
            loop[:size, -len(a) :], loop[-len(a) :, :size], loop[-len(a) :, -len(a) :] = (
                B @ c,
                b @ F / lag,
                a / lag,
            )
    return loop
