"""Sampled runs of a plant, checked and cut into unbroken pieces."""

import copy
from typing import Any

import numpy as np

from kgfl_torch.data.signals import align, flatten, holds_runs, signal_names
from kgfl_torch.errors import KGFLError


class Trajectories:
    """Runs of states `x` (P, n) or outputs `y` (P, p), and inputs `u` (P, m), laid end to end."""

    def __init__(
        self,
        x: Any = None,
        u: Any = None,
        *,
        y: Any = None,
        t: Any = None,
        dt: float | None = None,
        state_names: Any = None,
        input_names: Any = None,
        output_names: Any = None,
        angles: Any = None,
    ) -> None:
        if u is None or (x is None and y is None) or (t is None) == (dt is None):
            raise KGFLError("Give u, x or y, and one of t and dt.")
        leader, first = ("x", x) if x is not None else ("y", y)
        runs = holds_runs(first, u)
        signals = {leader: flatten(leader, first, None, runs)}
        lengths = signals[leader].lengths
        for label, value in {"y": y, "u": u, "t": t}.items():
            if value is not None and label != leader:
                signals[label] = flatten(label, value, lengths, runs)
        if t is not None and len(signals["t"].lengths) == 1 and len(lengths) > 1:
            signals["t"] = flatten("t", [t] * len(lengths), lengths, runs)
        flat = {k: np.ascontiguousarray(align(k, s, leader, lengths), float) for k, s in signals.items()}
        self.x, self.y, self.u = flat.get("x"), flat.get("y"), flat["u"]
        self.t = flat["t"][:, 0] if "t" in flat else None
        self.dt = float(dt if dt is not None else np.median(np.diff(flat["t"][:, 0])))
        self.stops = np.cumsum(lengths)
        self.starts = self.stops - lengths
        self.state_names = signal_names("state_names", state_names, signals.get("x"), "x")
        self.input_names = signal_names("input_names", input_names, signals["u"], "u")
        self.output_names = signal_names("output_names", output_names, signals.get("y"), "y")
        self.periods = dict(angles) if isinstance(angles, dict) else dict.fromkeys(angles or (), 2 * np.pi)
        self.notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.u)

    def split(self, share: float = 0.2) -> tuple["Trajectories", "Trajectories"]:
        """Two parts: one to fit, and `share` of the rows held out."""
        if len(self.starts) >= 5:
            k = max(1, round(share * len(self.starts)))
            return self._take(self.starts[:-k], self.stops[:-k]), self._take(self.starts[-k:], self.stops[-k:])
        cuts = self.stops - (share * (self.stops - self.starts)).astype(int)
        return self._take(self.starts, cuts), self._take(cuts, self.stops)

    def _take(self, starts: np.ndarray, stops: np.ndarray) -> "Trajectories":
        part = copy.copy(self)
        rows = np.concatenate([np.arange(a, b) for a, b in zip(starts, stops, strict=True)])
        for label in "xyut":
            if getattr(self, label) is not None:
                setattr(part, label, getattr(self, label)[rows])
        part.stops = np.cumsum(stops - starts)
        part.starts = part.stops - (stops - starts)
        return part
