"""Feedforward of the measured disturbances, which are taken to stay as they are until the input acts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from sympy import Expr

from kgfl_torch.control.extended_plant import extended
from kgfl_torch.control.learned_plant import design_point
from kgfl_torch.control.programs import ModelProgram, Transformed
from kgfl_torch.model.brunovsky import brunovsky
from kgfl_torch.model.input_curve import InputCurve
from kgfl_torch.model.lie import jacobian
from kgfl_torch.model.linearization import Linearization


@dataclass(frozen=True)
class Feedforward:
    """On a chain's last row a disturbance adds to zeta, and the inversion cancels it.

    On an upper row no input can. It adds to the output's next derivative, and the outer loop makes up for it.
    """

    model: Linearization  # with the disturbances, behind their curves
    curve: InputCurve | None
    shifts: np.ndarray  # of those derivatives by each disturbance, at the operating point

    @classmethod
    @torch.no_grad()
    def of(cls, model: Linearization) -> Self | None:
        if not model.disturbance_names:
            return None
        plant = extended(model.straightened())
        m, point = len(model.input_names), model.transform.K.new_tensor(design_point(plant))
        pushes = (jacobian(plant.transform.z, point) @ plant.fields.g(point)[:, m:]).nan_to_num(0.0, 0.0, 0.0)
        shifts = brunovsky(model.relative_degree)[0].T @ pushes.cpu().numpy()
        return cls(model.straightened(), model.curve and model.curve[m:], shifts)

    def effective(self, program: ModelProgram, d: Sequence[Expr]) -> list[Expr]:
        return self.curve.symbolic(d, program) if self.curve else list(d)

    def shift(self, program: ModelProgram, transformed: Transformed) -> Transformed:
        """With z as the outputs' true derivatives under the present disturbances."""
        usual = self.model.transform.input_centre[len(self.model.input_names) :].tolist()
        changes = [value - centre for value, centre in zip(program.d, usual, strict=True)]
        rows = zip(transformed.z, self.shifts.tolist(), strict=True)
        return transformed._replace(z=[program.dot([1, *row], [value, *changes]) for value, row in rows])
