"""The model file: safetensors, with everything else as JSON in its metadata. Nothing in it is ever run."""

import copy
import hashlib
import json
import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from kgfl_torch.dictionaries.base import Dictionary, Space
from kgfl_torch.dictionaries.custom import Custom, Traced
from kgfl_torch.dictionaries.functions import Functions, TamedFunctions
from kgfl_torch.dictionaries.hermite import Hermite, Products
from kgfl_torch.dictionaries.mechanism import Mechanism
from kgfl_torch.dictionaries.mlp import MLP
from kgfl_torch.dictionaries.sum import Sum, leaves
from kgfl_torch.errors import KGFLError, KGFLWarning
from kgfl_torch.model.checks import check_description
from kgfl_torch.model.diagnosis import Diagnosis, Finding
from kgfl_torch.model.extension import Extension
from kgfl_torch.model.features import Bounds, Features
from kgfl_torch.model.input_curve import InputCurve
from kgfl_torch.model.linearization import Linearization, Signals
from kgfl_torch.model.region import Region
from kgfl_torch.model.transform import Fields, LieForm, RowForm
from kgfl_torch.model.uncertainty import Uncertainty

FORMAT, VERSION = "kgfl_torch", 2
PROBE_TOLERANCE = 1e-5  # a model may have been saved in single precision
PROBES = 8  # states at which the features are stored, to recognise a user's module by
DICTIONARIES: dict[str, type[Dictionary]] = {
    kind.__name__: kind for kind in (Hermite, Products, MLP, Mechanism, Functions, TamedFunctions, Traced)
}


def save(model: Linearization, path: str | os.PathLike[str]) -> None:
    diagnosis = asdict(model.diagnosis)
    diagnosis["zero_dynamics"] = [[value.real, value.imag] for value in model.diagnosis.zero_dynamics]
    description = {
        "space": asdict(model.transform.features.space),
        "signals": asdict(model.signals),
        "relative_degree": model.transform.degrees,
        "form": model.transform.form,
        "features": describe(model.transform.features),
        "field_features": describe(model.fields.features),
        "bounds": [model.transform.features.bounds, model.fields.features.bounds],
        "operating_point": model.operating_point,
        "diagnosis": diagnosis,
        "approximate": model.approximate,
        "extension": model.extension and asdict(model.extension),
        "outputs": model.outputs
        and {"features": describe(model.outputs.features), "bounds": model.outputs.features.bounds},
    }
    text = json.dumps(description)
    state = model.state_dict() | {"probes": probes(copy.deepcopy(model).double())}
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in state.items()}
    metadata = {"format": FORMAT, "version": str(VERSION), "model": text, "sha256": checksum(text, tensors)}
    write_atomically(Path(path).expanduser(), safetensors.torch.save(tensors, metadata))


