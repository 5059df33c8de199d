"""The input's delay: the inputs on their way, and the state that they will bring about."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

from sympy import Expr

from kgfl_torch.control.parts.memory import Cell, History, Memory
from kgfl_torch.control.programs import ModelProgram
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.program import wrapped

Value = TypeVar("Value")


@dataclass(frozen=True)
class Delay:
    """An input is held for `dt` seconds, and starts to act `samples` of them after it is given.

    The methods take values newest first, and give pairs (seconds, input) in the order in which they act.
    """

    samples: float = 0.0
    dt: float = 0.0

    @classmethod
    def of(cls, model: Linearization, dt: float) -> Self:
        # A negative delay is a skew between the log's columns. Rounding keeps a whole number whole.
        return cls(round(max(0.0, model.delay) * model.signals.dt / dt, 9), dt)

    @property
    def seconds(self) -> float:
        return self.samples * self.dt

    @property
    def length(self) -> int:
        """How many earlier inputs have yet to finish acting."""
        return math.ceil(self.samples)

    def blend(self, values: Sequence[Value]) -> list[tuple[float, Value]]:
        """The one or two values that lie `samples` back from the newest, with their shares."""
        whole, part = int(self.samples), self.samples % 1
        return [(share, values[k]) for share, k in ((part, whole + 1), (1 - part, whole)) if share]

    def acting(self, inputs: Sequence[Value]) -> list[tuple[float, Value]]:
        """What acts until the next sample. The newest input is this sample's."""
        return [(share * self.dt, u) for share, u in self.blend(inputs)]

    def on_their_way(self, earlier: Sequence[Value]) -> list[tuple[float, Value]]:
        """What acts before this sample's input does."""
        return [(min(1.0, self.samples - k) * self.dt, earlier[k]) for k in reversed(range(self.length))]


@dataclass(frozen=True)
class Predictor:
    """The state at the moment when this sample's input takes effect. Without a delay, that is now."""

    delay: Delay
    periods: list[float]  # of each output

    @property
    def predictions(self) -> History:
        return History("predictions", self.delay.length, len(self.periods), "of the outputs")

    @property
    def cells(self) -> list[Cell]:
        return self.predictions.cells

    def predict(self, program: ModelProgram, x: list[Expr], earlier: Sequence[list[Expr]]) -> list[Expr]:
        return program.advance(x, self.delay.on_their_way(earlier))

    def outputs(
        self, program: ModelProgram, predicted: list[Expr], measured: list[Expr], memory: Memory
    ) -> tuple[list[Expr], Memory]:
        """The predicted outputs, plus the error of the prediction that falls due now; and the new memory.

        As in a Smith predictor, that error lets an integral remove the offset that a wrong model leaves.
        """
        if not self.delay.samples:
            return measured, {}
        predictions = [predicted, *self.predictions.read(program, memory, measured)]
        shares, due = zip(*self.delay.blend(predictions), strict=True)
        outputs = []
        for i, period in enumerate(self.periods):
            errors = [wrapped(program.let(measured[i] - row[i]), 0, period) for row in due]
            outputs.append(program.dot([1, *shares], [predicted[i], *errors]))
        return outputs, self.predictions.update(predictions)
