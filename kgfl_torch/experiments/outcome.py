"""Everything that is measured about a fitted model, and the verdict."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kgfl_torch.analysis.equations import equations
from kgfl_torch.analysis.validation import Validation, validate
from kgfl_torch.control.controller import Controller
from kgfl_torch.control.rehearsal import Rehearsal, rehearse
from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.errors import KGFLError, KGFLWarning
from kgfl_torch.experiments.arguments import Experiment, controller_options
from kgfl_torch.experiments.closed_loop import ClosedLoop, close_loop
from kgfl_torch.experiments.schema import Settings, Train
from kgfl_torch.experiments.tables import Row, percent
from kgfl_torch.fit import fit
from kgfl_torch.model.file import is_own
from kgfl_torch.model.linearization import Linearization

LOG = logging.getLogger(__name__)
POOR_PREDICTION = 0.3  # of a signal's standard deviation
FREE_RUN = "free_run"


@dataclass(frozen=True)
class Outcome:
    """`runs` and `linear_runs` hold the free run, and the one that restarts every `horizon` samples."""

    model: Linearization
    experiment: Experiment
    horizon: int
    runs: dict[str, Validation]
    linear_runs: dict[str, Validation]
    loop: ClosedLoop | None
    options: Settings  # of the controller
    controller: Controller | None
    remarks: list[str]
    seconds: float
    worded: Callable[[str], str] = str  # puts the library's advice in the reader's syntax

    @property
    def concerns(self) -> list[str]:
        diagnosis = self.model.diagnosis
        repairs = [note for note in self.experiment.held_out.repairs if note not in diagnosis.notes]
        found = [*diagnosis.warnings, *repairs, *self.remarks, *self._failings()]
        return list(dict.fromkeys(map(self.worded, found)))

    @property
    def notes(self) -> list[str]:
        return list(map(self.worded, self.model.diagnosis.notes))

    @property
    def design(self) -> list[str]:
        return list(map(self.worded, self.controller.notes if self.controller else []))

    @property
    def measures(self) -> dict[str, float]:
        """Of the closed loop on the true plant."""
        return self.loop.measures if self.loop else {}

    @property
    def learned(self) -> bool:
        return any(list(part.features.parameters()) for part in (self.model.transform, self.model.fields))

    @cached_property
    def equations(self) -> str:
        return equations(self.model).text

    @cached_property
    def exportable(self) -> bool:
        try:
            for part in filter(is_own, self.model.transform.features.dictionary.parts):
                part.steps()
        except KGFLError:
            return False
        return True

    @property
    def limits(self) -> Any:
        """Those that were given, or else the range of the logged inputs, beyond which nothing is known."""
        logged = self.model.input_range[:, : len(self.model.input_names)]  # disturbances follow
        low, high = ([float(f"{value:.4g}") for value in bound] for bound in logged.tolist())
        return self.options.get("limits", [low, high] if len(low) > 1 else [*low, *high])

    @cached_property
    def rehearsal(self) -> Rehearsal | None:
        """Of the controller that the report advises to export. None if the step takes too many samples."""
        with suppress(KGFLError), warnings.catch_warnings(action="ignore", category=KGFLWarning):
            if self.controller and "limits" not in self.options:
                return rehearse(self.model.controller(**self.options, limits=self.limits), runs=1)
            return rehearse(self.controller, runs=1) if self.controller else None
        return None

    @property
    def verdict(self) -> str:
        count = len(self.concerns)
        return f"Check before use: {count} warning{'s' * (count > 1)}" if count else "No fault found"

    def metrics(self) -> Settings:
        model, diagnosis = self.model, self.model.diagnosis
        return {
            "verdict": self.verdict,
            "warnings": self.concerns,
            "residual": diagnosis.residual,
            **{f"{kind}_error": worst(run) for kind, run in self.runs.items()},
            **{f"linear_{kind}_error": worst(run) for kind, run in self.linear_runs.items()},
            **self.measures,
            "controller": self.design,
            "fit_seconds": self.seconds,
            "row_residuals": diagnosis.row_residuals,
            "relative_degree": model.relative_degree,
            "operating_point": model.operating_point,
            "eta": model.eta(np.array(model.operating_point)).tolist(),
            **{key: getattr(diagnosis, key) for key in ("hold", "delay", "window")},
            "validated_samples": len(self.experiment.held_out),
            "rmse": {kind: run.rmse for kind, run in self.runs.items()},
            "linear_rmse": {kind: run.rmse for kind, run in self.linear_runs.items()},
        }

    def prediction_rows(self) -> list[Row]:
        def error(run: Validation | None, name: str) -> str | None:
            if run is None:
                return None
            rmse, relative = run.rmse[name], run.relative[name]
            return f"{rmse:.3g} ({percent(relative)})" if math.isfinite(rmse) else "diverged"

        return [
            {
                "Simulation": "whole runs" if kind == FREE_RUN else f"{self.horizon} samples at a time",
                "Signal": name,
                "RMSE (share of spread)": error(run, name),
                "Linear model": error(self.linear_runs.get(kind), name),
            }
            for kind, run in self.runs.items()
            for name in run.rmse
        ]

    def _failings(self) -> Iterator[str]:
        kind = min(self.runs, key=lambda kind: worst(self.runs[kind]))
        error = worst(self.runs[kind])
        if error > POOR_PREDICTION:
            miss = (
                f"misses a signal by {percent(error)} of its spread" if math.isfinite(error) else "diverges"
            )
            yield (
                f"The simulated model {miss}. If the plant is unstable without feedback, lower horizon from "
                f"{self.horizon}. Otherwise try an MLP, or log more of the state."
            )
        elif self.linear_runs and error > max(0.01, 1.5 * worst(self.linear_runs[kind])):
            yield "A linear model predicts better. Use a smaller dictionary, or record more varied data."
        if self.rehearsal and self.rehearsal.diverged.any():
            yield (
                f"A step diverges when it is rehearsed on the learned plant, with the limits {self.limits}. "
                "Give wider limits if the actuator has them, or try another bandwidth."
            )
        if failed := 1 - self.measures.get("settled", 1) + self.measures.get("diverged", 0):
            yield (
                f"On the true plant, {100 * failed:.0f} % of the starts do not settle at the target. "
                "Try another bandwidth or other poles, or a richer dictionary."
            )


def worst(run: Validation) -> float:
    """The largest error among the signals, relative to their spreads."""
    return max((error for error in run.relative.values() if not math.isnan(error)), default=math.nan)


def assess(
    model: Linearization,
    experiment: Experiment,
    design: Settings,
    horizon: int = Train.horizon,
    seconds: float = 0.0,
    operating_point: Any = None,
) -> Outcome:
    """`design` holds the controller's options, and `operating_point` is the one that the fit was given."""
    options, loop = controller_options(design), None
    with warnings.catch_warnings(record=True, action="always", category=KGFLWarning) as caught:
        try:
            controller = model.controller(**options)
            repeated = tuple(model.diagnosis.warnings)
            remarks = [str(w.message) for w in caught if not str(w.message).endswith(repeated)]
        except KGFLError as error:
            if any(value is not None for value in design.values()):
                raise
            controller, remarks = None, [str(error)]
        if controller:
            loop = close_loop(experiment, controller, options, moved=bool(np.any(operating_point)))
        runs = simulated(model, experiment.held_out, horizon)
        linear_runs = linear_yardstick(experiment, reading_of(model), horizon)
    return Outcome(model, experiment, horizon, runs, linear_runs, loop, options, controller, remarks, seconds)