def load(path: str | os.PathLike[str], dictionary: nn.Module | Sequence[nn.Module] = ()) -> Linearization:
    """Read a model that `model.save` wrote.

    The file holds no code. A module of your own is kept as its arithmetic, if it is made of ordinary layers.
    For any other, or to have the module itself back, pass a new one of the same shape as `dictionary`.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise KGFLError(f"There is no file {path}. Give the path of a model.safetensors.")
    damaged = f"{path} is damaged or is not a kgfl_torch model ({{}}). Restore it from a copy, or fit again."
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise KGFLError(damaged.format("it lacks the format's mark"))
            if int(metadata["version"]) > VERSION:
                raise KGFLError(
                    f"{path} has format version {metadata['version']}, which is newer than the {VERSION} "
                    "that this release reads. Upgrade kgfl_torch."
                )
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if checksum(metadata["model"], tensors) != metadata["sha256"]:
            raise KGFLError(damaged.format("its checksum does not match"))
        modules = [dictionary] if isinstance(dictionary, nn.Module) else dictionary
        description = migrated(json.loads(metadata["model"]), int(metadata["version"]))
        check_description(description)
        with torch.random.fork_rng([]):
            model = rebuild(description, tensors, modules)
        stored = tensors.pop("probes", None)
        load_weights(model, tensors, path)
        check_features(model, stored, path)
    except (KGFLError, Warning):
        raise
    except Exception as error:  # a damaged description can fail anywhere
        raise KGFLError(damaged.format(error)) from error
    return model


def load_weights(model: Linearization, tensors: dict[str, Tensor], path: Path) -> None:
    # Traced steps hold their module's weights as constants.
    stand_ins = tuple(
        f"{name}." for name, m in model.named_modules(remove_duplicate=False) if isinstance(m, Traced)
    )
    try:
        model.load_state_dict(
            {name: value for name, value in tensors.items() if not name.startswith(stand_ins)}
        )
    except RuntimeError as error:
        raise KGFLError(
            f"The weights in {path} do not fit the dictionary. Pass the one that was fitted. {error}"
        ) from error
    model.requires_grad_(False).eval()


def probes(model: Linearization) -> Tensor:
    """Every feature at a few states from all over the data."""
    low, high = model.region.box
    shares = np.outer(np.arange(1, PROBES + 1), np.sqrt(np.arange(len(low)) + 0.5)) % 1
    x = model.transform.K.new_tensor(low + shares * (high - low))
    return torch.cat([model.transform.features(x), model.fields.features(x)], dim=1)


def check_features(model: Linearization, stored: Tensor | None, path: Path) -> None:
    """Refuse a module of the right class that computes something else."""
    # Version 1 has no probes, but it does have each feature at the operating point.
    pairs = [
        (features.origin, features.at_centre())
        for features in (model.transform.features, model.fields.features)
    ]
    if stored is None and any(isinstance(part, Custom) for part in model.transform.features.dictionary.parts):
        warnings.warn(
            f"{path} is of format version 1, which cannot show that your module is the one that was fitted. "
            "Check its arguments, and save the model again.",
            KGFLWarning,
            stacklevel=3,
        )
    for then, now in pairs if stored is None else [(stored, probes(model))]:
        if then.shape != now.shape or not torch.allclose(
            then, now, rtol=PROBE_TOLERANCE, atol=PROBE_TOLERANCE, equal_nan=True
        ):
            raise KGFLError(
                f"The dictionary does not give the features that {path} was fitted with. Pass your module "
                "with the arguments that it had in the fit, and several in the order that they had."
            )


def migrated(description: dict[str, Any], version: int) -> dict[str, Any]:
    """The description as the present version has it."""
    if version < 2:
        description["signals"] |= {key: description["diagnosis"][key] for key in ("hold", "delay")}
        description |= {"bounds": [[], []], "operating_point": description["space"]["centre"]}
        diagnosis = description["diagnosis"]
        diagnosis["findings"] = [{"code": "uncoded", "text": text} for text in diagnosis.pop("warnings")]
        diagnosis["model_error"] = float(np.nan_to_num(diagnosis["residual"])) / 3
        diagnosis["choices"] = diagnosis.pop("notes")
    return description


def describe(features: Features) -> list[dict[str, Any]]:
    return [
        describe_own(part) if is_own(part) else {"kind": type(part).__name__, **part.arguments()}
        for part in features.dictionary.parts
    ]


def is_own(part: Dictionary) -> bool:
    return type(part) not in DICTIONARIES.values()


def describe_own(part: Dictionary) -> dict[str, Any]:
    """With its arithmetic, if that can be traced, so that the file opens without the user's code."""
    description: dict[str, Any] = {"kind": "Custom", "module": part.label}
    if isinstance(part, Custom):
        description["scaled"] = part.scaled
    with suppress(KGFLError):
        description["traced"] = {"names": part.names, **part.steps()._asdict()}
    return description


