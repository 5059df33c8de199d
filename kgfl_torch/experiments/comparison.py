"""Several dictionaries on the same data: which is best, by how much, and which to use."""

import math
from dataclasses import dataclass, field
from functools import cached_property

from kgfl_torch.errors import KGFLError
from kgfl_torch.experiments.outcome import FREE_RUN, POOR_PREDICTION, Outcome, worst
from kgfl_torch.experiments.tables import Row, cell, percent, table
from kgfl_torch.model.linearization import Linearization

LEVEL = 1.25  # errors within this factor of each other are a draw: another seed moves them as much
NEGLIGIBLE = 1e-3  # an error below which no rig could tell two models apart
LINEAR = "Linear model"


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns. Print it for the table, the warnings and the recommendation.

    `models` holds each model by its name, and `best` names the one to use.
    """

    outcomes: dict[str, Outcome]
    failures: dict[str, str] = field(default_factory=dict)  # why a contender could not be fitted

    @classmethod
    def of(cls, outcomes: dict[str, Outcome], failures: dict[str, str]) -> "Comparison":
        if not outcomes:
            raise KGFLError(next(iter(failures.values())))
        return cls(outcomes, failures)

    def __repr__(self) -> str:
        warnings = [f"Warning, {name}: {line}" for name, lines in self.warnings.items() for line in lines]
        verdict = f"{self.headline}. {self.margin}\n{self.recommendation}"
        return "\n\n".join(filter(None, [table(self.rows()), "\n".join(warnings), verdict]))

    @property
    def models(self) -> dict[str, Linearization]:
        return {name: outcome.model for name, outcome in self.outcomes.items()}

    @property
    def warnings(self) -> dict[str, list[str]]:
        """By model. Those that all of them share come once, since they are about the data."""
        concerns = {name: outcome.concerns for name, outcome in self.outcomes.items()}
        first, *others = concerns.values()
        shared = [line for line in first if others and all(line in lines for lines in others)]
        own = {name: [line for line in lines if line not in shared] for name, lines in concerns.items()}
        failed = {name: [f"It could not be fitted. {reason}"] for name, reason in self.failures.items()}
        return {name: lines for name, lines in ({"All models": shared} | own | failed).items() if lines}

    @cached_property
    def kind(self) -> str:
        """The simulation that is compared: whole runs, unless no model can follow those."""
        least = min(worst(outcome.runs[FREE_RUN]) for outcome in self.outcomes.values())
        return FREE_RUN if least < POOR_PREDICTION else list(self._first.runs)[-1]

    @property
    def restarts(self) -> str:
        return "" if self.kind == FREE_RUN else f", with a restart every {self._first.horizon} samples"

    @property
    def measure(self) -> str:
        """What ranks the models. A closed loop on the true plant says most, where all of them have one."""
        looped = [outcome.measures.get("linearization_error", math.nan) for outcome in self.outcomes.values()]
        usable = not any(map(math.isnan, looped)) and math.isfinite(min(looped))
        return "linearization error" if usable else "prediction error"

    @cached_property
    def errors(self) -> dict[str, float]:
        """Best first. A loop that settles from fewer starts comes later, whatever its error."""
        errors = {
            name: outcome.measures["linearization_error"]
            if self.measure == "linearization error"
            else worst(outcome.runs[self.kind])
            for name, outcome in self.outcomes.items()
        }
        errors = {name: math.inf if math.isnan(error) else error for name, error in errors.items()}
        return dict(sorted(errors.items(), key=lambda item: (-self._settled(item[0]), item[1])))

    @property
    def linear_error(self) -> float | None:
        """The prediction error of a linear model, which reads the log as the winner does."""
        run = self.outcomes[next(iter(self.errors))].linear_runs.get(self.kind)
        return worst(run) if run else None

    @property
    def best(self) -> str:
        """The winner, unless a fixed dictionary does as well: its formulas can be read and checked."""
        winner = next(iter(self.errors))
        enough = max(LEVEL * self.errors[winner], NEGLIGIBLE)
        peers = [
            n for n, e in self.errors.items() if e <= enough and self._settled(n) == self._settled(winner)
        ]
        return next((name for name in peers if not self.outcomes[name].learned), winner)

    @property
    def headline(self) -> str:
        (winner, least), *others = self.errors.items()
        if not math.isfinite(least):
            return "Every model diverges"
        if not others:
            return f"Only {winner} was fitted"
        second, error = others[0]
        level = error <= LEVEL * least and self._settled(second) == self._settled(winner)
        return f"{winner} and {second} are level" if level else f"{winner} wins"

    @property
    def margin(self) -> str:
        """The winner against the next best, and against the best of the other sort, fixed or learned."""
        winner, *others = self.errors
        learned = self.outcomes[winner].learned
        rivals = [*others[:1], *[name for name in others if self.outcomes[name].learned != learned][:1]]
        sentences = [f"{winner} has a {self.measure} of {percent(self.errors[winner])}."]
        for name in dict.fromkeys(rivals):
            sort = "fixed" if learned else "learned"
            role = (
                "The next best" if self.outcomes[name].learned == learned else f"The best {sort} dictionary"
            )
            sentences.append(f"{role}, {name}, {self._gap(name, winner)}.")
        return " ".join(sentences)

    @property
    def recommendation(self) -> str:
        best, winner = self.best, next(iter(self.errors))
        outcome, linear = self.outcomes[best], self.linear_error
        predicted = worst(outcome.runs[self.kind])
        if not predicted < POOR_PREDICTION or self._settled(best) < 1:
            return f"Use none of them yet. {best} comes closest, so start from its warnings."
        advice = f"Use {best}."
        if best != winner:
            advice = f"Use {best}: it is accurate enough, and has formulas that you can check."
        if linear is not None and linear <= LEVEL * predicted:
            advice += " A linear model predicts this log as well, so a linear controller may do."
        count = len(outcome.concerns)
        return advice + (f" Read its warning{'s' * (count > 1)} first." if count else "")

    def rows(self) -> list[Row]:
        rows: list[Row] = []
        for name in self.errors:
            outcome, measures = self.outcomes[name], self.outcomes[name].measures
            looped = {"Linearization error": "linearization_error", "Starts settled": "settled"}
            rows.append(
                {
                    "Dictionary": name,
                    "Residual": percent(outcome.model.diagnosis.residual),
                    "Prediction error": percent(worst(outcome.runs[self.kind])),
                    **{head: percent(measures[key]) for head, key in looped.items() if key in measures},
                    **({"Q_T": cell(measures["q_t"])} if "q_t" in measures else {}),
                    "Fit (s)": f"{outcome.seconds:.1f}",
                }
            )
        if self.linear_error is not None:
            rows.append({"Dictionary": LINEAR, "Prediction error": percent(self.linear_error)})
        heads = dict.fromkeys(head for row in rows for head in row)
        return [heads | row for row in rows]

    @property
    def _first(self) -> Outcome:
        return next(iter(self.outcomes.values()))

    def _settled(self, name: str) -> float:
        measures = self.outcomes[name].measures
        return measures.get("settled", 1.0) - measures.get("diverged", 0.0)

    def _gap(self, name: str, winner: str) -> str:
        error, least = self.errors[name], self.errors[winner]
        if self._settled(name) < self._settled(winner):
            return f"settles from {percent(self._settled(name))} of the starts"
        if not math.isfinite(error):
            return "diverges"
        return f"has {percent(error)}, which is {times(error / max(least, 1e-300))} times as much"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.1f}" if ratio >= LEVEL else f"{ratio:.2f}"
