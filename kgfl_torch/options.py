"""What a user may settle, checked once. Whatever is None is chosen from the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np
from torch import nn

from kgfl_torch.dictionaries.custom import as_dictionary
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.dictionaries.mlp import MLP
from kgfl_torch.dictionaries.sum import leaves
from kgfl_torch.errors import KGFLError, check_choice

FORMS = ("rows", "lie")
MOST_DERIVATIVES = 8  # that a user may ask of one output. Higher differences are rounding.
HOLDS = ("held", "smooth")
SCHEMES = ("trapezoid", "forward")


def is_learnable(module: nn.Module | None) -> bool:
    """An MLP has no weights until it knows the states."""
    parts = [] if module is None else list(module.modules())
    return any(isinstance(part, MLP) or any(p.requires_grad for p in part.parameters()) for part in parts)


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `fit`, which documents them."""

    dictionary: nn.Module | None = None
    phi: nn.Module | None = None
    theta: nn.Module | None = None
    gamma: nn.Module | None = None
    with_default: bool = False
    relative_degree: int | Sequence[int] | None = None
    operating_point: Any = None
    form: str = "rows"
    sparse: bool = True
    window: int | None = None
    hold: str | None = None
    delay: float | None = None
    scheme: str = "trapezoid"
    seed: int = 0

    @classmethod
    def checked(cls, given: dict[str, Any]) -> "Options":
        for name in given:
            check_choice("option", name, [field.name for field in fields(cls)])
        return cls(**given)

    def __post_init__(self) -> None:
        for module in self._dictionaries.values():
            if module is not None:
                as_dictionary(module)
        check_choice("form", self.form, FORMS)
        check_choice("scheme", self.scheme, SCHEMES)
        if self.hold is not None:
            check_choice("hold", self.hold, HOLDS)
        for name in ("sparse", "with_default"):
            if not isinstance(value := getattr(self, name), bool):
                raise KGFLError(f"{name} must be True or False, not {value!r}.")
        if self.with_default and not self.learns:
            raise KGFLError(
                "with_default needs a learnable dictionary, such as MLP(). Give one, or leave it out."
            )
        if self.window is not None and not (isinstance(self.window, int | np.integer) and self.window >= 1):
            raise KGFLError(f"window must be a whole number of samples, at least 1, not {self.window!r}.")
        if self.delay is not None and not (isinstance(self.delay, Real) and math.isfinite(self.delay)):
            raise KGFLError(f"delay must be a number of samples, such as 1.5, not {self.delay!r}.")
        if not (isinstance(self.seed, int | np.integer) and 0 <= self.seed < 2**63):
            raise KGFLError(f"seed must be a whole number, at least 0, not {self.seed!r}.")
        if self.scheme == "forward" and (self.delay or self.hold == "smooth"):
            raise KGFLError(
                "The forward scheme has no hold or delay. Leave them out, or use scheme='trapezoid'."
            )

    @property
    def _dictionaries(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("dictionary", "phi", "theta", "gamma")}

    @property
    def leaves_states_open(self) -> bool:
        """Whether the states of outputs alone may change. Only polynomials and an MLP suit any states."""
        parts = [
            part for module in self._dictionaries.values() if module is not None for part in leaves(module)
        ]
        generic = all(isinstance(part, Hermite | MLP) for part in parts)
        return generic and self.relative_degree is None and self.operating_point is None

    @property
    def learns(self) -> bool:
        return any(map(is_learnable, self._dictionaries.values()))

    def without_learning(self) -> "Options":
        fixed: dict[str, Any] = {
            name: None if is_learnable(module) else module for name, module in self._dictionaries.items()
        }
        return replace(self, **fixed, with_default=False)

    @property
    def free_timing(self) -> set[str]:
        names = () if self.scheme == "forward" else ("window", "hold", "delay")
        return {name for name in names if getattr(self, name) is None}

    def degrees(self, inputs: int, states: int) -> tuple[int, ...] | None:
        """One relative degree for each input. `states` is 0 if only outputs were logged."""
        if self.relative_degree is None:
            return None
        given = np.array(self.relative_degree, dtype=object)
        degrees = (given.item(),) * inputs if given.ndim == 0 else tuple(given)
        if len(degrees) != inputs or not all(isinstance(r, int | np.integer) and r >= 1 for r in degrees):
            raise KGFLError(
                f"relative_degree must be a positive whole number, or one for each of the {inputs} inputs, "
                f"not {self.relative_degree!r}."
            )
        if sum(degrees) > (states or MOST_DERIVATIVES * inputs):
            limit = (
                f"the {states} states"
                if states
                else f"the {MOST_DERIVATIVES} derivatives that an output's samples can give"
            )
            raise KGFLError(f"relative_degree {degrees} adds up to more than {limit}. Lower it.")
        return tuple(map(int, degrees))

    def point(self, names: Sequence[str]) -> np.ndarray | None:
        if self.operating_point is None:
            return None
        try:
            point = np.array([float(value) for value in self.operating_point])
        except (TypeError, ValueError):
            point = np.empty(0)
        if len(point) != len(names) or not np.isfinite(point).all():
            raise KGFLError(
                f"operating_point must be {len(names)} finite numbers, for {', '.join(names)}, "
                f"not {self.operating_point!r}."
            )
        return point
