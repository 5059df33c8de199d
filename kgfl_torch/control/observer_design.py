"""The observer's gain: a steady Kalman filter, with as much fictitious process noise as the sensors allow."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.linalg import block_diag, expm, solve_discrete_are

from kgfl_torch.control.learned_plant import LinearPlant, data_box, design_point, plant_rate, states_in_data
from kgfl_torch.control.parts.estimator import Filter, Observer
from kgfl_torch.control.parts.limits import Limits
from kgfl_torch.control.sampled_loop import QUIET, SampledLoop
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.linearization import Linearization

OBSERVER_LEAD = 10  # how much faster than the loop, and than the plant, the default observer is
SLOWEST = 2  # times the loop's speed. A slower observer would set the pace of the loop.
LOAD_LEAD = 3  # times the loop's speed, for the estimate of a load: between the loop and the observer
SLOWING = 1.25  # from one bandwidth that is tried to the next
HIDDEN_NOISE = (10, 3, 1, 0.1, 0.01)  # on the hidden states, in spreads of their rates: boldest first
CORNERS = 0.05  # the share of the sampled states that may lie where the plant never goes
UNDAMPED = 0.01  # of the loop's speed: a mode that grows or decays more slowly does neither
KINEMATIC = 0.1  # a rate that is the next state to within this share of its spread is that state


class Tuned(NamedTuple):
    loop: SampledLoop  # with the observer's gain
    bandwidths: np.ndarray  # of each sensor's part in it
    unstable: float  # the share of the data at which the estimate's error would grow


@dataclass(frozen=True)
class ObserverDesign:
    """What the design needs of a model, whatever the loop."""

    model: Linearization
    plant: LinearPlant  # at the design point
    dt: float
    chains: list[range]  # each measured state with its derivatives
    rates: np.ndarray  # the spread of each state's rate, or 0 where that rate is just the next state
    loads: list[int]  # the rows of x' on which a load is estimated
    flows: np.ndarray  # exp(A dt), with those loads, at states all over the data

    @classmethod
    @torch.no_grad()
    def of(cls, model: Linearization, dt: float, loads: list[int]) -> Self:
        x, like = states_in_data(model), model.transform.K
        ends = [plant_rate(model, like.new_tensor(x), u.expand(len(x), -1)) for u in model.input_range]
        rates = torch.cat(ends).nan_to_num(0.0, 0.0, 0.0).cpu().numpy()
        spreads, gaps = rates.std(0), (rates[:, :-1] - np.tile(x[:, 1:], (2, 1))).std(0)
        integrates = [*(gaps < KINEMATIC * spreads[:-1]), False]
        for k in model.measured:
            integrates[k - 1] = False
        chains = [range(k, integrates.index(False, k) + 1) for k in model.measured]
        # A state that the model holds still may drift all the same, however slowly.
        spreads = np.maximum(spreads, UNDAMPED * x.std(0) * (spreads / x.std(0)).max())
        flows = expm(dt * LinearPlant.at(model, x).with_loads(loads).A)
        plant = LinearPlant.at(model, design_point(model))
        return cls(model, plant, dt, chains, np.where(integrates, 0, spreads), loads, flows)

    def tune(self, loop: SampledLoop, bandwidth: float | None) -> Tuned:
        """The boldest correction of the hidden states that is quiet, and converges all over the data.

        A constant gain can correct them the wrong way where the plant's Jacobian differs from the design's.
        With little noise on them they follow the model instead, driven by the measured states.
        """
        hidden = sum(map(len, self.chains)) < len(self.rates)
        designs = [self._quietened(loop, bandwidth, share) for share in HIDDEN_NOISE[: None if hidden else 1]]
        fewest = min(design.unstable for design in designs)
        stable = [design for design in designs if design.unstable <= fewest + CORNERS]
        return min(stable, key=lambda design: max(QUIET, design.loop.shaking()))

    def observer(self, loop: SampledLoop) -> Observer:
        model, places, point = self.model, self.model.measured, design_point(self.model)
        space, (n, m) = model.transform.features.space, self.plant.B.shape
        # The equilibrium that goes with given measured states: A dx + B du = 0, by least squares.
        sizes = np.r_[space.scale, np.ptp(model.input_range.cpu().numpy(), axis=0)]
        free = np.delete(np.arange(n + m), places)
        slopes = np.hstack([self.plant.A, self.plant.B]) * sizes / sizes[:n, None]
        moves = np.zeros((n + m, len(places)))
        moves[free] = -np.linalg.pinv(slopes[:, free], rtol=1e-6) @ slopes[:, places]
        moves = (moves * sizes[:, None] / sizes[list(places)])[:n]
        rest, bounds = np.c_[point - moves @ point[list(places)], moves], data_box(model)
        derivatives = [k for chain in self.chains for k in chain[1:]]
        rest[derivatives], bounds[:, derivatives] = 0, [[-np.inf], [np.inf]]
        names, periods = tuple(model.state_names[k] for k in places), [space.periods[k] for k in places]
        gain = np.asarray(loop.observer)[: n + len(self.loads), : len(places)]
        kind = Observer if model.signals.output_only else Filter
        return kind(names, places, gain, periods, rest, Limits(*bounds.tolist()))

    def _quietened(self, loop: SampledLoop, bandwidth: float | None, share: float) -> Tuned:
        """From the fastest observer that is of use, slow the loudest sensor until the inputs are quiet."""
        slowest = SLOWEST * loop.speed
        # Beyond one radian a sample the estimate is hardly faster, and far noisier.
        fastest = min(OBSERVER_LEAD * max(loop.speed, float(self.plant.speed)), max(1 / self.dt, slowest))
        first = design = self._kalman(loop, np.full(len(self.chains), bandwidth or fastest), share)
        while bandwidth is None:
            bandwidths, noise = design.bandwidths.copy(), design.loop.input_noise()[: len(self.chains)]
            loudness = noise[:, noise.sum(0) > QUIET**2].max(1, initial=0.0)
            loudness[bandwidths < SLOWING * slowest] = 0
            if loudness.max() <= QUIET**2 / len(loudness):  # none that can be slowed is over its share
                break
            bandwidths[loudness.argmax()] /= SLOWING
            slower = self._kalman(loop, bandwidths, share)
            if slower.unstable > first.unstable + CORNERS:
                break
            design = slower
        return design

    def _kalman(self, loop: SampledLoop, bandwidths: np.ndarray, share: float) -> Tuned:
        """Each rate is in doubt by its spread s, and the sensor on r integrators by s / bandwidth^r.

        That puts the chain's poles on a circle whose radius is the bandwidth.
        """
        process, sensor = share * self.rates, np.empty(len(bandwidths))
        for i, chain in enumerate(self.chains):
            process[chain] = self.rates[chain]
            sensor[i] = self.rates[chain[-1]] / bandwidths[i] ** len(chain)
        scale = np.array(self.model.transform.features.space.scale)
        for chain, size, bandwidth in zip(self.chains, sensor, bandwidths, strict=True):
            scale[chain] = size * bandwidth ** np.arange(len(chain))  # for a well-conditioned equation
        # A load that wanders by s a second adds a pole at s / (the doubt of the rate on which it acts).
        speeds = np.minimum(LOAD_LEAD * loop.speed, bandwidths[: len(self.loads)] / SLOWEST)
        process, scale = np.r_[process, speeds * self.rates[self.loads]], np.r_[scale, self.rates[self.loads]]
        flow, held = self.plant.with_loads(self.loads).flow(self.dt)
        # The leak lets an undamped mode that no sensor sees go uncorrected.
        flow = flow * scale / scale[:, None] * np.exp(-UNDAMPED * loop.speed * self.dt)
        entry, eye = held * process / scale[:, None], np.eye(len(sensor))
        C = np.eye(len(flow))[list(self.model.measured)]
        try:
            covariance = solve_discrete_are(flow.T, C.T, entry @ entry.T, eye)
        except (np.linalg.LinAlgError, ValueError):
            raise KGFLError(
                "No observer exists: the model has an unstable mode that no sensor sees at the operating "
                "point. Log a further signal, or choose another operating_point."
            ) from None
        gain = np.linalg.solve(C @ covariance @ C.T + eye, C @ covariance).T * scale[:, None] / sensor
        errors = np.nan_to_num(self.flows - gain @ C @ self.flows)
        grows = abs(np.linalg.eigvals(errors)).max(-1) > np.exp(UNDAMPED * loop.speed * self.dt)
        known = np.eye(len(loop.sensors) - len(C))  # the integrators of a dynamic extension
        return Tuned(replace(loop, observer=block_diag(gain, known)), bandwidths, float(grows.mean()))
