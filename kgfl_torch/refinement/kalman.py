"""The extended Kalman filter, its smoother and its sensitivities, as compiled loops.

Time is the one axis that cannot be vectorised. States are standardised, and no loop allocates.
"""

import math
from typing import NamedTuple

import numpy as np

from kgfl_torch.refinement.tape import compiled, run

NUDGE = 1e-6  # of a state, for the Jacobian
STIFFEST = 8.0  # bounds a Jacobian times its step, which is infinite where sign(x) jumps
ESCAPED = 1e3  # spreads of the data
FIRST_VARIANCE = 1.0  # before its first sample, a state may be anywhere in the data


class Dynamics(NamedTuple):
    """Rate `rows[k]` has the term `coefficients[k] * registers[terms[k]] * [1, *u][factors[k]]`.

    The plant's states are followed by those of the loads, and `loads` is their effect on every rate.
    """

    code: np.ndarray
    registers: np.ndarray
    rows: np.ndarray
    factors: np.ndarray
    terms: np.ndarray
    coefficients: np.ndarray
    loads: np.ndarray


class Observations(NamedTuple):
    y: np.ndarray  # (steps, p), NaN where there is no reading to believe
    measured: np.ndarray  # (p,), the state that each sensor reads
    periods: np.ndarray  # (p,)
    u: np.ndarray  # (steps, 3, 1 + m): 1 and the inputs, at the start, middle and end of each step
    h: np.ndarray  # (steps,), the steps' lengths, and 0 at the end of each run
    corrected: np.ndarray  # (steps,). Elsewhere a reading is only compared, and the model runs free.


class Track(NamedTuple):
    """What the filter leaves at each step. Sensors are taken one after the other."""

    innovations: np.ndarray  # (steps, p), over their standard deviations
    weights: np.ndarray  # (steps, p), the inverses of those, and 0 without a reading
    gains: np.ndarray  # (steps, p, n)
    middles: np.ndarray  # (steps, n), the estimates midway to the next step
    covariances: np.ndarray  # (steps, n, n), of the next state with this one: A P
    transitions: np.ndarray  # (steps, n, n), A
    effects: np.ndarray  # (steps, n, n), of a constant change of the rates on the next state


@compiled
def kalman_filter(
    dynamics: Dynamics, seen: Observations, sensor: np.ndarray, process: np.ndarray, track: Track
) -> bool:
    """Fill the track, and say whether the estimate stayed bounded.

    `sensor` holds variances, and `process` the intensity of the white noise on each rate.
    """
    code, registers, rows, factors, terms, coefficients, loads = dynamics
    y, measured, periods, u, steps, corrected = seen
    innovations, weights, gains, middles, covariances, transitions, effects = track
    n, order = len(process), len(process) - loads.shape[1]
    x, column, slopes = np.zeros(n), np.zeros(n), np.zeros((4 + n, n))
    P, Z, A, scratch = np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n))
    for k in range(len(steps)):
        first = k == 0 or steps[k - 1] == 0
        if first:
            for i in range(n):
                x[i] = 0.0
                for j in range(n):
                    P[i, j] = 0.0
                P[i, i] = FIRST_VARIANCE if i < order else process[i] / (-2 * loads[i, i - order])

        for s in range(len(measured)):
            if first and not math.isnan(y[k, s]):  # nothing predicts it, so it only sets its state
                x[measured[s]], P[measured[s], measured[s]] = y[k, s], sensor[s]
                gains[k, s, measured[s]] = 1.0
            elif not math.isnan(y[k, s]):
                error, variance = y[k, s] - x[measured[s]], P[measured[s], measured[s]] + sensor[s]
                if periods[s]:
                    error -= periods[s] * np.floor(error / periods[s] + 0.5)
                weights[k, s] = 1 / math.sqrt(variance) if corrected[k] else 1.0
                innovations[k, s] = error * weights[k, s]
                if not corrected[k]:
                    continue
                for i in range(n):
                    column[i] = P[i, measured[s]]
                for i in range(n):
                    gains[k, s, i] = column[i] / variance
                    x[i] += gains[k, s, i] * error
                    for j in range(n):
                        P[i, j] -= column[i] * column[j] / variance

        for s in range(len(measured)):
            if periods[s]:  # the model sees an angle within half a turn of its centre
                x[measured[s]] -= periods[s] * np.floor(x[measured[s]] / periods[s] + 0.5)

        # The four stages of Runge-Kutta, and then the third again with each state nudged in turn.
        h = steps[k]
        for stage in range(4 + n):
            base = stage if stage < 4 else 2
            node = (base + 1) // 2
            for i in range(n):
                slopes[stage, i] = 0.0
            for i in range(n):
                ahead = h * node / 2 * slopes[base - 1, i] if base else 0.0
                value = x[i] + ahead + NUDGE * (i == stage - 4)
                if i < order:
                    registers[i] = value
                else:
                    for j in range(n):
                        slopes[stage, j] += loads[j, i - order] * value
            run(code, registers)
            for e in range(len(rows)):
                slopes[stage, rows[e]] += coefficients[e] * registers[terms[e]] * u[k, node, factors[e]]
        for i in range(n):
            middles[k, i] = x[i] + h / 4 * (slopes[0, i] + slopes[1, i])
            x[i] += h / 6 * (slopes[0, i] + 2 * (slopes[1, i] + slopes[2, i]) + slopes[3, i])
            if i < order and not abs(x[i]) < ESCAPED:
                return False
            for j in range(n):
                Z[i, j] = min(max(h * (slopes[4 + j, i] - slopes[2, i]) / NUDGE, -STIFFEST), STIFFEST)

        exponential(Z, A, scratch)
        for i in range(n):
            for j in range(n):
                transitions[k, i, j] = A[i, j] * (h > 0)
                effects[k, i, j] = Z[i, j] = h / 2 * (A[i, j] + (i == j))
        if not corrected[k]:
            continue
        multiply(A, P, scratch)
        for i in range(n):
            for j in range(n):
                covariances[k, i, j] = scratch[i, j]
            for j in range(i + 1):
                total = 0.0
                for c in range(n):
                    total += scratch[i, c] * A[j, c] + (Z[i, c] * Z[j, c] * process[c] / h if h else 0.0)
                P[i, j] = P[j, i] = total
    return True


