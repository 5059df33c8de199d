"""Running a law: on plain floats where that is quickest, and on tensors for batches and gradients."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import repeat
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgfl_torch.control.law import Law
from kgfl_torch.control.parts.actuator import Actuator
from kgfl_torch.control.programs import Formulas, TorchCalls
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.arrays import as_tensor, disturbances

FEW_ROWS = 32  # up to here, a loop over floats beats torch's overhead


class Runner:
    """(measured, reference, memory, d) -> (u, status, next memory). None is the set point, or no memory."""

    def __init__(self, law: Law) -> None:
        self.law, self.fresh = law, [0.0] * law.memory_size

    def __call__(self, measured: Any, reference: Any, memory: Any, d: Any = None) -> tuple:
        if not any(isinstance(value, Tensor) for value in (measured, reference, memory, d)):
            try:
                if result := self._on_floats(measured, reference, memory, d):
                    return result
            except (ArithmeticError, ValueError, TypeError):
                pass  # Tensors name the wrong shape, or carry the overflow into the status.
        if isinstance(measured, Tensor):
            u, status, memory = self._on_tensors(measured, reference, memory, d)
            dtype = measured.dtype if measured.is_floating_point() else u.dtype
            return u.to(measured.device, dtype), status.to(measured.device), memory
        with torch.no_grad():
            results = self._on_tensors(
                [measured] if isinstance(measured, Real) else measured, reference, memory, d
            )
        return tuple(None if result is None else result.cpu().numpy() for result in results)

    def for_rehearsal(self) -> "Runner":
        """The law for loops on `law.model`, which has no curves and no disturbances."""
        if not (self.law.actuator.curve or self.law.feedforward):
            return self
        law, integrators = self.law, self.law.integrators
        if integrators:
            integrators = replace(integrators, extended=integrators.extended.of_inputs(len(law.limits.low)))
        return Runner(
            replace(law, actuator=Actuator(None, law.limits), feedforward=None, integrators=integrators)
        )

    def __reduce__(self) -> tuple[type, tuple[Law]]:
        return Runner, (self.law,)  # generated functions do not pickle, and are built again when needed

    def _on_floats(self, measured: Any, reference: Any, memory: Any, d: Any) -> tuple[Any, Any, Any] | None:
        measured = np.array(measured, dtype=float, ndmin=1)
        one, few = measured.ndim == 1, measured.ndim == 2 and 0 < len(measured) <= FEW_ROWS
        if not (one or few) or np.ndim(reference if reference is not None else 0) > 1 or not self._float_step:
            return None
        reference = (
            self.law.outer_loop.setpoint if reference is None else np.asarray(reference, dtype=float).tolist()
        )
        if d is not None and (np.ndim(d) > 1 or not self.law.feedforward):
            return None
        d = [] if d is None else np.array(d, dtype=float, ndmin=1).tolist()
        fresh = memory is None or not self.fresh
        if not fresh and np.shape(memory)[:-1] != measured.shape[:-1]:
            return None
        if one:
            u, status, memory = self._float_step(
                measured.tolist(), d, reference, self.fresh if fresh else list(map(float, memory))
            )
            return np.array(u), int(status), memory
        rows = zip(measured.tolist(), repeat(self.fresh) if fresh else memory.tolist(), strict=False)
        u, status, memory = zip(
            *(self._float_step(row, d, reference, kept) for row, kept in rows), strict=True
        )
        return np.array(u), np.array(status, dtype=int), np.array(memory) if self.fresh else None

    def _on_tensors(self, measured: Any, reference: Any, memory: Any, d: Any) -> tuple[Tensor, Tensor, Any]:
        law, like = self.law, self.law.model.transform.K
        try:
            measured = as_tensor(measured, law.estimator.names, like)
        except KGFLError as error:
            if law.estimator.cells or not law.model.signals.output_only:
                raise
            raise KGFLError(f"{error} To run from samples of y alone, set observer=True.") from None
        reference = as_tensor(
            law.outer_loop.setpoint if reference is None else reference, law.reference_names, like
        )
        batch = measured.shape[:-1]
        if reference.ndim > 1 and reference.shape[:-1] != batch:
            raise KGFLError(
                f"Expected one reference, or one for each of the {tuple(batch)} states, "
                f"but got shape {tuple(reference.shape)}."
            )
        d = self._disturbances(d, batch)
        if memory is None or not self.fresh:
            memory = measured.new_zeros(*batch, len(self.fresh))
        memory = torch.as_tensor(memory, dtype=like.dtype, device=like.device)
        if memory.shape[:-1] != batch:
            raise KGFLError(
                f"This controller remembers a batch of shape {tuple(memory.shape[:-1])}, but got one of "
                f"{tuple(batch)}. Give it one sample at a time, and call reset() before another run."
            )
        u, status, updated = self._tensor_step(
            measured.unbind(-1), d, reference.unbind(-1), memory.unbind(-1)
        )
        return torch.stack(u, -1), status.long(), torch.stack(updated, -1) if updated else None

    def _disturbances(self, d: Any, batch: torch.Size) -> tuple[Tensor, ...]:
        names = self.law.disturbance_names
        if d is None and names:
            raise KGFLError(f"This controller needs the measured {', '.join(names)}. Pass d= in each call.")
        if d is None:
            return ()
        d = disturbances(d, names, self.law.model.transform.K)
        if d.ndim > 1 and d.shape[:-1] != batch:
            raise KGFLError(
                f"Expected one d, or one for each of the {tuple(batch)} states, but got {tuple(d.shape)}."
            )
        return d.expand(*batch, -1).unbind(-1)

    @cached_property
    def _float_step(self) -> Callable | None:
        try:
            return self.law.step(Formulas).function()
        except KGFLError:  # a user's own module has no formula
            return None

    @cached_property
    def _tensor_step(self) -> Callable:
        return self.law.step(TorchCalls).function()
