"""A config file that is named on the command line: a rig's own, or the one that a run left."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from kgfl_torch.errors import KGFLError
from kgfl_torch.experiments.schema import COMMANDS, FOLDER_OPTIONS, ROLES, Settings, every_option, sections

CONFIG = "config.yaml"
MARK = "# The resolved config of kgfl {}\n"


@dataclass(frozen=True)
class ConfigFile:
    presets: dict[str, str] = field(default_factory=dict)  # the choice for each group
    values: Settings = field(default_factory=dict)
    folder: Path | None = None
    of_a_run: bool = False


def read_config(path: Path, command: str) -> ConfigFile:
    """Presets are chosen as `data: file` or in a Hydra defaults list. All else is an option's value."""
    path = path / CONFIG if path.is_dir() else path
    try:
        text = path.read_text(encoding="utf-8-sig")
        mark = re.match(MARK.format("(.+)"), text)
        values = escaped(yaml.safe_load(text)) if mark else as_typed(text, command)
    except OSError as error:
        raise KGFLError(f"Cannot read the config {path}: {error.strerror}.") from error
    except (UnicodeError, yaml.YAMLError) as error:
        raise KGFLError(f"{path} is not YAML in UTF-8: {' '.join(str(error).split())}") from error
    if not isinstance(values, dict):
        raise KGFLError(f"{path} must hold options, one a line, such as `seed: 1`.")
    if mark and COMMANDS.get(mark[1]) is not COMMANDS[command]:
        job = "one of its numbered folders" if mark[1].endswith("-m") else f"kgfl {mark[1]}"
        raise KGFLError(f"{path} is the config of kgfl {mark[1]}. Repeat it with {job}.")
    if mark:  # a repeat gets a folder of its own
        values = {key: value for key, value in values.items() if key not in FOLDER_OPTIONS}
    presets = listed_presets(values.pop("defaults", []), path)
    for name in (*sections(command), "experiment"):
        if isinstance(values.get(name), str):
            presets[f"dictionary@{name}" if name in ROLES else name] = values.pop(name)
    if isinstance(data := values.get("data"), dict) and (data.get("name") == "file" or "path" in data):
        presets.setdefault("data", "file")
    return ConfigFile(presets, values, path.parent, bool(mark))


def as_typed(text: str, command: str) -> Any:
    """YAML would read the name 20240131_1200 as a number, and the column `on` as true."""
    texts = {key for key, entry in every_option(command).items() if entry.metadata.get("text")}

    def keep(node: yaml.Node, key: str) -> None:
        if isinstance(node, yaml.MappingNode):
            for name, value in node.value:
                keep(value, f"{key}.{name.value}".lstrip("."))
        elif isinstance(node, yaml.SequenceNode) and key in texts:
            for item in node.value:
                keep(item, key)
        elif key in texts and not node.tag.endswith(":null") and node.value not in ("true", "false"):
            node.tag = "tag:yaml.org,2002:str"

    if (root := yaml.compose(text, yaml.SafeLoader)) is None:
        return {}
    keep(root, "")
    if not isinstance(root, yaml.MappingNode):
        return None
    return OmegaConf.to_container(OmegaConf.create(yaml.serialize(root)))  # which reads 1e-3 as a number


def escaped(value: Any) -> Any:
    """A run's config is resolved already, so a ${...} in it is part of a name."""
    if isinstance(value, dict):
        return {key: escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [escaped(item) for item in value]
    return re.sub(r"(\\*)\$\{", lambda m: 2 * m[1] + "\\${", value) if isinstance(value, str) else value


def listed_presets(defaults: Any, path: Path) -> dict[str, str]:
    presets = {}
    for entry in defaults if isinstance(defaults, list) else [defaults]:
        if isinstance(entry, dict):
            for group, choice in entry.items():
                presets[str(group).removeprefix("override ").lstrip("/")] = choice or "null"
        elif str(entry).lstrip("/") not in ("_self_", *COMMANDS):
            raise KGFLError(f"The defaults in {path} must choose presets, as `- data: file`, not {entry!r}.")
    return presets


def saved_settings(folder: Path, command: str) -> Settings | None:
    """The settings of the run that this command left in a folder. They are read as plain data."""
    with suppress(OSError, UnicodeError, yaml.YAMLError):
        text = (folder / CONFIG).read_text(encoding="utf-8")
        if text.startswith(MARK.format(command)) and isinstance(settings := yaml.safe_load(text), dict):
            return settings
    return None
