"""The model that `fit` returns."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from kgfl_torch.errors import KGFLError, checked_keywords, percent
from kgfl_torch.model.arrays import as_tensor, disturbances, in_kind
from kgfl_torch.model.brunovsky import brunovsky
from kgfl_torch.model.diagnosis import Diagnosis
from kgfl_torch.model.extension import Extension
from kgfl_torch.model.input_curve import InputCurve
from kgfl_torch.model.lie import jacobian
from kgfl_torch.model.region import Region
from kgfl_torch.model.transform import Fields, RowForm, Transform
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
    disturbance_names: tuple[str, ...] = ()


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
        outputs: RowForm | None = None,
        approximate: bool = False,
        extension: Extension | None = None,
    ) -> None:
        super().__init__()
        self.transform, self.fields, self.region = transform, fields, region
        self.signals, self.diagnosis, self.curve = signals, diagnosis, curve
        self.outputs = outputs  # the logged ones, if z starts with substitutes for them
        self.approximate = approximate  # whether the fields describe the plant better than the chains do
        self.extension = extension  # that the controller adds, because eta is singular everywhere
        self.uncertainty = Uncertainty(transform, []) if uncertainty is None else uncertainty
        self.operating_point = tuple(operating_point or transform.features.space.centre)
        self.register_buffer("input_range", input_range)  # the least and greatest of each u and d in the data
        self.register_buffer("typical_eta", typical_eta)  # their gains on each chain, as RMS over the data

    def __repr__(self) -> str:
        features, warnings = self.transform.features, len(self.diagnosis.warnings)
        point = ", ".join(f"{value:.4g}" for value in self.operating_point)
        rows = {
            "states": ", ".join(self.state_names),
            "inputs": f"{', '.join(self.input_names)} ({self.hold}, every {self.signals.dt:.4g} s, "
            f"{self.delay:.3g} samples late)",
            **({"disturbances": ", ".join(self.disturbance_names)} if self.disturbance_names else {}),
            "relative degree": ", ".join(map(str, self.relative_degree)),
            "operating point": point,
            "terms": f"{len(features.names)}, with z in the {self.transform.form} form",
            "held-out residual": percent(self.diagnosis.residual, 3),
            "warnings": f"{warnings}, in .diagnosis" if warnings else "none",
        }
        return "\n".join(["Linearization(", *(f"  {key}: {value}" for key, value in rows.items()), ")"])

    @property
    def relative_degree(self) -> tuple[int, ...]:
        """Of each output as a controller steers it, and so behind any dynamic extension."""
        return (self.extension or self.transform).degrees

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.transform.features.space.names

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.signals.input_names

    @property
    def disturbance_names(self) -> tuple[str, ...]:
        return self.signals.disturbance_names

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
        """(..., sum of the relative degrees). A given output, or its substitute, comes first in its chain."""
        return self._at(self.transform.z, x)

    def zeta(self, x: Any, d: Any = None) -> Any:
        """(..., chains), under the measured disturbances d. By default they are at their usual values."""
        drivers = self._drivers(torch.zeros_like(self.transform.input_centre[: len(self.input_names)]), d)

        def zeta(x: Tensor) -> Tensor:
            offset, gains = self.transform.input_map(x)
            return (
                offset + torch.linalg.vecdot(gains, drivers[..., None, :])
                if self.disturbance_names
                else offset
            )

        return self._at(zeta, x)

    def eta(self, x: Any) -> Any:
        """(..., chains, m), with a column for each input."""
        return self._at(lambda x: self.transform.input_map(x)[1][..., : len(self.input_names)], x)

    def input_curve(self, u: Any) -> Any:
        """What eta multiplies, (..., m). It is u itself, unless an input does not enter linearly."""
        curve = self.curve[: len(self.input_names)] if self.curve else torch.clone
        return in_kind(curve, u, self.input_names, self.transform.K)

    def bands(self, x: Any) -> Bands:
        """Where zeta and eta lie with 95 % confidence, if the model's terms are the right ones."""
        if not len(self.uncertainty):
            raise KGFLError("This model has no standard errors. Fit again, with a fixed dictionary.")
        if self.disturbance_names:
            return self.undisturbed().bands(x)

        def band(x: Tensor, k: int) -> Tensor:
            value, error = self.transform.input_map(x)[k], self.uncertainty.of_input_map(self.transform, x)[k]
            return torch.stack([value - CONFIDENCE * error, value + CONFIDENCE * error])

        return Bands(*(self._at(partial(band, k=k), x) for k in (0, 1)))

    def inside_data(self, x: Any) -> Any:
        """Whether each state lies where the data does. Outside it, the model extrapolates."""
        wrap = self.transform.features.wrapped
        return self._at(lambda x: self.region.contains(wrap(x)), x)

    def derivative(self, x: Any, u: Any, d: Any = None) -> Any:
        """x' of the learned plant: z' = A z + B v, with the learned fields for what z leaves open."""
        drivers = self._drivers(self.input_curve(as_tensor(u, self.input_names, self.transform.K)), d)
        return self._at(lambda x: self._derivative(x, drivers), x)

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

    def undisturbed(self) -> "Linearization":
        """The same plant with its measured disturbances held at their usual values."""
        if not self.disturbance_names:
            return self
        model, m = copy.deepcopy(self), len(self.input_names)
        model.transform, model.fields = model.transform.of_inputs(m), model.fields.of_inputs(m)
        model.input_range, model.typical_eta = model.input_range[:, :m], model.typical_eta[:, :m]
        model.uncertainty.J, model.curve = model.uncertainty.J[:, :, :m], model.curve and model.curve[:m]
        model.signals = replace(model.signals, disturbance_names=())
        return model

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as safetensors, atomically. `kgfl_torch.load` reads it back."""
        from kgfl_torch.model.file import save

        save(self, path)

    def _at(self, function: Callable[[Tensor], Tensor], x: Any) -> Any:
        return in_kind(function, x, self.state_names, self.transform.K)

    def _drivers(self, u: Tensor, d: Any) -> Tensor:
        """u, and then d behind its curve."""
        m = len(self.input_names)
        if d is None:
            d = self.transform.input_centre[m:]
        else:
            d = disturbances(d, self.disturbance_names, self.transform.K)
            d = self.curve[m:](d) if self.curve else d
        batch = torch.broadcast_shapes(u.shape[:-1], d.shape[:-1]) if d.ndim > 1 else u.shape[:-1]
        return torch.cat([u.expand(*batch, -1), d.expand(*batch, -1)], -1) if self.disturbance_names else u

    def _derivative(self, x: Tensor, u: Tensor) -> Tensor:
        if self.approximate:
            return self.fields.rate(x, u)
        A, B = (x.new_tensor(matrix) for matrix in brunovsky(self.relative_degree))
        z, zeta, eta = self.transform(x)
        z_rate = z @ A.T + (zeta + torch.linalg.vecdot(eta, u[..., None, :])) @ B.T
        if self.signals.output_only and z.shape[-1] == x.shape[-1] and not self.disturbance_names:
            return z_rate
        guess, scale = self.fields.rate(x, u), self.transform.features.dictionary.scale
        slope = jacobian(self.transform.z, x)
        if self.disturbance_names:  # they may act on the upper rows too, which only the fields describe
            m = len(self.input_names)
            pushed = torch.linalg.vecdot(
                self.fields.g(x)[..., m:], (u - self.fields.input_centre)[..., None, m:]
            )
            z_rate = z_rate + A.sum(1) * torch.linalg.vecdot(slope, pushed[..., None, :])
        mismatch = z_rate - torch.linalg.vecdot(slope, guess[..., None, :])
        # Rows of unit length, so that the pseudo-inverse drops a direction only where z is singular.
        lengths = (slope * scale).norm(dim=-1, keepdim=True).clamp_min(1e-300)
        inverse = torch.linalg.pinv((slope * scale / lengths).nan_to_num(0.0, 0.0, 0.0), rtol=1e-6)
        return guess + scale * (inverse @ (mismatch[..., None] / lengths))[..., 0]
