"""`kgfl export`: a saved model's controller as C99 or ONNX."""

from pathlib import Path

from kgfl_torch.errors import KGFLError
from kgfl_torch.experiments.arguments import GAIN_OPTIONS, controller_options
from kgfl_torch.experiments.config_file import saved_settings
from kgfl_torch.experiments.folder import MODEL
from kgfl_torch.experiments.schema import Settings
from kgfl_torch.experiments.usage import for_the_shell, typed
from kgfl_torch.model.file import load


def export(settings: Settings) -> None:
    if settings["model"] is None or settings["to"] is None:
        raise KGFLError(
            "Give the model and the file to write: model=runs/a/model.safetensors to=controller.c"
        )
    path = Path(settings["model"]).expanduser()
    path = path / MODEL if path.is_dir() else path
    model = load(path)
    given = {key: value for key, value in settings["controller"].items() if value is not None}
    options = controller_options(inherited(path, given) | given)
    controller = model.controller(**options)
    notes = controller.notes
    if controller.bandwidth and Path(settings["to"]).suffix.lower() == ".onnx":
        # ONNX holds no memory, so the bandwidth only places the poles.
        poles = [
            [-controller.bandwidth] * (r + (options.get("integral") is True)) for r in model.relative_degree
        ]
        options = {key: value for key, value in options.items() if key != "bandwidth"}
        options = {"poles": poles[0] if len(poles) == 1 else poles, "dt": model.signals.dt} | options
        controller = model.controller(**options)
        notes = [*controller.notes, "ONNX holds no integral, observer or predictor. Export C to have them."]
    files = controller.export(
        settings["to"], precision=settings["precision"], overwrite=settings["overwrite"]
    )
    print("Controller:", *(f"controller.{key}={typed(value)}" for key, value in options.items()))
    print(*map(for_the_shell, notes), sep="\n")
    print("Wrote", " and ".join(map(str, files)))


def inherited(path: Path, given: Settings) -> Settings:
    """The controller options of the model's own run. A new design replaces the whole of the old one."""
    run = saved_settings(path.parent, "train") if path.name == MODEL else None
    earlier = (run or {}).get("controller")
    replaced = GAIN_OPTIONS if GAIN_OPTIONS & set(given) else set()
    return (
        {key: value for key, value in earlier.items() if key not in replaced}
        if isinstance(earlier, dict)
        else {}
    )
