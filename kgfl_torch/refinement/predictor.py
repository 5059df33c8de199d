"""A model of the plant and of its noise, as one vector of parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from kgfl_torch.dictionaries.base import Space
from kgfl_torch.identification.candidates import Candidates
from kgfl_torch.identification.library import Library
from kgfl_torch.model.features import Features
from kgfl_torch.refinement.input_curves import InputCurves
from kgfl_torch.refinement.tape import Tape, tape_of

DELAY_COMPLEXITY = 1.5  # a delay is one parameter, but the best of many that were tried


class Parts(NamedTuple):
    """Views of a vector that has an entry for each parameter."""

    rates: np.ndarray  # (n, 1 + m, terms): in standardised states and inputs, f and then each column of g
    curves: np.ndarray  # (m, shapes), of the inputs
    delay: np.ndarray  # (1,), in samples


class Load(NamedTuple):
    """An unmeasured disturbance on one of the rates: white noise through a lag, or through a resonance."""

    rate: int
    decay: float  # per second
    frequency: float = 0.0  # radians a second

    @property
    def states(self) -> int:
        return 2 if self.frequency else 1

    @property
    def matrix(self) -> np.ndarray:
        """Of its own states. The first of them, times the decay, is the disturbance."""
        swing = np.array([[-self.decay, self.frequency], [-self.frequency, -self.decay]])
        return swing[: self.states, : self.states]

    def passed(self, bandwidth: float) -> float:
        """The mean share of the noise's spectral density that gets through, up to a bandwidth."""
        angles = np.arctan((bandwidth + np.array([-1, 1]) * self.frequency) / self.decay)
        return float(angles.mean() * self.decay / bandwidth)


class Layout(NamedTuple):
    """For each output, its relative degree and the length of its chain. Both are empty if x was logged."""

    degrees: tuple[int, ...] = ()
    lengths: tuple[int, ...] = ()

    @property
    def hidden(self) -> int:
        return sum(self.lengths) - sum(self.degrees)

    def with_chain(self, output: int, degree: int, length: int) -> "Layout":
        degrees, lengths = map(list, self)
        degrees[output], lengths[output] = degree, length
        return Layout(tuple(degrees), tuple(lengths))

    @property
    def chains(self) -> list[list[int]]:
        """The places of each chain's states."""
        shown, hidden = count(), count(sum(self.degrees))
        return [[next(shown if k < r else hidden) for k in range(n)] for r, n in zip(*self, strict=True)]


@dataclass(frozen=True, eq=False)
class ModelSet:
    """The states, and every term that their rates may have.

    From outputs alone they are in the observability form. Each output has a chain h, L_f h, L_f^2 h, ..., in
    which the input acts from the relative degree on. Up to there the states are y and its derivatives, and
    come first. The rest are hidden, and come last. Beside the next state, their rates may have nonlinear
    terms of the first ones, such as a friction that acts where the sensor is.
    """

    features: Features
    library: Library | None  # that the features come from, unless the user gave them all
    candidates: Candidates
    curves: InputCurves
    layout: Layout
    speeds: dict[int, int]  # logged states whose rates are simply other states

    @property
    def space(self) -> Space:
        return self.features.space

    @property
    def order(self) -> int:
        return len(self.space.names)

    @cached_property
    def measured(self) -> np.ndarray:
        return np.array([chain[0] for chain in self.layout.chains] or range(self.order))

    @cached_property
    def forced(self) -> np.ndarray:
        """The states whose rates have something to learn. In the others the rate is the next state."""
        ends = [chain[r - 1 :] for chain, r in zip(self.layout.chains, self.layout.degrees, strict=True)]
        return np.sort(np.concatenate(ends)) if ends else np.arange(self.order)

    @cached_property
    def tape(self) -> Tape:
        return tape_of(self.features)

    @cached_property
    def allowed(self) -> np.ndarray:
        """The terms of the rates that a search may add."""
        phi, theta, gamma = (terms.fixed for terms in self.candidates)
        allowed = self.zeros(bool)
        rates = self.parts(allowed).rates
        if self.layout.hidden:
            rates[self.forced, 0] = theta & self._bends_in_shown_states
        if self.layout.degrees:
            rates[[chain[-1] for chain in self.layout.chains], 0], rates[self.forced, 1:] = theta, gamma
        else:
            rates[:, 0], rates[:, 1:] = theta | phi, gamma | phi
        for position, speed in self.speeds.items():
            rates[position] = False
            rates[position, 0, [0, 1 + speed]] = True
        return allowed

    @property
    def _bends_in_shown_states(self) -> np.ndarray:
        """The nonlinear terms that no hidden state enters."""
        states, terms = np.ones((2, self.order)), np.arange(len(self.features.names))
        states[1, -self.layout.hidden :] = -0.5
        return np.equal(*self.tape.values(states, terms)) & (terms > self.order)

    @cached_property
    def complexity(self) -> np.ndarray:
        """On the scale of a polynomial's degree in the states and inputs together."""
        complexity = self.zeros()
        rates, curves, delay = self.parts(complexity)
        rates[:] = self.features.dictionary.complexity()
        rates[:, 1:] += 1
        curves[:], delay[:] = self.curves.complexity, DELAY_COMPLEXITY
        return np.maximum(complexity, 1)

    def zeros(self, kind: type = float) -> np.ndarray:
        inputs, shapes = len(self.curves.centre), len(self.curves.complexity)
        return np.zeros(self.order * (1 + inputs) * len(self.features.names) + inputs * shapes + 1, kind)

    def parts(self, vector: np.ndarray) -> Parts:
        inputs, shapes = len(self.curves.centre), len(self.curves.complexity)
        rates, curves = vector[: -inputs * shapes - 1], vector[-inputs * shapes - 1 : -1]
        return Parts(rates.reshape(self.order, 1 + inputs, -1), curves.reshape(inputs, -1), vector[-1:])


