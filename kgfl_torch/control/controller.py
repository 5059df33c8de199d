"""The controller that users hold."""

import copy
from os import PathLike
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn

from kgfl_torch.control import blocks
from kgfl_torch.control.assembly import assemble
from kgfl_torch.control.export import export
from kgfl_torch.control.law import INVALID, SATURATED, SINGULAR
from kgfl_torch.control.options import Options, warn
from kgfl_torch.control.references import reference_along, reference_at
from kgfl_torch.control.runner import Runner
from kgfl_torch.errors import checked_keywords
from kgfl_torch.model.linearization import Linearization


class Status(NamedTuple):
    """What happened in a step. Each is a bool, or one for each state of a batch."""

    singular: Any  # eta was nearly singular, so the input may fall short of the design
    saturated: Any  # an input was cut to its limit
    invalid: Any  # a value was not finite, so the input is NaN and the memory is unchanged

    @classmethod
    def of(cls, flags: Any) -> "Status":
        return cls(*((flags & bit) > 0 for bit in (SINGULAR, SATURATED, INVALID)))


class Controller(nn.Module):
    """u = eta^-1 (v - zeta), with v = feedforward - gain (z - wanted z): (..., n) -> (..., m).

    It keeps a copy of the model, so later changes to the model do not reach it.

    Args:
        poles: Continuous-time poles, with one list for each chain if there are several inputs.
        bandwidth: In rad/s, or "auto", in place of poles. It puts every pole at -bandwidth, and adds integral
            action and whatever else the model needs: an observer, and a predictor over the input's delay.
        Q, R: LQR weights on z and on v, in place of poles: a number, a diagonal or a matrix.
        setpoint: A state at rest, or a value for each steered output. By default, the operating point.
        integral: Integrate each output's error. It takes one more pole a chain, or m more rows at Q's end.
        dt: The time for which each input is held. By default the law is continuous, or if it has a memory,
            sampled as the data was.
        limits: (low, high), each a number or one for each input.
        observer: True, or a bandwidth in rad/s, to run on samples of y alone, or to filter a noisy x.
    """

    @checked_keywords
    @torch.inference_mode(False)
    def __init__(
        self,
        model: Linearization,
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
    ) -> None:
        super().__init__()
        self.model = copy.deepcopy(model)
        given = Options(poles, bandwidth, Q, R, setpoint, integral, dt, limits, observer)
        self._options = copy.deepcopy(given.completed(model))
        self._last: dict[str, Any] = {}  # a dict, since setting an attribute of a module is slow
        for warning in self._build():
            warn(warning)
        self.register_load_state_dict_post_hook(Controller._rebuild)  # the law holds the weights as constants
        for warning in model.diagnosis.warnings:
            warn(f"From the model's diagnosis: {warning}")

    def _build(self) -> list[str]:
        law, self._bandwidth, warnings = assemble(self.model, self._options)
        self._run = Runner(law)
        self.reset()
        return warnings

    def _rebuild(self, *_: Any) -> None:
        self._build()

    @property
    def bandwidth(self) -> float | None:
        """In rad/s, as given or chosen. None for a design by poles or LQR."""
        return self._bandwidth

    @property
    def lead(self) -> float:
        """A reference is what is wanted this many seconds from now, when the input takes effect."""
        return self._run.law.predictor.delay.seconds

    @property
    def notes(self) -> list[str]:
        """Sentences on the design, with the reason for a bandwidth that was chosen."""
        return list(self._run.law.notes)

    @property
    def gain(self) -> np.ndarray:
        """F of v = -F [z, integrals], with a row for each chain."""
        return self._run.law.outer_loop.gain.copy()

    @property
    def status(self) -> Status:
        """The flags of the last call."""
        return Status.of(self._last["status"])

    @property
    def estimate(self) -> Any:
        """The observer's estimate of the state at the next sample. None until an observer has run."""
        law, memory = self._run.law, self._last["memory"]
        if "estimate" not in law.layout or memory is None:
            return None
        return (np.array(memory) if isinstance(memory, list) else memory)[..., law.layout["estimate"]]

    def forward(self, x: Any, reference: Any = None, *, d: Any = None) -> Any:
        """The input for this sample. NumPy in gives NumPy out; a tensor gives a tensor, with gradients.

        `reference` takes the set point's place. It lists each output with its derivatives up to the relative
        degree, [y1, y1', ..., y2, y2', ...], which is what `Controller.reference` gives.
        `d` is this sample of the measured disturbances, if the model has any.
        """
        last = self._last
        u, status, last["memory"] = self._run(x, reference, last["memory"], d)
        last["status"] = status
        if status >= INVALID if isinstance(status, int) else (status >= INVALID).any():
            warn(
                "The input is NaN: the state or the reference is not finite, or the model overflows. "
                "Check controller.status.invalid before applying an input."
            )
        return u

    def reference(self, x: Any, x_dot: Any = None) -> Any:
        """The reference for wanted states x that move at the rates x_dot, or else rest. Both are (..., n)."""
        return reference_at(self.model, x) if x_dot is None else reference_along(self.model, x, x_dot)

    def reset(self) -> None:
        """Forget the memory and the flags, as before a new run."""
        self._last.update(memory=None, status=0)

    def state_space(self) -> Any:
        """The linear system from v to [z, integrals], as a python-control `StateSpace`, before feedback."""
        return blocks.state_space(self._run.law.outer_loop.chains)

    def block(self, tracking: bool = False) -> Any:
        """This controller as a python-control system. With `tracking`, the reference is an input too."""
        return blocks.block(self._run, tracking)

    def export(
        self, path: str | PathLike[str], *, precision: str = "double", overwrite: bool = False
    ) -> list[Path]:
        """Write C99 (a .c file, with its header beside it) or ONNX, and return the files.

        `precision` is "double" or "float". Only an earlier export is replaced, unless `overwrite` is set.
        """
        return export(self._run.law, Path(path), precision, overwrite)
