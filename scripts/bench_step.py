"""Time one control step on Van der Pol, against PySINDy's `predict` and the model-based law in C.

Needs the `bench` extra and a C compiler. Each time is the best of several interleaved rounds.
"""

import subprocess
import tempfile
import timeit
from pathlib import Path

import numpy as np

import kgfl_torch as kgfl
from kgfl_torch.errors import require
from kgfl_torch.plants import VanDerPol

POLES = [-1 + 1j, -1 - 1j]
ROUNDS = 15

# Each law has a file of its own, so the compiler can fold neither into the timing loop.
EXACT = """
int exact_step(const double x[2], const double *reference, double u[1]) {
    double zeta = -x[0] + 0.5 * (1 - x[0] * x[0]) * x[1];
    u[0] = (-2 * x[0] - 2 * x[1] - zeta) / (1 - x[1] * x[1]);
    return 0;
}
"""
TIMER = """
#include <math.h>
#include <stdio.h>
#include <time.h>
#include "learned.h"

typedef int Step(const double *, const double *, double *);
Step exact_step;
static double x[1000][2], u[2][1000];

/* With `chained`, each state waits for the last input, as in a real loop. Without, calls overlap. */
static double seconds(Step *step, double *out, int chained) {
    clock_t start = clock();
    double last = 0;
    for (int pass = 0; pass < 2000; pass++)
        for (int i = 0; i < 1000; i++) {
            if (chained) {
                double state[2] = {x[i][0] + 1e-30 * last, x[i][1] + 1e-30 * last};
                step(state, 0, &last);
            } else {
                step(x[i], 0, out + i);
            }
        }
    return (double)(clock() - start) / CLOCKS_PER_SEC / 2e6;
}

int main(void) {
    for (int i = 0; i < 1000; i++) x[i][0] = sin(i), x[i][1] = 0.8 * cos(3 * i);
    for (int chained = 0; chained < 2; chained++) {
        printf("%g ", seconds(learned_step, u[0], chained));
        printf("%g ", seconds(exact_step, u[1], chained));
    }
    for (int i = 0; i < 1000; i++)
        if (!(fabs(u[0][i] - u[1][i]) < 0.1)) return 1;
    return 0;
}
"""


def python_times(controller: kgfl.Controller, x: np.ndarray, u: np.ndarray, dt: float) -> np.ndarray:
    """Seconds for one step of ours and for one `predict` of PySINDy's, fitted to the same run."""
    pysindy = require("pysindy", extra="bench")
    sindy = pysindy.SINDy(feature_library=pysindy.PolynomialLibrary(3)).fit(x, t=dt, u=u)
    state = np.array([0.5, 0.3])
    calls = [(lambda: controller(state), 2000), (lambda: sindy.predict(state[None], u=u[:1]), 50)]
    rounds = [[timeit.timeit(call, number=count) / count for call, count in calls] for _ in range(ROUNDS)]
    return np.min(rounds, axis=0)


def c_times(controller: kgfl.Controller) -> np.ndarray:
    """Seconds for the exported and the model-based law: with calls that overlap, then one after another."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        controller.export(folder / "learned.c")
        (folder / "exact.c").write_text(EXACT)
        (folder / "timer.c").write_text(TIMER)
        subprocess.run(["cc", "-std=c99", "-O2", *folder.glob("*.c"), "-lm"], cwd=folder, check=True)
        rounds = [subprocess.check_output([folder / "a.out"]).split() for _ in range(ROUNDS)]
    return np.array(rounds, dtype=float).min(0).reshape(2, 2)


def main() -> None:
    data = VanDerPol().collect()
    controller = kgfl.fit(data).controller(POLES)
    ours, theirs = python_times(controller, np.asarray(data.x)[:200], np.asarray(data.u)[:200], 0.01)
    print(
        f"Python: step {1e6 * ours:.1f} us, PySINDy {1e6 * theirs:.0f} us: {theirs / ours:.0f} times faster"
    )
    for label, (ours, theirs) in zip(("throughput", "latency"), c_times(controller), strict=True):
        print(
            f"C, {label}: exported {1e9 * ours:.1f} ns, model-based {1e9 * theirs:.1f} ns: "
            f"{ours / theirs:.1f} times as long"
        )


if __name__ == "__main__":
    main()
