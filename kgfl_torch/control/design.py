"""Gains for chains of integrators: pole placement, LQR and the estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag, expm, solve_continuous_are, solve_discrete_are

from kgfl_torch.errors import KGFLError
from kgfl_torch.model.brunovsky import brunovsky, chain_slices
from kgfl_torch.model.poles import chain_poles


@dataclass(frozen=True, eq=False)
class Chains:
    """The linear system under the law. Its state is z, then the integral of each output if there is one."""

    degrees: tuple[int, ...]
    integral: bool = False
    dt: float | None = None
    outputs: np.ndarray | None = None  # C of y = C z, if the chains start with substitutes for the outputs

    @property
    def C(self) -> np.ndarray:
        return np.eye(sum(self.degrees))[self.heads] if self.outputs is None else self.outputs

    @property
    def heads(self) -> list[int]:
        """Where each output lies in z."""
        return [chain.start for chain in chain_slices(self.degrees)]

    @property
    def tails(self) -> list[int]:
        """Where the last derivative of each output lies in z."""
        return [chain.stop - 1 for chain in chain_slices(self.degrees)]

    @property
    def in_reference(self) -> list[slice]:
        """Where each output and its derivatives lie in a reference, which has one more of them than z."""
        return chain_slices([r + 1 for r in self.degrees])

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """A and B of the state's rate. With `dt`, that is its change over one held sample, divided by dt.

        Unlike the usual sampled form, this one stays well conditioned however short the sample.
        """
        A, B = brunovsky(self.degrees)
        size, m = B.shape
        if self.dt:
            mean_flow = expm(np.block([[A * self.dt, np.eye(size)], [np.zeros((size, 2 * size))]]))
            A, B = mean_flow[:size, size:] @ A, mean_flow[:size, size:] @ B
        if not self.integral:
            return A, B
        return np.pad(np.vstack([A, self.C]), ((0, 0), (0, m))), np.pad(B, ((0, m), (0, 0)))

    def system(self) -> tuple[np.ndarray, np.ndarray]:
        """A and B as the textbook has them: of the rate, or with `dt` of the next sample."""
        A, B = self.matrices()
        return (np.eye(len(A)) + self.dt * A, self.dt * B) if self.dt else (A, B)

    def place(self, poles: Any) -> np.ndarray:
        """The gain F of v = -F state that gives each chain its continuous-time poles."""
        A, B = replace(self, outputs=None).matrices()
        gain, size = np.zeros(B.T.shape), sum(self.degrees)
        wanted = chain_poles(poles, [r + self.integral for r in self.degrees], self.integral)
        for i, chain in enumerate(chain_slices(self.degrees)):
            own = [*range(chain.start, chain.stop), *[size + i] * self.integral]
            gain[i, own] = ackermann(A[np.ix_(own, own)], B[own, i], self._sampled(wanted[i]))
        if self.integral and self.outputs is not None:
            # The outputs' integrals are a mix of z and the substitutes' integrals, so only the basis changes.
            mix = np.linalg.solve(np.c_[A[:, :size], B].T, np.pad(self.outputs, ((0, 0), (0, len(gain)))).T)
            gain = gain @ np.linalg.inv(np.vstack([np.eye(size, len(A)), mix.T]))
        return gain

    def lqr(self, Q: Any, R: Any) -> np.ndarray:
        """The gain that minimises the integral, or with `dt` the sum, of state' Q state + v' R v."""
        A, B = self.system()
        Q, R = weights("Q", Q, len(A)), weights("R", R, B.shape[1])
        if np.linalg.eigvalsh(R)[0] <= 0:
            raise KGFLError(f"R must be positive definite, but is {R.tolist()}. Give every input a weight.")
        try:
            if self.dt:
                cost = solve_discrete_are(A, B, Q, R)
                gain = np.linalg.solve(R + B.T @ cost @ B, B.T @ cost @ A)
            else:
                gain = np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R))
        except (np.linalg.LinAlgError, ValueError):
            gain = np.zeros(B.T.shape)
        rates = self.rates(gain)
        if not rates.real.max() < -1e-9 * abs(rates).max():
            raise KGFLError(
                "These weights give no stable loop. Q needs a positive weight on each "
                f"{'integral' if self.integral else 'output'}, but its diagonal is {Q.diagonal().tolist()}."
            )
        return gain

    def rates(self, gain: np.ndarray) -> np.ndarray:
        """The closed loop's eigenvalues, in the form of `matrices`."""
        A, B = self.matrices()
        return np.linalg.eigvals(A - B @ gain)

    def _sampled(self, poles: np.ndarray) -> np.ndarray:
        if not self.dt:
            return poles
        if abs(poles.imag).max() * self.dt >= np.pi:
            raise KGFLError(
                f"A pole at {abs(poles.imag).max():g} rad/s is beyond the {np.pi / self.dt:g} rad/s that "
                f"dt={self.dt:g} can carry. Choose slower poles or a shorter dt."
            )
        return np.expm1(poles * self.dt) / self.dt


def observer_gain(degrees: Sequence[int], dt: float, bandwidth: float) -> np.ndarray:
    """L of estimate = prediction + L (y - predicted y), with every pole of the error at -bandwidth."""
    columns = []
    for r in degrees:
        A, _ = Chains((r,), dt=dt).matrices()
        ahead = ackermann(A.T, np.eye(r)[0], np.full(r, np.expm1(-bandwidth * dt) / dt))
        columns.append(np.linalg.solve(np.eye(r) + dt * A, dt * ahead)[:, None])
    return block_diag(*columns)


def ackermann(A: np.ndarray, b: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """The row f for which A - b f has these poles. Unlike SciPy's `place_poles`, it lets them repeat."""
    powers = [np.linalg.matrix_power(A, k) for k in range(len(A) + 1)]
    characteristic = np.tensordot(np.poly(poles).real[::-1], powers, axes=1)
    return np.linalg.solve(np.column_stack([power @ b for power in powers[:-1]]), characteristic)[-1]


def weights(name: str, value: Any, size: int) -> np.ndarray:
    """A checked weight matrix, from a number, a diagonal or a matrix. None is the identity."""
    expected = f"{name} must be a number, a diagonal of {size} numbers or a ({size}, {size}) matrix"
    try:
        matrix = np.array(1.0 if value is None else value, dtype=float)
    except (TypeError, ValueError):
        raise KGFLError(f"{expected}, not {value!r}.") from None
    if matrix.shape not in ((), (size,), (size, size)):
        raise KGFLError(f"{expected}, but has shape {matrix.shape}.")
    matrix = matrix if matrix.ndim == 2 else matrix * np.eye(size)
    rounding = 1e-12 * abs(matrix).max()
    symmetric = np.isfinite(matrix).all() and abs(matrix - matrix.T).max() <= rounding
    if not symmetric or np.linalg.eigvalsh(matrix)[0] < -rounding:
        raise KGFLError(f"{name} must be finite, symmetric and positive semidefinite, but is {value!r}.")
    return (matrix + matrix.T) / 2


def listed(values: Any) -> str:
    """Numbers for a person to read, with complex ones only where they are."""
    return ", ".join(f"{value if value.imag else value.real:.6g}" for value in np.ravel(values))
