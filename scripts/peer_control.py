"""Two controllers that are told the plant's equations. Neither uses the package."""

from collections import deque
from functools import cache

import numpy as np
import sympy
from control_rigs import RIGS, Law, Rig, Run
from scipy.linalg import block_diag, expm, solve_discrete_are


@cache
def lie_derivatives(name: str) -> sympy.Lambda:
    """(state, integrators, inputs, d) -> each chain with its v, and v's slopes by the inputs.

    An input that appears above a chain's last row is taken at rest there.
    """
    rig = RIGS[name]
    *symbols, d = rig.symbols.values()
    states, inputs, rates = symbols[: len(rig.rates)], symbols[len(rig.rates) :], list(rig.formulas)
    resting = dict(zip(inputs, rig.rest[len(states) :], strict=True))
    for j, key in enumerate(rig.limits):
        for _ in range(rig.integrators.get(key, 0)):
            resting.pop(inputs[j], None)
            states.append(inputs[j])
            inputs[j] = sympy.Dummy()
            rates.append(inputs[j])
    chains = []
    for output, degree in zip(rig.flat[:1] if rig.flat else rig.swings, rig.degrees, strict=True):
        chains.append(chain := [sympy.sympify(output, rig.symbols)])
        for _ in range(degree):
            chain[-1] = chain[-1].subs(resting)
            chain.append(sum(chain[-1].diff(state) * rate for state, rate in zip(states, rates, strict=True)))
    slopes = [[chain[-1].diff(each) for each in inputs] for chain in chains]
    return sympy.lambdify([*states, *inputs, d], [chains, slopes], "math", cse=True)


def true_model(name: str, path: np.ndarray, bandwidth: float) -> Law:
    """Feedback linearization with integral action and a predictor. It sees the unlogged states exactly."""
    rig, chains_at = RIGS[name], lie_derivatives(name)
    rest, span = np.array(rig.rest[len(rig.rates) :], float), np.ptp(rig.bounds, axis=0)
    counts = [rig.integrators.get(key, 0) for key in rig.limits]
    held = [np.eye(1, count)[0] * level for count, level in zip(counts, rest, strict=True)]
    centre = np.where(counts, 0.0, rest)
    gains = [np.poly([-bandwidth] * (degree + 1))[:0:-1] for degree in rig.degrees]
    pipe, integrals, w = deque([rest] * rig.delay, rig.delay), np.zeros(len(gains)), centre.copy()

    def law(k: int, x: np.ndarray, d: float) -> np.ndarray:
        for u in pipe:
            x = rig.advance(x, u, d)
        for _ in range(2):  # Newton's method, from the last input
            chains, slopes = chains_at(*x.tolist(), *np.concatenate(held).tolist(), *w.tolist(), d)
            errors = [
                own - wanted[: len(own)] for own, wanted in zip(chains, path[k + rig.delay], strict=True)
            ]
            miss = [
                e[-1] + gain @ [total, *e[:-1]]
                for e, gain, total in zip(errors, gains, integrals, strict=True)
            ]
            asked = centre + span * np.linalg.lstsq(slopes * span, slopes @ (w - centre) - miss)[0]
            w[:] = np.where(counts, asked, asked.clip(*rig.bounds))
        if (w == asked).all():
            integrals[:] += rig.dt * np.array([error[0] for error in errors])
        u = w.copy()
        for j in np.flatnonzero(counts):
            before = held[j][0]
            held[j] = (expm(rig.dt * np.eye(counts[j] + 1, k=1)) @ [*held[j], w[j]])[:-1]
            u[j] = (before + held[j][0]) / 2
        pipe.append(u)
        return u

    return law