@compiled
def smooth(
    seen: Observations, track: Track, rate_slopes: np.ndarray, jacobian_slopes: np.ndarray, powers: np.ndarray
) -> None:
    """The disturbance smoother.

    `rate_slopes` (steps, n) gets the slope of the log-likelihood by each rate, and `jacobian_slopes`
    (steps, n, n) that by the rates' Jacobian, which acts through the filter's gains. `powers` (2, p + n) gets
    the power that the smoother finds in each sensor's and each rate's noise, and the power that it expects.
    """
    y, measured, _, _, steps, _ = seen
    innovations, weights, gains, _, covariances, transitions, effects = track
    n, p = rate_slopes.shape[1], len(measured)
    r, column, N, scratch = np.zeros(n), np.zeros(n), np.zeros((n, n)), np.zeros((n, n))
    for k in range(len(steps) - 1, -1, -1):
        for i in range(n):
            pull = expected = column[i] = 0.0
            for a in range(n):
                pull += effects[k, a, i] * r[a]
                column[i] += transitions[k, a, i] * r[a]
            for a in range(n):
                weighted = scratch[i, a] = 0.0
                for b in range(n):
                    weighted += effects[k, b, i] * N[b, a]
                    scratch[i, a] += transitions[k, b, i] * N[b, a]
                expected += weighted * effects[k, a, i]
                for j in range(n):
                    jacobian_slopes[k, i, j] += (pull * r[a] - weighted) * covariances[k, a, j]
            rate_slopes[k, i] = pull
            if steps[k]:
                powers[0, p + i] += pull * pull / steps[k]
                powers[1, p + i] += expected / steps[k]
        for i in range(n):
            r[i] = column[i]
            for j in range(i + 1):  # exactly symmetric, or an unstable plant would amplify the rounding
                total = 0.0
                for a in range(n):
                    total += scratch[i, a] * transitions[k, a, j]
                N[i, j] = N[j, i] = total
        for s in range(p - 1, -1, -1):
            if not math.isnan(y[k, s]):
                pull, expected = innovations[k, s] * weights[k, s], weights[k, s] ** 2
                for i in range(n):
                    column[i] = 0.0
                    for j in range(n):
                        column[i] += N[i, j] * gains[k, s, j]
                    pull -= gains[k, s, i] * r[i]
                    expected += gains[k, s, i] * column[i]
                powers[0, s] += pull * pull
                powers[1, s] += expected
                r[measured[s]] += pull
                for i in range(n):
                    N[i, measured[s]] -= column[i]
                    N[measured[s], i] -= column[i]
                N[measured[s], measured[s]] += expected


@compiled
def sensitivities(
    measured: np.ndarray,
    track: Track,
    rows: np.ndarray,
    columns: np.ndarray,
    forcing: np.ndarray,
    out: np.ndarray,
) -> None:
    """How the weighted predictions move, at fixed gains, with each of several changes of the rates.

    Change `columns[c]` adds `forcing[:, c]` to the rate of state `rows[c]`. `out` is (steps, p, changes).
    """
    _, weights, gains, _, _, transitions, effects = track
    n, count = transitions.shape[1], out.shape[2]
    now, following, read = np.zeros((n, count)), np.zeros((n, count)), np.zeros(count)
    for k in range(len(forcing)):
        for s in range(len(measured)):
            for c in range(count):
                read[c] = now[measured[s], c]
                out[k, s, c] = read[c] * weights[k, s]
            for i in range(n):
                gain = gains[k, s, i]
                for c in range(count):
                    now[i, c] -= gain * read[c]
        for i in range(n):
            for c in range(count):
                following[i, c] = 0.0
            for j in range(n):
                entry = transitions[k, i, j]
                for c in range(count):
                    following[i, c] += entry * now[j, c]
        for i in range(n):
            for c in range(count):
                now[i, c] = following[i, c]
            for c in range(len(rows)):
                now[i, columns[c]] += effects[k, i, rows[c]] * forcing[k, c]


@compiled
def exponential(Z: np.ndarray, A: np.ndarray, scratch: np.ndarray) -> None:
    """A = exp(Z), by a Taylor series of a small fraction of Z, squared back up."""
    n, size, squarings = len(Z), 0.0, 0
    for i in range(n):
        for j in range(n):
            size = max(size, abs(Z[i, j]))
    while size > 0.25 * 2**squarings:
        squarings += 1
    order = 2 if size < 0.03 else 4
    for i in range(n):
        for j in range(n):
            A[i, j] = (i == j) + Z[i, j] / (order * 2**squarings)
    for power in range(order - 1, -squarings, -1):
        multiply(Z if power > 0 else A, A, scratch)
        share = 1 / (power * 2**squarings) if power > 0 else 1.0
        for i in range(n):
            for j in range(n):
                A[i, j] = (i == j and power > 0) + share * scratch[i, j]


@compiled
def multiply(A: np.ndarray, B: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(A)):
        for j in range(len(A)):
            total = 0.0
            for c in range(len(A)):
                total += A[i, c] * B[c, j]
            out[i, j] = total
