"""The default dictionary: polynomials, and the trigonometric and friction terms that compete with them."""

import itertools
import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import torch

from kgfl_torch.data.windows import Windows
from kgfl_torch.dictionaries.base import Dictionary, Space
from kgfl_torch.dictionaries.functions import Functions, TamedFunctions
from kgfl_torch.dictionaries.hermite import Hermite, Products
from kgfl_torch.identification.auxiliary import WINDOWS_PER_TERM, AuxiliaryRegression, largest_order
from kgfl_torch.identification.derived import derived_terms
from kgfl_torch.identification.shapes import Shapes
from kgfl_torch.model.features import Bounds
from kgfl_torch.model.transform import Fields

MAX_ORDER = 7
MAX_HARMONIC = 5
FIRST_POLYNOMIALS = 130
MAX_POLYNOMIALS = 330
MARGIN = 0.25  # widths of the data, beyond which its nonlinear terms are no longer believed
EMPTY = 1e-6  # of its greatest value: a level below this is taken to be this, where its root has a slope
RARE = 0.02  # a state that is below zero for less of the time only dips there by noise
STEP_SIZES = (1, 3)  # per spread of a velocity. A steeper step is a sign, blurred by the velocity's error.
SAME_SIGNAL = 0.9  # the correlation at which one state is taken to be the rate of another


@dataclass(frozen=True)
class Library:
    polynomials: Hermite
    waves: list[str]
    friction: list[str]
    joints: dict[int, float]  # positions that may be angles, with their frequencies
    laws: list[str]  # roots, ratios and exponentials
    kinks: dict[int, float]  # states that may be velocities, with their values at rest
    bounds: Bounds
    long_shots: tuple[str, ...] = ()  # sines of states that would be angles of many turns

    def dictionaries(self) -> tuple[Dictionary, Dictionary, Dictionary]:
        """For phi, theta and gamma. Friction belongs in theta alone: z and eta must be smooth."""
        smooth = self.polynomials + Functions(self.waves) if self.waves else self.polynomials
        smooth = smooth + TamedFunctions(self.laws) if self.laws else smooth
        return smooth, smooth + TamedFunctions(self.friction) if self.friction else smooth, smooth

    def widened(self) -> "Library":
        """For a search that sees through more noise, but cannot fit a steepness or a frequency itself."""
        scale = self.polynomials.space.scale
        steps = [
            f"tanh({scaled(float(f'{k / scale[i]:.2g}'), i, kink)})"
            for i, kink in self.kinks.items()
            for k in STEP_SIZES
        ]
        return replace(
            self, waves=[*self.waves, *self.long_shots], friction=[*self.friction, *steps], long_shots=()
        )

    def with_derived(self, fields: Fields) -> "Library":
        """With what z and zeta need of these fields. It is the same library if they need nothing."""
        new = [text for text in derived_terms(fields) if text not in self.laws + self.waves]
        waves = [text for text in new if re.search(r"sin|cos", text) and not re.search(r"sqrt|exp|/", text)]
        laws = [text for text in new if text not in waves]
        return replace(self, waves=self.waves + waves, laws=self.laws + laws) if new else self

    def domain(self, used: Collection[str]) -> Bounds:
        """Only the bounds that keep the roots and ratios among some terms defined."""
        if not self.laws or set(used).isdisjoint(Functions(self.laws).bind(self.polynomials.space).names):
            return ()
        return tuple((low if low > 0 else -np.inf, np.inf) for low, _ in self.bounds)

    def harmonic(self, most: float) -> "Library | None":
        """Harmonics of the joints' angles times quadratics in the other states: the shape of a mechanism.

        Unlike polynomials, these hold over any range of angles.
        """
        space = self.polynomials.space
        offsets = [scaled(1, i, centre) for i, centre in enumerate(space.centre)]
        others = [f"*({offset})" for i, offset in enumerate(offsets) if i not in self.joints]
        factors = ["".join(pair) for pair in itertools.combinations_with_replacement(["", *others], 2)]
        if not 0 < len(self.joints) <= 3:
            return None
        counts = itertools.product(range(-MAX_HARMONIC, MAX_HARMONIC + 1), repeat=len(self.joints))
        terms: list[str] = []
        for ks in sorted((ks for ks in counts if ks > (0,) * len(ks)), key=lambda ks: sum(map(abs, ks))):
            pairs = zip(ks, self.joints.items(), strict=True)
            phase = " + ".join(scaled(k * w, i, space.centre[i]) for k, (i, w) in pairs if k)
            if len(terms) + 2 * len(factors) <= min(most, MAX_POLYNOMIALS):
                terms += [f"{wave}({phase}){factor}" for wave in ("sin", "cos") for factor in factors]
        quadratics = Hermite(2, total_degree=True).bind(space)
        return replace(self, polynomials=quadratics, waves=terms) if terms else None

    def grown(self, used: Collection[str]) -> "Library | None":
        """With the next two degrees of each used term, if the highest degrees were needed.

        Growing only where the data asks reaches degrees that a full table of products could not.
        """
        terms = self.polynomials.terms
        chosen = [term for term, name in zip(terms, self.polynomials.names, strict=True) if name in used]
        if max(map(sum, chosen), default=0) < max(map(sum, terms)) - 1 or len(chosen) < 2 * len(terms[0]) + 4:
            return None
        steps = np.eye(len(terms[0]), dtype=int)
        neighbours = {tuple((term + k * step).tolist()) for term in chosen for step in steps for k in (1, 2)}
        low = [term for term in terms if sum(term) <= 3]
        wanted = [*low, *chosen, *sorted(neighbours, key=lambda term: (sum(term), term))]
        degrees = list(dict.fromkeys(wanted))[:MAX_POLYNOMIALS]
        polynomials = Products(degrees).bind(self.polynomials.space)
        return replace(self, polynomials=polynomials)