@dataclass(frozen=True, eq=False)
class Predictor:
    """x' = f(x) + g(x) u + process noise, of which some states are read with sensor noise."""

    model_set: ModelSet
    values: np.ndarray
    support: np.ndarray  # the parameters that are estimated. The others are zero, or hold by definition.
    hold: str
    sensor: np.ndarray  # variances
    process: np.ndarray  # intensities, on each rate and then in each load
    horizon: float = 0  # samples for which the model runs free. With 0, each reading corrects it.
    stride: int = 1  # samples from one reading that corrects it to the next
    loads: tuple[Load, ...] = ()
    white_innovations: bool = False  # as its loads left them one step ahead, so that they average out

    @property
    def parts(self) -> Parts:
        return self.model_set.parts(self.values)

    @property
    def delay(self) -> float:
        return float(self.values[-1])

    @property
    def simulates(self) -> bool:
        return self.horizon > 0

    @property
    def sources(self) -> np.ndarray:
        """The entry of `process` that drives each of the filter's states."""
        counts = [1] * self.model_set.order + [load.states for load in self.loads]
        return np.arange(len(counts)).repeat(counts)

    def load_effects(self) -> np.ndarray:
        """Of the loads' states on every rate, their own included."""
        n = self.model_set.order
        effects = block_diag(np.zeros((n, 0)), *(load.matrix for load in self.loads))
        for k, load in enumerate(self.loads):
            effects[load.rate, self.sources.searchsorted(n + k) - n] = load.decay
        return effects

    def rate_noise(self, bandwidth: float) -> np.ndarray:
        """The mean spectral density of all the noise on each rate, up to a bandwidth."""
        density, intensities = np.split(self.process.copy(), [self.model_set.order])
        for load, intensity in zip(self.loads, intensities, strict=True):
            density[load.rate] += intensity * load.passed(bandwidth)
        return density

    def moved_to(self, other: ModelSet) -> "Predictor":
        """The same model in a set with other candidates."""
        own = self.model_set
        places = {name: k for k, name in enumerate(other.features.names)}
        old = [k for k, name in enumerate(own.features.names) if name in places]
        new = [places[own.features.names[k]] for k in old]
        values, support = other.zeros(), other.zeros(bool)
        for given, carried in (self.values, values), (self.support, support):
            source, target = own.parts(given), other.parts(carried)
            target.rates[..., new] = source.rates[..., old]
            target.curves[:], target.delay[:] = source.curves, source.delay
        return replace(self, model_set=other, values=values, support=support)
