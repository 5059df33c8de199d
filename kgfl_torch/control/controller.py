"""The controller that users hold."""

import copy
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn

from kgfl_torch.control import blocks, options
from kgfl_torch.control.design import Chains
from kgfl_torch.control.export import export
from kgfl_torch.control.law import INVALID, SATURATED, SINGULAR, Law
from kgfl_torch.control.parts.estimator import ChainObserver, Estimator
from kgfl_torch.control.parts.inversion import Inversion
from kgfl_torch.control.parts.limits import Limits
from kgfl_torch.control.parts.outer_loop import OuterLoop
from kgfl_torch.control.references import output_periods, reference_along, reference_at, spread_over_data
from kgfl_torch.control.robustness import robustness_warnings
from kgfl_torch.control.runner import Runner
from kgfl_torch.data.signals import positive
from kgfl_torch.errors import KGFLError, checked_keywords
from kgfl_torch.model.linearization import Linearization


class Status(NamedTuple):
    """What happened in a step. Each is a bool, or one for each state of a batch."""

    singular: Any  # eta was nearly singular, so the input may fall short of the design
    saturated: Any  # an input was cut to its limit
    invalid: Any  # a value was not finite, so the input is NaN and the memory is unchanged


class Controller(nn.Module):
    """u = eta^-1 (v - zeta), with v = feedforward - gain (z - wanted z): (..., n) -> (..., m).

    It keeps a copy of the model, so later changes to the model do not reach it.

    Args:
        poles: Continuous-time poles, with one list for each chain if there are several inputs.
        Q, R: LQR weights on z and on v, in place of poles: a number, a diagonal or a matrix.
        setpoint: A state at rest, or a value for each logged output. By default, the operating point.
        integral: Integrate each output's error. It takes one more pole a chain, or m more rows at Q's end.
        dt: The time for which each input is held. By default the law is continuous, or if it has a memory,
            sampled as the data was.
        limits: (low, high), each a number or one for each input.
        observer: True, or a bandwidth in rad/s, to run a model fitted from y alone on samples of y, (..., m).
    """

    @checked_keywords
    @torch.inference_mode(False)
    def __init__(
        self,
        model: Linearization,
        poles: ArrayLike | None = None,
        *,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        setpoint: ArrayLike | None = None,
        integral: bool = False,
        dt: float | None = None,
        limits: tuple[ArrayLike, ArrayLike] | None = None,
        observer: bool | float = False,
    ) -> None:
        super().__init__()
        self.model = copy.deepcopy(model)
        if not isinstance(integral, bool):
            raise KGFLError(f"integral must be True or False, not {integral!r}. The poles or Q set its gain.")
        if dt is not None:
            dt = positive("dt", dt)
        elif integral or observer is not False:
            dt = model.signals.dt
        chains = Chains(model.relative_degree, integral, dt)
        gain = options.feedback_gain(chains, poles, Q, R)
        self._design = copy.deepcopy((chains, gain, setpoint, limits, observer))
        self._last: dict[str, Any] = {}  # a dict, since setting an attribute of a module is slow
        self._build()
        self.register_load_state_dict_post_hook(Controller._build)  # the law holds the weights as constants
        for warning in robustness_warnings(model, chains, gain):
            options.warn(warning)
        for warning in model.diagnosis.warnings:
            options.warn(f"From the model's diagnosis: {warning}")

    def _build(self, *_: Any) -> None:
        model, (chains, gain, setpoint, limits, observer) = self.model, self._design
        states = spread_over_data(model)
        periods, estimator = output_periods(model, states), Estimator(model.state_names)
        if chains.dt and observer is not False:
            bandwidth = options.observer_bandwidth(model, observer, chains, gain)
            estimator = ChainObserver.of(model, chains.dt, bandwidth, periods)
        bounds, inversion = options.input_limits(limits, len(model.input_names)), Inversion.of(model, states)
        outer_loop = OuterLoop(chains, gain, options.held_reference(model, setpoint, bounds), periods)
        self._run = Runner(Law(model, estimator, outer_loop, inversion, Limits(*bounds.tolist())))
        self.reset()

    @property
    def gain(self) -> np.ndarray:
        """F of v = -F [z, integrals], with a row for each chain."""
        return self._run.law.outer_loop.gain.copy()

    @property
    def status(self) -> Status:
        """The flags of the last call."""
        return Status(*((self._last["status"] & bit) > 0 for bit in (SINGULAR, SATURATED, INVALID)))

    @property
    def estimate(self) -> Any:
        """The observer's estimate of [y, y', ...] at the next sample. None until an observer has run."""
        law, memory = self._run.law, self._last["memory"]
        if "estimate" not in law.layout or memory is None:
            return None
        return (np.array(memory) if isinstance(memory, list) else memory)[..., law.layout["estimate"]]

    def forward(self, x: Any, reference: Any = None) -> Any:
        """The input for this sample. NumPy in gives NumPy out; a tensor gives a tensor, with gradients.

        `reference` takes the set point's place. It lists each output with its derivatives up to the relative
        degree, [y1, y1', ..., y2, y2', ...], which is what `Controller.reference` gives.
        """
        last = self._last
        u, status, last["memory"] = self._run(x, reference, last["memory"])
        last["status"] = status
        if status >= INVALID if isinstance(status, int) else (status >= INVALID).any():
            options.warn(
                "The input is NaN: the state or the reference is not finite, or the model overflows. "
                "Check controller.status.invalid before applying an input."
            )
        return u

    def reference(self, x: Any, x_dot: Any = None) -> Any:
        """The reference for wanted states x that move at the rates x_dot, or else rest. Both are (..., n)."""
        return reference_at(self.model, x) if x_dot is None else reference_along(self.model, x, x_dot)

    def reset(self) -> None:
        """Forget the integrals, the observer's estimate and the flags, as before a new run."""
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
