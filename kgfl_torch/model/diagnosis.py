"""What `fit` has to say about a model."""

from dataclasses import dataclass, field

from kgfl_torch.errors import percent


@dataclass(frozen=True)
class Finding:
    code: str  # stable from release to release, for programs
    text: str  # the cause, and what to do
    warning: bool = True  # whether it matters to a controller. Otherwise it is a note.


@dataclass(frozen=True)
class Diagnosis:
    """The account of a fit. Residuals are relative, and measured on runs or blocks held out from it."""

    residual: float = float("nan")
    row_residuals: list[float] = field(default_factory=list)  # one for each coordinate of z
    findings: list[Finding] = field(default_factory=list)
    choices: list[str] = field(default_factory=list)  # what was chosen from the data
    hold: str = "held"  # or "smooth"
    delay: float = 0.0  # of the input, in samples
    window: int = 1  # in samples
    sensor_noise: list[float] = field(default_factory=list)  # standard deviations, of the logged signals
    zero_dynamics: list[complex] = field(default_factory=list)  # eigenvalues at the operating point
    model_error: float = 0.0  # by which zeta may be off, as a share of itself

    @property
    def warnings(self) -> list[str]:
        return [finding.text for finding in self.findings if finding.warning]

    @property
    def notes(self) -> list[str]:
        return self.choices + [finding.text for finding in self.findings if not finding.warning]

    def __str__(self) -> str:
        lines = [f"Held-out residual: {percent(self.residual, 3)}", *self.notes]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])