def rebuild(
    description: dict[str, Any], tensors: dict[str, Tensor], modules: Sequence[nn.Module]
) -> Linearization:
    def tuples(section: str) -> dict[str, Any]:
        return {key: tuple(v) if isinstance(v, list) else v for key, v in description[section].items()}

    space, signals = Space(**tuples("space")), Signals(**tuples("signals"))
    centre = torch.zeros(len(signals.input_names + signals.disturbance_names), dtype=torch.float64)
    bounds, field_bounds = (tuple(map(tuple, pairs)) for pairs in description["bounds"])
    fields = Fields(build_features(description["field_features"], space, field_bounds, modules), centre)
    features = build_features(description["features"], space, bounds, modules)
    degrees, m = description["relative_degree"], len(centre)
    transform = (
        LieForm(features, degrees, fields)
        if description["form"] == "lie"
        else RowForm(features, degrees, centre)
    )
    outputs = None
    if named := description.get("outputs"):
        terms = build_features(named["features"], space, tuple(map(tuple, named["bounds"])), modules)
        outputs = RowForm(terms, [1] * len(degrees), centre)
    extension = None
    if description.get("extension"):
        extension = Extension(**tuples("extension"))
        extension = replace(extension, mixing=tuple(map(tuple, extension.mixing)))
    eigenvalues = [complex(*pair) for pair in description["diagnosis"]["zero_dynamics"]]
    findings = [Finding(**finding) for finding in description["diagnosis"]["findings"]]
    diagnosis = Diagnosis(**description["diagnosis"] | {"zero_dynamics": eigenvalues, "findings": findings})
    region, ranges, gains = (
        Region(len(space.names)),
        centre.new_zeros(2, m),
        centre.new_zeros(len(degrees), m),
    )
    curve = (
        InputCurve(tensors["curve.nodes"].double(), tensors["curve.values"].double())
        if "curve.nodes" in tensors
        else None
    )
    changes = [
        tensors.setdefault(f"uncertainty.{name}", values.new_zeros(0, *values.shape))
        for name, values in transform.coefficients._asdict().items()
    ]
    uncertainty = Uncertainty(transform, [transform.coefficients] * len(changes[0]))
    return Linearization(
        transform,
        fields,
        region,
        signals,
        ranges,
        gains,
        diagnosis,
        description["operating_point"],
        curve,
        uncertainty,
        outputs,
        bool(description.get("approximate")),
        extension,
    )


def build_features(
    parts: list[dict[str, Any]], space: Space, bounds: Bounds, modules: Sequence[nn.Module]
) -> Features:
    own = [leaf for module in copy.deepcopy(modules) for leaf in leaves(module) if is_own(leaf)]
    built = []
    for part in parts:
        arguments = {key: value for key, value in part.items() if key != "kind"}
        if part["kind"] != "Custom":
            built.append(DICTIONARIES[part["kind"]](**arguments))
        elif match := [leaf for leaf in own if leaf.label == part["module"]]:
            built.append(leaf := own.pop(own.index(match[0])))
            if isinstance(leaf, Custom):
                # Version 1 scaled the states for any module with parameters, even frozen ones.
                leaf.scaled = part.get("scaled", bool(list(leaf.parameters())))
        elif "traced" in part and not modules:
            built.append(Traced(**part["traced"]))
        else:
            raise KGFLError(
                f"This model uses your own module {part['module']}, and its file holds no code. "
                f"Call load(path, dictionary={part['module']}(...))."
            )
    return Features(Sum(built).bind(space), bounds)


def checksum(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].numpy().tobytes())
    return digest.hexdigest()


def write_atomically(path: Path, content: bytes) -> None:
    """A reader sees the old file or the new one, never a part."""
    draft = path.parent / f".{path.name}.{os.getpid()}.tmp"
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise KGFLError(
            f"Cannot write {path}: {error.strerror}. Choose a file in a folder that you can write to."
        ) from error
    finally:
        if draft.is_file():
            draft.unlink()
