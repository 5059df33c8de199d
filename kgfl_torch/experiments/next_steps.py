"""What to do after a report, and what to type for it, in the shell or in Python."""

import shlex
from pathlib import Path

from kgfl_torch.experiments.config_file import CONFIG
from kgfl_torch.experiments.outcome import Outcome
from kgfl_torch.experiments.overrides import pasteable
from kgfl_torch.experiments.report import Step
from kgfl_torch.experiments.usage import typed

NO_CONTROLLER = "No controller could be designed. Mend the cause that the warnings name, and fit again."
NO_FORMULA = "Your module cannot be traced, so its controller runs from Python only."


def in_the_shell(outcome: Outcome, folder: Path, compared: bool = False) -> list[Step]:
    """`folder` is the run's. After a comparison, there is no point in advising one."""
    steps: list[Step] = []
    if outcome.concerns:
        again = shlex.join(["kgfl", "train" if compared else "compare", str(folder / CONFIG)])
        what = "To fit again, add options to this" if compared else "To see if another dictionary does better"
        steps.append((f"Deal with the warnings first. {what}:", again))
    if not outcome.controller or not outcome.exportable:
        return [*steps, (NO_FORMULA if outcome.controller else NO_CONTROLLER, "")]
    words = ["kgfl", "export", pasteable("model", folder), "to=controller.c"]
    if outcome.options.get("bandwidth") == "auto":  # without it, the export is not what was rehearsed
        words.append("controller.bandwidth=auto")
    if "limits" not in outcome.options:
        words.append(shlex.quote(f"controller.limits={typed(outcome.limits)}"))
    return [*steps, (export_purpose(outcome), " ".join(words))]


def in_python(outcome: Outcome, model: str = "model") -> list[Step]:
    if not outcome.controller:
        return [(NO_CONTROLLER, "")]
    options = {"limits": outcome.limits} | outcome.options
    arguments = ", ".join(f"{key}={value!r}" for key, value in sorted(options.items()))
    design, first = f"controller = {model}.controller({arguments})", "Deal with the warnings first. "
    if not outcome.exportable:
        return [(first * bool(outcome.concerns) + NO_FORMULA, design)]
    code = f'{design}\ncontroller.export("controller.c")'
    return [(first * bool(outcome.concerns) + export_purpose(outcome), code)]


def export_purpose(outcome: Outcome) -> str:
    hint = (
        ""
        if "limits" in outcome.options
        else " These limits are the range of the log: put in your actuator's."
    )
    return f"Write the controller as C.{hint}"
