"""Online control from the output alone, after Fraile, Marchi and Tabuada (2020)."""

from collections import deque

import torch
from torch import Tensor

WINDOW = 5


class FraileMarchiTabuada:
    """Adapt y'' = a + b u while controlling y = x1, and apply u = (v - a) / b. It uses no offline data.

    A parabola through the last five samples gives y, y' and y''. a and b follow the normalised gradient of
    the prediction error at `rate` per sample, with b kept within `gain_bounds`. v gives the loop its
    natural `frequency` and `damping`. The input is zero until five samples have come.
    """

    def __init__(
        self,
        dt: float,
        rate: float = 0.3,
        frequency: float = 1.2,
        damping: float = 0.7,
        gain_bounds: tuple[float, float] = (0.2, 2.0),
    ) -> None:
        self.rate, self.frequency, self.damping, self.gain_bounds = rate, frequency, damping, gain_bounds
        self.a: Tensor | float = 0.0
        self.b: Tensor | float = sum(gain_bounds) / 2
        self.outputs: deque[Tensor] = deque(maxlen=WINDOW)
        self.inputs: deque[Tensor] = deque(maxlen=WINDOW - 1)
        t = dt * torch.arange(1 - WINDOW, 1, dtype=torch.float64)
        self.parabola = torch.linalg.pinv(torch.stack([t**0, t, t**2 / 2], -1))
        # The parabola's y'' sees a weighted mean of the four held inputs, and not just the last.
        responses = dt * (t[:, None] - t[:-1] - dt / 2).clamp_min(0)
        self.input_weights = self.parabola[2] @ responses

    def __call__(self, x: Tensor) -> Tensor:
        self.outputs.append(x[:, 0])
        u = torch.zeros_like(x[:, 0])
        if len(self.outputs) == WINDOW:
            y, slope, curvature = self.parabola.to(x) @ torch.stack(list(self.outputs))
            applied = self.input_weights.to(x) @ torch.stack(list(self.inputs))
            step = self.rate * (curvature - self.a - self.b * applied) / (1 + applied**2)
            self.a, self.b = self.a + step, (self.b + step * applied).clamp(*self.gain_bounds)
            v = -self.frequency * (self.frequency * y + 2 * self.damping * slope)
            u = (v - self.a) / self.b
        self.inputs.append(u)
        return u[:, None]
