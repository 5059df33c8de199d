"""PySINDy at its best, followed by the textbook linearizing law.

It is told the linearizing outputs, their relative degrees, that the plant is control-affine, and libraries
that suit the plant. It gets the data in coordinates q in which the outputs are states.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import sympy
import torch
from scipy.signal.windows import hann

from kgfl_torch import Trajectories, plants
from kgfl_torch.errors import require
from kgfl_torch.model.program import Program
from kgfl_torch.plants.poles import companion_blocks

pysindy = require("pysindy", extra="bench")

THRESHOLDS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.3, 0.5)


class Library(NamedTuple):
    """Polynomials, with sines and cosines beside them or multiplied by them."""

    degree: int
    frequencies: int = 0
    products: bool = False

    def build(self, width: int) -> Any:
        terms = pysindy.PolynomialLibrary(self.degree)
        if self.frequencies:
            waves = pysindy.FourierLibrary(self.frequencies)
            terms = terms + (pysindy.PolynomialLibrary(self.degree) * waves if self.products else waves)
        return terms.fit(np.zeros((1, width)))

    def __str__(self) -> str:
        waves = f" {'x' if self.products else '+'} F{self.frequencies}" if self.frequencies else ""
        return f"P{self.degree}{waves}"


class Setting(NamedTuple):
    drift: Library
    gain: Library
    window: int  # 1 is a midpoint and its interval's derivative; more is their Hann mean, the weak form
    threshold: float

    def __str__(self) -> str:
        return f"f: {self.drift}, g: {self.gain}, window {self.window}, threshold {self.threshold}"


# For each plant: the entries of q that are outputs, and the libraries for f and g that compete.
TOLD: dict[type, tuple[list[int], list[tuple[Library, Library]]]] = {
    plants.VanDerPol: ([0], [(Library(3), Library(2))]),
    plants.Pendulum: ([0], [(Library(1, 1), Library(0)), (Library(3), Library(0))]),
    plants.WarpedPendulum: ([0], [(Library(p, f), Library(0, 2)) for p, f in [(1, 3), (1, 6), (9, 2)]]),
    plants.TwoLinkArm: (
        [0, 1],
        [(Library(3), Library(2)), (Library(5), Library(2)), (Library(2, 1, True), Library(0, 2))],
    ),
    plants.UnequalChains: ([0, 3], [(Library(2, 1), Library(2)), (Library(3), Library(2))]),
    plants.SixState: ([0], [(Library(2, 1), Library(2)), (Library(3), Library(2))]),
}


def coordinates(plant: plants.Plant, x: torch.Tensor) -> torch.Tensor:
    """q: the state, with the first output in place of x1. On four of the six plants that is x1 itself."""
    return torch.cat([plant.h(x)[..., :1], x[..., 1:]], -1)


def terms(drift: Library, gain: Library, q: np.ndarray, u: np.ndarray) -> np.ndarray:
    f, g = (np.asarray(library.build(q.shape[1]).transform(q)) for library in (drift, gain))
    return np.hstack([f, *(g * level[:, None] for level in u.T)])


def regression(plant: plants.Plant, data: Trajectories, drift: Library, gain: Library, window: int) -> Any:
    """The terms and the rates, compressed by a QR factorisation so that many thresholds cost little."""
    q = coordinates(plant, torch.tensor(data.x)).numpy()
    rows = np.hstack([terms(drift, gain, (q[:-1] + q[1:]) / 2, data.u[:-1]), np.diff(q, axis=0) / data.dt])
    runs = zip(data.starts, data.stops, strict=True)
    first = np.concatenate([np.arange(start, stop - window) for start, stop in runs])
    weights = hann(window + 2)[1:-1]
    means = sum(weight * rows[first + k] for k, weight in enumerate(weights / weights.sum()))
    return np.split(np.linalg.qr(means, mode="r"), [-q.shape[1]], axis=1)


def sparse_fit(columns: np.ndarray, rates: np.ndarray, threshold: float) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a large threshold empties a row, and loses in the tuning
        return np.asarray(pysindy.STLSQ(threshold=threshold, alpha=1e-5).fit(columns, rates).coef_)


def fit(plant: plants.Plant, data: Trajectories, setting: Setting) -> "TextbookLaw":
    return TextbookLaw(plant, setting, sparse_fit(*regression(plant, data, *setting[:3]), setting.threshold))


def best_setting(
    plant: plants.Plant, datasets: Sequence[Trajectories], windows: Sequence[int], exact: plants.Rollout
) -> Setting:
    """The least median error of the learned rates against the true plant's, along the exact closed loop."""
    x, u = exact.x[:, :-1:10].flatten(0, 1), exact.u[:, ::10].flatten(0, 1)
    q, truth = (v.numpy() for v in torch.func.jvp(lambda x: coordinates(plant, x), (x,), (plant.rate(x, u),)))
    errors = {}
    for (drift, gain), window in product(TOLD[type(plant)][1], windows):
        problems = [regression(plant, data, drift, gain, window) for data in datasets]
        probe = terms(drift, gain, q, u.numpy())
        for threshold in THRESHOLDS:
            misses = [(probe @ sparse_fit(*each, threshold).T - truth) / truth.std(0) for each in problems]
            errors[Setting(drift, gain, window, threshold)] = np.median(np.linalg.norm(misses, axis=(1, 2)))
    return min(errors, key=errors.__getitem__)


