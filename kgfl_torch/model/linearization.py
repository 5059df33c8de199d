"""The model that `fit` returns."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from kgfl_torch.errors import KGFLError, checked_keywords
from kgfl_torch.model.arrays import as_tensor, in_kind
from kgfl_torch.model.brunovsky import brunovsky
from kgfl_torch.model.diagnosis import Diagnosis
from kgfl_torch.model.input_curve import InputCurve
from kgfl_torch.model.lie import jacobian
from kgfl_torch.model.region import Region
from kgfl_torch.model.transform import Fields, Transform
from kgfl_torch.model.uncertainty import Uncertainty

if TYPE_CHECKING:
    from kgfl_torch.control.controller import Controller

CONFIDENCE = 1.96  # standard errors, for 95 %


@dataclass(frozen=True)
class Signals:
    """What was logged. With `output_only`, the model's state is [y, y', ...] for each output in turn."""

    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    output_only: bool
    dt: float
    hold: str = "held"  # or "smooth"
    delay: float = 0.0  # of the input, in samples


class Bands(NamedTuple):
    """Each has the lower bound and then the upper along its first axis."""

    zeta: Any
    eta: Any


class Linearization(nn.Module):
    """Coordinates z(x) and an input map v = zeta(x) + eta(x) u in which z' = A z + B v.

    States are (..., n), in the user's units. NumPy in gives NumPy out; a tensor gives a tensor.
    """

    input_range: Tensor
    typical_eta: Tensor

    def __init__(
        self,
        transform: Transform,
        fields: Fields,
        region: Region,
        signals: Signals,
        input_range: Tensor,
        typical_eta: Tensor,
        diagnosis: Diagnosis,
        operating_point: Sequence[float] | None = None,
        curve: InputCurve | None = None,
        uncertainty: Uncertainty | None = None,
    ) -> None:
        super().__init__()
        self.transform, self.fields, self.region = transform, fields, region
        self.signals, self.diagnosis, self.curve = signals, diagnosis, curve
        self.uncertainty = Uncertainty(transform, []) if uncertainty is None else uncertainty
        self.operating_point = tuple(operating_point or transform.features.space.centre)
        self.register_buffer("input_range", input_range)  # (2, m), the least and greatest in the data
        self.register_buffer("typical_eta", typical_eta)  # (m, m), the RMS over the data

    def __repr__(self) -> str:
        features, warnings = self.transform.features, len(self.diagnosis.warnings)
        point = ", ".join(f"{value:.4g}" for value in self.operating_point)
        rows = {
            "states": ", ".join(self.state_names),
            "inputs": f"{', '.join(self.input_names)} ({self.hold}, every {self.signals.dt:.4g} s, "
            f"{self.delay:.3g} samples late)",
            "relative degree": ", ".join(map(str, self.relative_degree)),
            "operating point": point,
            "terms": f"{len(features.names)}, with z in the {self.transform.form} form",
            "held-out residual": f"{100 * self.diagnosis.residual:.3g} %",
            "warnings": f"{warnings}, in .diagnosis" if warnings else "none",
        }
        return "\n".join(["Linearization(", *(f"  {key}: {value}" for key, value in rows.items()), ")"])

    @property
    def relative_degree(self) -> tuple[int, ...]:
        return self.transform.degrees

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.transform.features.space.names

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.signals.input_names

    @property
    def hold(self) -> str:
        return self.signals.hold

    @property
    def delay(self) -> float:
        """Of the input, in samples."""
        return self.signals.delay

    @property
    def measured(self) -> tuple[int, ...]:
        """The states that were logged."""
        if not self.signals.output_only:
            return tuple(range(len(self.state_names)))
        return tuple(map(self.state_names.index, self.signals.output_names or self.state_names[:1]))

    def forward(self, x: Any) -> Any:
        return self.z(x)

    def z(self, x: Any) -> Any:
        """(..., sum of the relative degrees). A given output comes first in its chain."""
        return self._at(self.transform.z, x)

    def zeta(self, x: Any) -> Any:
        """(..., m)"""
        return self._at(lambda x: self.transform.input_map(x)[0], x)

    def eta(self, x: Any) -> Any:
        """(..., m, m), a row for each chain and a column for each input."""
        return self._at(lambda x: self.transform.input_map(x)[1], x)

    def input_curve(self, u: Any) -> Any:
        """What eta multiplies, (..., m). It is u itself, unless an input does not enter linearly."""
        return in_kind(self.curve or torch.clone, u, self.input_names, self.transform.K)

    def bands(self, x: Any) -> Bands:
        """Where zeta and eta lie with 95 % confidence, if the model's terms are the right ones."""
        if not len(self.uncertainty):
            raise KGFLError("This model has no standard errors. Fit again, with a fixed dictionary.")

        def band(x: Tensor, k: int) -> Tensor:
            value, error = self.transform.input_map(x)[k], self.uncertainty.of_input_map(self.transform, x)[k]
            return torch.stack([value - CONFIDENCE * error, value + CONFIDENCE * error])

        return Bands(*(self._at(partial(band, k=k), x) for k in (0, 1)))

    def inside_data(self, x: Any) -> Any:
        """Whether each state lies where the data does. Outside it, the model extrapolates."""
        wrap = self.transform.features.wrapped
        return self._at(lambda x: self.region.contains(wrap(x)), x)

    def derivative(self, x: Any, u: Any) -> Any:
        """x' of the learned plant: z' = A z + B v, with the learned fields for what z leaves open."""
        inputs = self.input_curve(as_tensor(u, self.input_names, self.transform.K))
        return self._at(lambda x: self._derivative(x, inputs), x)

    @checked_keywords
    def controller(
        self,
        poles: ArrayLike | None = None,
        *,
        bandwidth: float | Literal["auto"] | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        setpoint: ArrayLike | None = None,
        integral: bool | None = None,
        dt: float | None = None,
        limits: tuple[ArrayLike, ArrayLike] | None = None,
        observer: bool | float | None = None,
    ) -> "Controller":
        """Feedback from a `bandwidth`, from `poles` or from LQR weights. `Controller` has the details."""
        from kgfl_torch.control.controller import Controller

        return Controller(
            self,
            poles,
            bandwidth=bandwidth,
            Q=Q,
            R=R,
            setpoint=setpoint,
            integral=integral,
            dt=dt,
            limits=limits,
            observer=observer,
        )

    def straightened(self) -> "Linearization":
        """The same plant as seen from behind the input's curve, where the input enters linearly."""
        if self.curve is None:
            return self
        model = copy.deepcopy(self)
        model.input_range, model.curve = self.curve(self.input_range), None
        return model

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as safetensors, atomically. `kgfl_torch.load` reads it back."""
        from kgfl_torch.model.file import save

        save(self, path)

    def _at(self, function: Callable[[Tensor], Tensor], x: Any) -> Any:
        return in_kind(function, x, self.state_names, self.transform.K)

    def _derivative(self, x: Tensor, u: Tensor) -> Tensor:
        A, B = (x.new_tensor(matrix) for matrix in brunovsky(self.relative_degree))
        z, zeta, eta = self.transform(x)
        z_rate = z @ A.T + (zeta + torch.linalg.vecdot(eta, u[..., None, :])) @ B.T
        if self.signals.output_only and z.shape[-1] == x.shape[-1]:
            return z_rate
        f, g = self.fields.input_map(x)
        guess, scale = f + torch.linalg.vecdot(g, u[..., None, :]), self.transform.features.dictionary.scale
        slope = jacobian(self.transform.z, x)
        mismatch = z_rate - torch.linalg.vecdot(slope, guess[..., None, :])
        # Rows of unit length, so that the pseudo-inverse drops a direction only where z is singular.
        lengths = (slope * scale).norm(dim=-1, keepdim=True).clamp_min(1e-300)
        inverse = torch.linalg.pinv((slope * scale / lengths).nan_to_num(0.0, 0.0, 0.0), rtol=1e-6)
        return guess + scale * (inverse @ (mismatch[..., None] / lengths))[..., 0]