class Linear:
    """x+ = A x + B u + E d + c about rest, with x on the scale of the log and u on that of its limits.

    It is the least-squares plane through the true rates, over the log shrunk towards rest by `reach`.
    """

    def __init__(self, rig: Rig, log: Run, reach: float) -> None:
        self.rig, (n, m) = rig, (log.x.shape[1], log.u.shape[1])
        self.rest, self.scale = np.r_[rig.rest, 0], np.r_[log.x.std(0), np.ptp(rig.bounds, axis=0), 1]
        moves = reach * (np.c_[log.x, log.u, log.d] - self.rest)
        rates = np.array([rig.rate(*point) for point in (self.rest + moves).tolist()]) / self.scale[:n]
        plane = np.linalg.lstsq(np.c_[moves / self.scale, np.ones(len(moves))], rates)[0].T
        flow = expm(rig.dt * np.pad(plane, ((0, m + 2), (0, 0))))[:n]
        self.A, self.B, self.E, self.c = flow[:, :n], flow[:, n:-2], flow[:, -2], flow[:, -1]
        self.C, self.H = np.eye(n)[rig.places(rig.swings)], np.eye(n)[rig.places(rig.sensors)]

    def steady(self, z: complex, push: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The x and u that give the outputs y at one frequency, under a push on x."""
        n, p = len(self.A), len(y)
        system = np.block([[z * np.eye(n) - self.A, -self.B], [self.C, np.zeros((p, self.B.shape[1]))]])
        return np.linalg.lstsq(system, np.r_[push, y])[0]

    def inverse(self, lap: np.ndarray) -> np.ndarray:
        """The periodic x and u that follow one lap of the outputs exactly, whatever the zeros."""
        places, n = self.rig.places(self.rig.swings), len(self.A)
        harmonics = np.fft.rfft((lap - self.rest[places]) / self.scale[places], axis=0)[: len(lap) // 10]
        lines = [
            self.steady(np.exp(2j * np.pi * k / len(lap)), np.zeros(n), y) for k, y in enumerate(harmonics)
        ]
        return np.fft.irfft(lines, len(lap), axis=0) + self.steady(1, self.c, np.zeros(len(places)))

    def controller(self, lap: np.ndarray, effort: float, integral: float, doubt: float) -> Law:
        """LQG about the motion of that lap, with integral action, a predictor and feedforward of d."""
        rig, A, B, C, H, (n, m) = self.rig, self.A, self.B, self.C, self.H, self.B.shape
        motion = self.inverse(lap)
        grown, driven = block_diag(A, np.eye(len(C))), np.pad(B, ((0, len(C)), (0, 0)))
        grown[n:, :n] = integral * rig.bandwidth * rig.dt * C
        cost = solve_discrete_are(grown, driven, block_diag(C.T @ C, np.eye(len(C))), effort * np.eye(m))
        gain = np.linalg.solve(effort * np.eye(m) + driven.T @ cost @ driven, driven.T @ cost @ grown)
        noise = np.diag(list(rig.sensors.values()) / (H @ self.scale[:n])) ** 2
        spread = solve_discrete_are(A.T, H.T, doubt**2 * (B @ B.T + 1e-4 * (B**2).sum() * np.eye(n)), noise)
        kalman, per_d = (
            spread @ H.T @ np.linalg.inv(H @ spread @ H.T + noise),
            self.steady(1, self.E, 0 * C[:, 0]),
        )
        pipe, state = deque([np.zeros(m)] * rig.delay), np.zeros(n + len(C))

        def law(k: int, seen: np.ndarray, d: float) -> np.ndarray:
            seen, push = (seen - self.rest[:n]) / self.scale[:n], self.E * d + self.c
            ahead = x = state[:n] + kalman @ H @ (seen - state[:n])
            for u in pipe:
                ahead = A @ ahead + B @ u + push
            wanted = motion[(k + rig.delay) % len(motion)] + per_d * d
            asked = wanted[n:] - gain @ np.concatenate([ahead - wanted[:n], state[n:]])
            asked = self.rest[n:-1] + self.scale[n:-1] * asked
            u = asked.clip(*rig.bounds)
            pipe.append((u - self.rest[n:-1]) / self.scale[n:-1])
            state[:n] = A @ x + B @ pipe.popleft() + push
            if (u == asked).all():
                state[n:] += grown[n:, :n] @ (seen - motion[k % len(motion), :n])
            return u

        return law