@dataclass
class TextbookLaw:
    """u = (L_g L_f^(r-1) h)^-1 (v - L_f^r h), for the f and g that PySINDy found."""

    plant: plants.Plant
    setting: Setting
    coefficients: np.ndarray  # (n, terms)

    @property
    def relative_degree(self) -> tuple[int, ...]:
        return self.plant.relative_degree

    def z(self, x: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(self._values(x.flatten(0, -2))[:, : x.shape[-1]]).reshape(x.shape)

    def controller(self, poles: Any) -> Callable[[torch.Tensor], torch.Tensor]:
        feedback = torch.block_diag(*[block[-1:] for block in companion_blocks(self.relative_degree, poles)])
        m, n = feedback.shape

        def law(x: torch.Tensor) -> torch.Tensor:
            z, zeta, eta = torch.from_numpy(self._values(x)).split([n, m, m * m], -1)
            return torch.linalg.solve_ex(eta.reshape(-1, m, m), (z @ feedback.T - zeta)[..., None])[0][..., 0]

        return law

    def _values(self, x: torch.Tensor) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array([self._function(q) for q in coordinates(self.plant, x).tolist()], dtype=float)

    @cached_property
    def _function(self) -> Callable[[list[float]], list[float]]:
        """q -> z, zeta and eta, end to end."""
        program = Program()
        q = program.inputs(len(self.coefficients))
        drift, gain = (symbolic(library, q) for library in self.setting[:2])
        blocks = np.split(self.coefficients, range(len(drift), self.coefficients.shape[1], len(gain)), axis=1)
        along_f, *along_g = (
            program.along(q, [program.dot(row, library) for row in block.tolist()])
            for block, library in zip(blocks, [drift] + [gain] * self.plant.inputs, strict=True)
        )
        z, zeta, eta = [], [], []
        for output, degree in zip(TOLD[type(self.plant)][0], self.relative_degree, strict=True):
            z.append(q[output])
            for _ in range(degree - 1):
                z.append(along_f(z[-1]))
            zeta.append(along_f(z[-1]))
            eta += [along(z[-1]) for along in along_g]
        return program.function([q], z + zeta + eta)


def symbolic(library: Library, q: list[sympy.Symbol]) -> list[sympy.Expr]:
    """PySINDy names its terms like "a^2 b sin(2 a)"."""
    names = library.build(len(q)).get_feature_names([symbol.name for symbol in q])
    return [sympy.sympify("*".join(name.split()), {symbol.name: symbol for symbol in q}) for name in names]