def default_library(auxiliary: AuxiliaryRegression, space: Space, logged: Collection[int]) -> Library:
    """`logged` are the states that may be angles. The others are known to be derivatives."""
    n, most = len(space.names), min(FIRST_POLYNOMIALS, auxiliary.windows.effective_size / WINDOWS_PER_TERM)
    order = largest_order(n, MAX_ORDER, most, least=2 if n < 20 else 1)
    positions, kinks = motion(auxiliary, space, logged)
    shapes = Shapes(auxiliary, space, kinks)
    frequencies, steepnesses, rates, offsets = shapes.search(logged, positions)
    waves, long_shots = (
        [f"{wave}({scaled(w, i, space.centre[i])})" for i, w in sorted(pairs) for wave in ("sin", "cos")]
        for pairs in (frequencies, shapes.turning(positions) - frequencies)
    )
    friction = [f"tanh({scaled(k, i, kinks[i])})" for i, k in sorted(steepnesses)]
    for i, kink in kinks.items():
        friction += [f"sign({scaled(1, i, kink)})", f"({scaled(1, i, kink)})*abs({scaled(1, i, kink)})"]
    # A joint turns in radians or degrees if it can, and otherwise at the frequency that was fitted.
    ranked = sorted(frequencies, key=lambda pair: (pair[1] in shapes.units(pair[0]), -pair[1]))
    joints = {i: w for i, w in ranked if i in positions}

    amounts = shapes.amounts(logged)
    curves = [(i, f"exp({scaled(k, i, space.centre[i])})") for i, k in sorted(rates)]
    curves += [
        (i, f"1/({scaled(1, i, -offset)})")
        for i, offset in sorted({*offsets, *((i, 0) for i in amounts if shapes.positive[i])})
    ]
    laws = [f"sqrt(${i + 1})" for i in amounts] + [curve for _, curve in curves]
    laws += [f"${j + 1}*{curve}".replace("*1/", "/") for i, curve in curves for j in range(n) if j != i]
    x = auxiliary.states.numpy()
    heads = [f"${i + 1} - ${j + 1}" for i, j in itertools.combinations(amounts, 2)]  # as between two tanks
    laws += [f"sign({head})*sqrt(abs({head}))" for head in heads]
    polynomials = Hermite(order, total_degree=True).bind(space)
    bounds = bounds_of(x, space, amounts, shapes.positive)
    return Library(polynomials, waves, friction, joints, laws, kinks, bounds, tuple(long_shots))


def bounds_of(x: np.ndarray, space: Space, amounts: list[int], positive: np.ndarray) -> Bounds:
    """The data and the centre, with a margin that takes no positive state to zero."""
    low, high = np.minimum(x.min(0), space.centre), np.maximum(x.max(0), space.centre)
    margin = MARGIN * (high - low)
    positive = positive | np.isin(np.arange(len(low)), amounts)
    low = np.maximum(low - margin, np.where(positive, np.maximum(low / 4, EMPTY * high), -np.inf))
    return tuple(zip(low.tolist(), (high + margin).tolist(), strict=True))


def scaled(factor: float, state: int, centre: float) -> str:
    offset = f"${state + 1} {'-+'[centre < 0]} {abs(centre)!r}" if centre else f"${state + 1}"
    return offset if factor == 1 else f"{factor!r}*({offset})"


def motion(
    auxiliary: AuxiliaryRegression, space: Space, logged: Collection[int]
) -> tuple[set[int], dict[int, float]]:
    """The states whose rates are states too, and the resting value of each possible velocity."""
    x, pairs = auxiliary.windows.mean(auxiliary.windows.x), rate_pairs(auxiliary.windows)
    n, positions, velocities = x.shape[1], set(pairs), set(pairs.values())
    low, high = np.quantile(x.numpy(), [RARE, 1 - RARE], axis=0)
    reversing = {i: 0.0 for i in range(n) if low[i] < 0 < high[i] and i not in positions}
    return positions, reversing | {i: space.centre[i] for i in range(n) if i in velocities or i not in logged}


def rate_pairs(windows: Windows) -> dict[int, int]:
    """Each state whose rate is a state too, with that state."""
    n, pairs = windows.x.shape[1], dict[int, int]()
    correlations = torch.cat([windows.mean(windows.x), windows.rate(windows.x)], dim=1).T.corrcoef()
    likeness = correlations[:n, n:].abs().nan_to_num().fill_diagonal_(0)
    # Likest first: in a steady swing a position also mirrors its velocity's rate.
    for velocity, position in (divmod(int(k), n) for k in likeness.flatten().argsort(descending=True)):
        if likeness[velocity, position] > SAME_SIGNAL and not {velocity, position} & {
            *pairs,
            *pairs.values(),
        }:
            pairs[position] = velocity
    return pairs
