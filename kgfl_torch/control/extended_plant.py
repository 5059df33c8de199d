"""A plant behind its dynamic extension, as a model for which a controller can be designed like any other."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from kgfl_torch.control.learned_plant import data_box, design_point, states_in_data
from kgfl_torch.control.references import heads_of
from kgfl_torch.dictionaries.base import Space
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.dictionaries.sum import Sum
from kgfl_torch.model.extension import Extension, Gains
from kgfl_torch.model.features import Features
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.program import Program
from kgfl_torch.model.region import Region
from kgfl_torch.model.transform import Fields

Formulas = tuple[list[Expr], list[Expr], Gains]


class Derived(Fields):
    """z, zeta and eta, or else x, f and g, from formulas in place of coefficients.

    `write` gives zeta at the inputs' centres, as G does.
    """

    def __init__(
        self,
        write: Callable[[Sequence[Expr], Program], Formulas],
        features: Features,
        degrees: Sequence[int],
        input_centre: Tensor,
    ) -> None:
        super().__init__(features, input_centre)
        self.write, self.degrees = write, tuple(degrees)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_function"}

    def symbolic(self, x: Sequence[Expr], program: Program) -> Formulas:
        (z, usual, gains), centre = self.write(x, program), self.input_centre.tolist()
        eta = [row[: len(centre)] for row in gains]
        return z, [program.let(a - program.dot(centre, row)) for a, row in zip(usual, eta, strict=True)], eta

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        size, chains = sum(self.degrees), len(self.degrees)
        z, zeta, eta = self._function(x).tensor_split([size, size + chains], -1)
        return z, zeta, eta.unflatten(-1, (chains, -1))

    def z(self, x: Tensor) -> Tensor:
        return self(x)[0]

    def input_map(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self(x)[1:]

    @cached_property
    def _function(self) -> Callable[[Tensor], Tensor]:
        program = Program()
        x = program.inputs(len(self.features.space.names))
        z, zeta, eta = self.symbolic(x, program)
        return program.on_tensors(x, [*z, *zeta, *(gain for row in eta for gain in row)])


def extended(model: Linearization) -> Linearization:
    """With the integrators as further states, and w as the input. `model` must have no curves."""
    if (extension := model.extension) is None:
        return model
    old, like, m = model.transform.features.space, model.transform.K, len(model.input_names)
    zeros, ones = ((value,) * sum(extension.integrators) for value in (0.0, 1.0))
    names = old.names + tuple(
        f"s{j + 1}" + "'" * k for j, own in enumerate(extension.places) for k in range(len(own))
    )
    space = Space(names, old.centre + zeros, old.scale + ones, old.periods + zeros)
    features = Features(Sum([Hermite(1, total_degree=True)]).bind(space))
    centre = torch.cat([torch.zeros_like(like[0, :1]).expand(m), model.fields.input_centre[m:]])
    transform = Derived(partial(_chains, model, extension), features, extension.degrees, centre).to(like)
    fields = Derived(partial(_fields, model, extension), features, [1] * len(names), centre).to(like)

    # Every new state and input ranges as its s does in the data.
    sizes = np.diff(model.input_range[:, :m].cpu().numpy(), axis=0)[0] / 2
    reach = np.outer([-1, 1], np.linalg.norm(np.linalg.inv(extension.mixing) * sizes, axis=1))
    region = Region(len(names))
    region.include(torch.from_numpy(np.c_[data_box(model), reach.repeat(extension.integrators, 1)]))
    plant = Linearization(
        transform,
        fields,
        region.to(like),
        replace(model.signals, input_names=tuple(f"w{j + 1}" for j in range(m))),
        torch.cat([like.new_tensor(reach), model.input_range[:, m:]], 1),
        model.typical_eta,
        model.diagnosis,
        (*design_point(model).tolist(), *zeros),
        approximate=True,
    )
    plant.typical_eta = transform.input_map(like.new_tensor(states_in_data(plant)))[1].square().mean(0).sqrt()
    return plant


def _chains(model: Linearization, extension: Extension, state: Sequence[Expr], program: Program) -> Formulas:
    z = model.transform.symbolic(state[: len(model.state_names)], program)[0]
    return extension.chains(model.fields, [z[k] for k in heads_of(model)], state, program)


def _fields(model: Linearization, extension: Extension, state: Sequence[Expr], program: Program) -> Formulas:
    return list(state), *extension.fields(model.fields, state, program)
