"""Whether a model file's description makes sense, before anything is allocated for it.

A checksum shows only that the file is as it was written, and anyone can write one.
"""

import math
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from kgfl_torch.dictionaries.base import Space
from kgfl_torch.model.diagnosis import Diagnosis
from kgfl_torch.model.extension import Extension
from kgfl_torch.model.linearization import Signals


def check_description(description: dict[str, Any]) -> None:
    """Raise a ValueError that names the first entry that no fit could have written."""
    for section, kind in ("space", Space), ("signals", Signals), ("diagnosis", Diagnosis):
        for name, annotation in get_type_hints(kind).items():
            if name in description[section] and not _conforms(description[section][name], annotation):
                raise ValueError(f"its {name} is of the wrong type")
    space, signals, degrees = description["space"], description["signals"], description["relative_degree"]
    states = len(space["names"])
    vectors = {name: space[name] for name in ("centre", "scale", "periods")}
    for name, vector in (vectors | {"operating_point": description["operating_point"]}).items():
        if not _conforms(vector, list[float]) or len(vector) != states or not all(map(math.isfinite, vector)):
            raise ValueError(f"its {name} is not one number for each state")
    if not _conforms(degrees, list[int]) or not 0 < min(degrees, default=0) <= sum(degrees) <= states:
        raise ValueError(f"its relative degree {degrees!r:.40} does not suit {states} states")
    if len(degrees) > len(signals["input_names"]):
        raise ValueError("it has more chains than inputs")
    if not (0 < signals["dt"] < math.inf and math.isfinite(signals["delay"])):
        raise ValueError("its interval or its delay is no time")
    if extension := description.get("extension"):
        _check_extension(extension, states, len(signals["input_names"]), len(degrees))


def _check_extension(extension: dict[str, Any], states: int, inputs: int, chains: int) -> None:
    typed = all(_conforms(extension[name], kind) for name, kind in get_type_hints(Extension).items())
    start, mixing, counts, degrees = (extension[key] for key in ("start", "mixing", "integrators", "degrees"))
    if not (
        typed
        and {*map(len, [start, counts, mixing, *mixing])} == {inputs}
        and len(degrees) == chains
        and 0 <= min(counts) <= sum(counts) <= states
        and 0 < min(degrees) <= sum(degrees) <= states + sum(counts)
        and 0 < extension["speed"] < math.inf
        and np.isfinite([start, *mixing]).all()
        and np.linalg.det(mixing)
    ):
        raise ValueError("its dynamic extension does not suit its states and inputs")


def _conforms(value: Any, annotation: Any) -> bool:
    """Whether a value from JSON is the number, text or list of them that is annotated. Other kinds pass."""
    if get_origin(annotation) in (list, tuple):
        return isinstance(value, list) and all(_conforms(item, get_args(annotation)[0]) for item in value)
    if annotation is float and isinstance(value, int):
        return abs(value) < 2**63
    return annotation not in (float, int, str) or isinstance(value, annotation)
