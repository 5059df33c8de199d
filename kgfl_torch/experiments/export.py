"""`kgfl export`: a saved model's controller as C99 or ONNX."""

import warnings
from dataclasses import fields, replace
from pathlib import Path

from kgfl_torch.control.assembly import assemble
from kgfl_torch.control.options import Options
from kgfl_torch.errors import KGFLError, KGFLWarning
from kgfl_torch.experiments.arguments import GAIN_OPTIONS, controller_options
from kgfl_torch.experiments.config_file import saved_settings
from kgfl_torch.experiments.folder import MODEL
from kgfl_torch.experiments.schema import Controller, Settings
from kgfl_torch.experiments.usage import for_the_shell, typed
from kgfl_torch.model.file import load
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.rate import has_hidden_states

ONNX = "ONNX holds no integral, observer or predictor. Export C to have them."
PLAIN = (
    "No design was given, so only the poles were chosen. controller.bandwidth=auto adds integral action, and "
    "any observer and predictor. Its step takes a memory as the first argument."
)
READY = "No design was given, and this model needs {}, so the step takes a memory as its first argument."


def export(settings: Settings) -> None:
    if settings["model"] is None or settings["to"] is None:
        raise KGFLError(
            "Give the model and the file to write: model=runs/a/model.safetensors to=controller.c"
        )
    path = Path(settings["model"]).expanduser()
    path = path / MODEL if path.is_dir() else path
    model = load(path)
    given = {key: value for key, value in settings["controller"].items() if value is not None}
    onnx = Path(settings["to"]).suffix.lower() == ".onnx"
    options, notes = design(model, inherited(path, given) | given, onnx)
    controller = model.controller(**options)
    files = controller.export(
        settings["to"], precision=settings["precision"], overwrite=settings["overwrite"]
    )
    print("Controller:", *(f"controller.{key}={typed(value)}" for key, value in options.items()))
    print(*map(for_the_shell, [*controller.notes, *notes]), sep="\n")
    print("Wrote", " and ".join(map(str, files)))


def inherited(path: Path, given: Settings) -> Settings:
    """The controller options of the model's own run. A new design replaces the whole of the old one."""
    run = saved_settings(path.parent, "train") if path.name == MODEL else None
    earlier = (run or {}).get("controller")
    if not isinstance(earlier, dict):
        return {}
    replaced = GAIN_OPTIONS if GAIN_OPTIONS & set(given) else set()
    return {key: value for key, value in earlier.items() if value is not None and key not in replaced}


def design(model: Linearization, given: Settings, onnx: bool) -> tuple[Settings, list[str]]:
    """The arguments of `model.controller`, and sentences on what was chosen.

    A memory changes the signature of the C step. So unless a design asks for one, it comes only with a need.
    """
    options = controller_options(given)
    if "bandwidth" not in options or ("bandwidth" in given and not onnx):
        return options, []
    if not onnx and model.extension:
        return options, [READY.format("integrators before its inputs")]
    if not onnx and has_hidden_states(model):
        return options, [READY.format("an observer for the states that are not measured")]
    plain, why, robust = by_poles(model, options)
    if not onnx and model.delay > 0 and not robust:
        return options, [READY.format("a predictor over its delay")]
    return plain, [*why, ONNX if onnx else PLAIN]


def by_poles(model: Linearization, options: Settings) -> tuple[Settings, list[str], bool]:
    """A design in which the bandwidth only places the poles, the reason for it, and whether it is robust."""
    unset = dict.fromkeys(field.name for field in fields(Controller))
    bare = Options(**unset | {"integral": False, "observer": False} | options, predicts=False)
    checked = replace(bare, setpoint=None).completed(model)
    with warnings.catch_warnings(action="ignore", category=KGFLWarning):  # the controller repeats them
        law, bandwidth, doubts = assemble(model, checked)
    assert bandwidth is not None
    poles = [[-bandwidth] * (r + checked.integral) for r in model.relative_degree]
    rest = {key: value for key, value in options.items() if key != "bandwidth"}
    why = [law.notes[1]] if checked.bandwidth == "auto" else []
    return {"poles": poles[0] if len(poles) == 1 else poles, "dt": checked.dt} | rest, why, not doubts
