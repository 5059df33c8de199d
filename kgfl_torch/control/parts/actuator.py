"""Undoes an input's curve, so that the law's other parts see an input that acts linearly."""

from dataclasses import dataclass

import numpy as np
from sympy import Expr

from kgfl_torch.control.parts.limits import Limits
from kgfl_torch.model.input_curve import InputCurve
from kgfl_torch.model.program import Program


@dataclass(frozen=True)
class Actuator:
    curve: InputCurve | None
    limits: Limits  # as the user gave them

    @property
    def effective_limits(self) -> np.ndarray:
        """(2, m), behind the curve."""
        limits = np.array([self.limits.low, self.limits.high])
        return self.curve(self.curve.nodes.new_tensor(limits)).cpu().numpy() if self.curve else limits

    def command(self, program: Program, effective: list[Expr]) -> list[Expr]:
        if self.curve is None:
            return effective
        u = self.curve.inverse().symbolic(effective, program)
        return self.limits.clip(program, u)  # against rounding