def simulated(model: Linearization, data: Trajectories, horizon: int) -> dict[str, Validation]:
    runs = {FREE_RUN: validate(model, data)}
    if max(data.stops - data.starts) > horizon + 1:
        runs["horizon"] = validate(model, data, horizon)
    return runs


def linear_yardstick(experiment: Experiment, reading: Settings, horizon: int) -> dict[str, Validation]:
    """No runs if a linear model cannot be fitted, which is no reason to lose the model."""
    if (key := repr((reading, horizon))) not in experiment.linear_runs:
        LOG.info("Fitting a linear model to compare with")
        with suppress(KGFLError):
            terms = Hermite(1, total_degree=True)
            linear = fit(experiment.fitted, dictionary=terms, gamma=Hermite(0), **reading)
            experiment.linear_runs[key] = simulated(linear, experiment.held_out, horizon)
    return experiment.linear_runs.setdefault(key, {})


def reading_of(model: Linearization) -> Settings:
    """Options with which another fit reads the log as this one did, so that the two can be compared."""
    sampling = {key: getattr(model.diagnosis, key) for key in ("hold", "delay", "window")}
    if not model.signals.output_only:
        return sampling | {"operating_point": model.operating_point}
    if len(model.state_names) > sum(model.relative_degree):
        return sampling  # a fit looks for hidden states only where its order is left free
    return sampling | {"operating_point": model.operating_point, "relative_degree": model.relative_degree}
