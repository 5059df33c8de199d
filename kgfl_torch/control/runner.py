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
from kgfl_torch.model.arrays import as_tensor

FEW_ROWS = 32  # up to here, a loop over floats beats torch's overhead


class Runner:
    """(measured, reference, memory) -> (u, status, next memory). None is the set point, or a fresh memory."""

    def __init__(self, law: Law) -> None:
        self.law, self.fresh = law, [0.0] * law.memory_size

    def __call__(self, measured: Any, reference: Any, memory: Any) -> tuple:
        if not any(isinstance(value, Tensor) for value in (measured, reference, memory)):
            try:
                if result := self._on_floats(measured, reference, memory):
                    return result
            except (ArithmeticError, ValueError, TypeError):
                pass  # Tensors name the wrong shape, or carry the overflow into the status.
        if isinstance(measured, Tensor):
            u, status, memory = self._on_tensors(measured, reference, memory)
            dtype = measured.dtype if measured.is_floating_point() else u.dtype
            return u.to(measured.device, dtype), status.to(measured.device), memory
        with torch.no_grad():
            results = self._on_tensors(
                [measured] if isinstance(measured, Real) else measured, reference, memory
            )
        return tuple(None if result is None else result.cpu().numpy() for result in results)

    def behind_curve(self) -> "Runner":
        """The law that gives the input as `law.model` takes it, for loops on that model."""
        return (
            Runner(replace(self.law, actuator=Actuator(None, self.law.limits)))
            if self.law.actuator.curve
            else self
        )

    def __reduce__(self) -> tuple[type, tuple[Law]]:
        return Runner, (self.law,)  # generated functions do not pickle, and are built again when needed

    def _on_floats(self, measured: Any, reference: Any, memory: Any) -> tuple[Any, Any, Any] | None:
        measured = np.array(measured, dtype=float, ndmin=1)
        one, few = measured.ndim == 1, measured.ndim == 2 and 0 < len(measured) <= FEW_ROWS
        if not (one or few) or np.ndim(reference if reference is not None else 0) > 1 or not self._float_step:
            return None
        reference = (
            self.law.outer_loop.setpoint if reference is None else np.asarray(reference, dtype=float).tolist()
        )
        fresh = memory is None or not self.fresh
        if not fresh and np.shape(memory)[:-1] != measured.shape[:-1]:
            return None
        if one:
            u, status, memory = self._float_step(
                measured.tolist(), reference, self.fresh if fresh else list(map(float, memory))
            )
            return np.array(u), int(status), memory
        rows = zip(measured.tolist(), repeat(self.fresh) if fresh else memory.tolist(), strict=False)
        u, status, memory = zip(*(self._float_step(row, reference, kept) for row, kept in rows), strict=True)
        return np.array(u), np.array(status, dtype=int), np.array(memory) if self.fresh else None

    def _on_tensors(self, measured: Any, reference: Any, memory: Any) -> tuple[Tensor, Tensor, Any]:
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
        if memory is None or not self.fresh:
            memory = measured.new_zeros(*batch, len(self.fresh))
        memory = torch.as_tensor(memory, dtype=like.dtype, device=like.device)
        if memory.shape[:-1] != batch:
            raise KGFLError(
                f"This controller remembers a batch of shape {tuple(memory.shape[:-1])}, but got one of "
                f"{tuple(batch)}. Give it one sample at a time, and call reset() before another run."
            )
        u, status, updated = self._tensor_step(measured.unbind(-1), reference.unbind(-1), memory.unbind(-1))
        return torch.stack(u, -1), status.long(), torch.stack(updated, -1) if updated else None

    @cached_property
    def _float_step(self) -> Callable | None:
        try:
            return self.law.step(Formulas(self.law.model)).function()
        except KGFLError:  # a user's own module has no formula
            return None

    @cached_property
    def _tensor_step(self) -> Callable:
        return self.law.step(TorchCalls(self.law.model)).function()
