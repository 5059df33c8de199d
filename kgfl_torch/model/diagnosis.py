"""What `fit` has to say about a model."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Diagnosis:
    """The account of a fit. Residuals are relative, and measured on runs or blocks held out from it."""

    residual: float = float("nan")
    row_residuals: list[float] = field(default_factory=list)  # one for each coordinate of z
    warnings: list[str] = field(default_factory=list)  # each a cause, and what to do
    notes: list[str] = field(default_factory=list)  # what was chosen from the data
    hold: str = "held"  # or "smooth"
    delay: float = 0.0  # of the input, in samples
    window: int = 1  # in samples
    sensor_noise: list[float] = field(default_factory=list)  # standard deviations, of outputs logged alone
    zero_dynamics: list[complex] = field(default_factory=list)  # eigenvalues at the operating point

    def __str__(self) -> str:
        lines = [f"Held-out residual: {100 * self.residual:.3g} %", *self.notes]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])
