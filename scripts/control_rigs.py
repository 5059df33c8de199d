"""A plant of each kind for bench_control.py, with its sensors, its limits and the path to follow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy

TIME = sympy.Symbol("t")
ORDER = 4  # of a path's highest derivative

Law = Callable[[int, np.ndarray, float], np.ndarray]  # (sample, state with the sensors' noise, d) -> u


class Run(NamedTuple):
    x: np.ndarray
    seen: np.ndarray  # x with noise on the logged states
    u: np.ndarray
    d: np.ndarray


@dataclass(frozen=True)
class Rig:
    kind: str
    rates: dict[str, str]  # in the states, the inputs and a measured disturbance d
    rest: Sequence[float]  # the state and then the input
    limits: dict[str, tuple[float, float]]
    sensors: dict[str, float]  # the logged states, with their noise
    swings: dict[str, float]  # the outputs, and how far the path takes each from rest
    dt: float
    lap: int  # samples
    bandwidth: float  # the middle of those that are tried
    hold: int  # samples for which each random step of the log lasts
    excitation: float  # the steps' share of the inputs' range
    piloted: bool = True  # whether the log is taken under feedback
    delay: int = 0
    gusts: float = 0.0  # the standard deviation of d

    # What only the true-model law is told.
    degrees: Sequence[int] = (1,)
    integrators: dict[str, int] = field(default_factory=dict)  # before an input
    flat: tuple[str, str] | None = None  # a substitute h of the state, and the output as a formula of h(t)

    @cached_property
    def symbols(self) -> dict[str, sympy.Symbol]:
        return {name: sympy.Symbol(name) for name in [*self.rates, *self.limits, "d"]}

    @cached_property
    def formulas(self) -> list[sympy.Expr]:
        return [sympy.sympify(text, self.symbols) for text in self.rates.values()]

    @cached_property
    def rate(self) -> Callable[..., list[float]]:
        """Of the states, the inputs and d, each as one argument."""
        return sympy.lambdify(list(self.symbols.values()), self.formulas, "math", cse=True)

    @cached_property
    def bounds(self) -> np.ndarray:
        return np.transpose(list(self.limits.values())).astype(float)

    def places(self, names: Sequence[str] | dict[str, float]) -> list[int]:
        return [list(self.rates).index(name) for name in names]

    def path(self, samples: int, shape: str = "sin(t)**3", flat: bool = False) -> np.ndarray:
        """(samples, outputs, derivatives) of the outputs, or else of h. The k-th is k times as fast."""
        speed, times, rows = 2 * np.pi / (self.lap * self.dt), self.dt * np.arange(samples), []
        for k, (place, swing) in enumerate(zip(self.places(self.swings), self.swings.values(), strict=True)):
            motion = self.rest[place] + swing * sympy.sympify(shape).subs(TIME, (k + 1) * speed * TIME)
            if self.flat and not flat:
                motion = sympy.sympify(self.flat[1], {"h": motion})
            rows.append(
                [sympy.lambdify(TIME, motion.diff(TIME, j), cse=True)(times) for j in range(ORDER + 1)]
            )
        return np.transpose(rows, (2, 0, 1))

    def advance(self, x: np.ndarray, u: np.ndarray, d: float) -> np.ndarray:
        """One sample on, by Runge and Kutta."""
        held, slopes = [*u.tolist(), d], [np.zeros(len(x))]
        for share in (0.0, 0.5, 0.5, 1.0):
            slopes.append(np.array(self.rate(*(x + share * self.dt * slopes[-1]).tolist(), *held)))
        return x + self.dt / 6 * np.dot([0, 1, 2, 2, 1], slopes)

    def simulate(self, law: Law, samples: int, seed: int) -> Run:
        rng, n = np.random.default_rng(seed), len(self.rates)
        noise = rng.normal(size=(samples, n)) * [self.sensors.get(name, 0.0) for name in self.rates]
        phases = np.outer(np.arange(samples) / self.lap, rng.uniform(3, 60, 20)) + rng.uniform(0, 7, 20)
        d = self.gusts * np.sin(phases).sum(1) / 10**0.5
        x, u = [np.array(self.rest[:n], float)], [np.array(self.rest[n:], float)] * self.delay
        for k in range(samples):
            u.append(np.clip(law(k, x[k] + noise[k], float(d[k])), *self.bounds))
            x.append(self.advance(x[k], u[k], float(d[k])))
        return Run(np.array(x[:-1]), x[:-1] + noise, np.array(u[self.delay :]), d)


ROPE = "sqrt((x - s)**2 + z**2)"
RIGS = {
    "Magnetic levitation": Rig(
        "plain",
        {"gap": "v", "v": "9.81*(1 - (0.012*i/gap)**2)", "i": "(volts - 8*i)/0.08"},
        rest=[0.012, 0, 1, 8], limits={"volts": (0, 20)}, sensors={"gap": 5e-6, "v": 5e-4, "i": 2e-3},
        swings={"gap": 0.004}, dt=0.001, lap=600, bandwidth=70, hold=8, excitation=0.3, degrees=[3],
    ),
    "Loudspeaker": Rig(
        "outputs alone",
        {"x": "v", "v": "-1e4*x*(1 + 0.15*x**2) - 60*v + 2e4*(1 - 0.02*x**2)*i"},
        rest=[0, 0, 0], limits={"i": (-3, 3)}, sensors={"x": 0.002},
        swings={"x": 2}, dt=5e-4, lap=400, bandwidth=200, hold=25, excitation=0.55, piloted=False,
        degrees=[2],
    ),
    "Furnace with a wall": Rig(
        "hidden state",
        {
            "T": "0.01*power - 0.02*(T - wall) - 4e-12*(T**4 - 300**4)",
            "wall": "0.008*(T - wall) - 0.002*(wall - 300)",
        },
        rest=[700, 620, 252.8], limits={"power": (0, 600)}, sensors={"T": 0.1},
        swings={"T": 70}, dt=1.0, lap=600, bandwidth=0.08, hold=50, excitation=0.85, piloted=False,
    ),
    "Spherical tank, long pipe": Rig(
        "delay",
        {"level": "(flow - 0.02*sqrt(level))/(pi*level*(2 - level))"},
        rest=[1, 0.02], limits={"flow": (0, 0.045)}, sensors={"level": 0.002},
        swings={"level": 0.55}, dt=4.0, lap=500, bandwidth=0.02, hold=10, excitation=0.3, delay=15,
    ),
    "Equal-percentage valve": Rig(
        "nonlinear input",
        {"p": "6*30**(lift - 1) - 0.9*sqrt(p)"},
        rest=[4, 0.646], limits={"lift": (0, 1)}, sensors={"p": 0.005},
        swings={"p": 2.5}, dt=0.05, lap=600, bandwidth=1.5, hold=30, excitation=0.7, piloted=False,
    ),
    "Elevator and nozzle": Rig(
        "spare inputs",
        {"a": "q - 1.2*sin(a)", "q": "-6*a + 14*a**3 - 1.5*q + 12*cos(a)*elevator + 5*nozzle"},
        rest=[0, 0, 0, 0], limits={"elevator": (-0.3, 0.3), "nozzle": (-0.3, 0.3)},
        sensors={"a": 5e-4, "q": 2e-3},
        swings={"a": 0.45}, dt=0.01, lap=500, bandwidth=8, hold=15, excitation=0.4, degrees=[2],
    ),
    "Wind turbine": Rig(
        "disturbance",
        {"w": "(w*(3 - w)*(1 + d) - torque)/5"},
        rest=[2, 2], limits={"torque": (0, 5)}, sensors={"w": 0.001},
        swings={"w": 0.6}, dt=0.05, lap=800, bandwidth=1.5, hold=20, excitation=0.3, gusts=0.15,
    ),
    "Reaction wheel's speed": Rig(
        "unstable zero dynamics",
        {"tilt": "w", "w": "40*sin(tilt) - 100*torque", "wheel": "2000*torque"},
        rest=[0, 0, 0, 0], limits={"torque": (-0.6, 0.6)}, sensors={"tilt": 5e-4, "w": 5e-3, "wheel": 0.2},
        swings={"wheel": 20}, dt=0.01, lap=1000, bandwidth=6, hold=8, excitation=0.25, degrees=[3],
        flat=("w + wheel/20", "20*(h - diff(asin(diff(h, t)/40), t))"),
    ),
    "Boat with rudder drag": Rig(
        "ill-defined relative degree",
        {
            "offset": "speed*sin(heading)",
            "heading": "r",
            "r": "-0.8*r + 0.4*speed*rudder",
            "speed": "0.3*(3 - speed) - 2.5*r*rudder",
        },
        rest=[0, 0, 0, 3, 0], limits={"rudder": (-0.6, 0.6)},
        sensors={"offset": 0.01, "heading": 1e-3, "r": 1e-3, "speed": 5e-3},
        swings={"offset": 9}, dt=0.05, lap=800, bandwidth=1.2, hold=20, excitation=0.4, degrees=[3],
    ),
    "Crane with a winch": Rig(
        "dynamic extension",
        {
            "x": "vx", "z": "vz", "s": "vs",
            "vx": f"-pull*(x - s)/{ROPE}",
            "vz": f"9.81 - pull*z/{ROPE}",
            "vs": f"push - 0.5*vs + 0.3*pull*(x - s)/{ROPE}",
        },
        rest=[0, 2, 0, 0, 0, 0, 9.81, 0], limits={"pull": (3, 17), "push": (-15, 15)},
        sensors={"x": 1e-3, "z": 1e-3, "s": 1e-3, "vx": 3e-3, "vz": 3e-3, "vs": 3e-3},
        swings={"x": 2, "z": 0.3}, dt=0.01, lap=800, bandwidth=4, hold=12, excitation=0.3, degrees=[4, 4],
        integrators={"pull": 2},
    ),
}  # fmt: skip
