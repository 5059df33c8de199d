"""`kgfl export`: a saved model's controller as C99 or ONNX."""

from pathlib import Path

from kgfl_torch.errors import KGFLError
from kgfl_torch.experiments.arguments import controller_options
from kgfl_torch.experiments.config import Settings
from kgfl_torch.experiments.folder import MODEL, saved_settings
from kgfl_torch.model.file import load

GAIN_OPTIONS = {"poles", "Q", "R"}


def export(settings: Settings) -> None:
    if settings["model"] is None or settings["to"] is None:
        raise KGFLError(
            "Give the model and the file to write: model=runs/a/model.safetensors to=controller.c"
        )
    path = Path(settings["model"]).expanduser()
    path = path / MODEL if path.is_dir() else path
    model = load(path)
    given = {key: value for key, value in settings["controller"].items() if value is not None}
    options = controller_options(inherited(path, given) | given, model.relative_degree)
    files = model.controller(**options).export(
        settings["to"], precision=settings["precision"], overwrite=settings["overwrite"]
    )
    print("Controller:", ", ".join(f"{key}={value}" for key, value in options.items()))
    print("Wrote", " and ".join(map(str, files)))


def inherited(path: Path, given: Settings) -> Settings:
    """The controller options of the model's own run. New poles or weights replace all of the old ones."""
    run = saved_settings(path.parent, "train") if path.name == MODEL else None
    earlier = (run or {}).get("controller")
    replaced = GAIN_OPTIONS if GAIN_OPTIONS & set(given) else set()
    return (
        {key: value for key, value in earlier.items() if key not in replaced}
        if isinstance(earlier, dict)
        else {}
    )
