"""LQR on a linear model of the state, or of pykoop's lifted state. Both are told that 0 is at rest."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist

from kgfl_torch import Trajectories
from kgfl_torch.errors import require

pykoop = require("pykoop", extra="bench")

INPUT_WEIGHTS = (0.001, 0.01, 0.1, 1.0, 10.0)
HORIZONS = (30, 50, 100, 200, 2000)  # steps
RADIAL_CENTRES = 20


class Lifted(NamedTuple):
    """lift(x+) = A lift(x) + B u. The state comes first in the lifted state."""

    lift: Callable[[np.ndarray], np.ndarray]
    A: np.ndarray
    B: np.ndarray

    def controller(self, n: int, input_weight: float, horizon: int) -> Callable[[torch.Tensor], np.ndarray]:
        """Minimises the sum of |x|^2 + input_weight |u|^2 over the next `horizon` steps.

        A lifted model has unstable modes that the input barely reaches. An infinite horizon would chase them.
        """
        Q, R = np.diag(1.0 * (np.arange(len(self.A)) < n)), input_weight * np.eye(self.B.shape[1])
        P, origin = Q, self.lift(np.zeros((1, n)))
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):  # such a gain then fails in the loop
            for _ in range(horizon):
                gain = np.linalg.solve(R + self.B.T @ P @ self.B, self.B.T @ P @ self.A)
                closed = self.A - self.B @ gain
                P = Q + gain.T @ R @ gain + closed.T @ P @ closed
        return lambda x: (origin - self.lift(x.numpy())) @ gain.T


def linear(data: Trajectories) -> Lifted:
    rows = np.setdiff1d(np.arange(len(data)), data.stops - 1)
    both = np.linalg.lstsq(np.hstack([data.x, data.u])[rows], data.x[rows + 1])[0].T
    return Lifted(lambda x: x, *np.split(both, [data.x.shape[1]], axis=1))


def edmd(data: Trajectories, lifting: object) -> tuple[pykoop.KoopmanPipeline, list[np.ndarray]]:
    """The fitted pipeline, and its A and B. Only the state is lifted, so that LQR applies."""
    split = pykoop.SplitPipeline(lifting_functions_state=[("state", lifting)])
    pipeline = pykoop.KoopmanPipeline([("split", split)], pykoop.Edmd(alpha=1e-6))
    runs = np.repeat(np.arange(len(data.starts)), data.stops - data.starts)
    with pykoop.config_context(skip_validation=True):
        pipeline.fit(np.column_stack([runs, data.x, data.u]), n_inputs=data.u.shape[1], episode_feature=True)
    return pipeline, np.split(pipeline.regressor_.coef_.T, [pipeline.n_states_out_], axis=1)


# pykoop's own `lift_state` is too slow for a simulation, so both liftings are written out and checked.
def polynomial(data: Trajectories, order: int) -> Lifted:
    pipeline, matrices = edmd(data, pykoop.PolynomialLiftingFn(order=order))
    powers = np.log2(pipeline.lift_state(1 + np.eye(data.x.shape[1]), episode_feature=False)).round().T
    return checked(Lifted(lambda x: (x[:, None] ** powers).prod(-1), *matrices), pipeline, data)


def radial(data: Trajectories) -> Lifted:
    centres = data.x[np.random.default_rng(0).choice(len(data), RADIAL_CENTRES, replace=False)]
    lifting = pykoop.RbfLiftingFn("thin_plate", pykoop.DataCenters(centres), offset=1e-3)
    pipeline, matrices = edmd(data, lifting)

    def lift(x: np.ndarray) -> np.ndarray:
        radius = cdist(x, centres) + 1e-3
        return np.hstack([x, radius**2 * np.log(radius)])

    return checked(Lifted(lift, *matrices), pipeline, data)


def checked(model: Lifted, pipeline: pykoop.KoopmanPipeline, data: Trajectories) -> Lifted:
    x = data.x[:5]
    np.testing.assert_allclose(model.lift(x), pipeline.lift_state(x, episode_feature=False), atol=1e-9)
    return model


LINEAR: dict[str, Callable[[Trajectories], Lifted]] = {"least squares": linear}
KOOPMAN: dict[str, Callable[[Trajectories], Lifted]] = {
    "degree 2": lambda data: polynomial(data, 2),
    "degree 3": lambda data: polynomial(data, 3),
    f"{RADIAL_CENTRES} thin plates": radial,
}
