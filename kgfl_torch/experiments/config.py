"""From a command line to checked, plain settings: presets, then a config file, then the typed options."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException, ValidationError

from kgfl_torch.errors import KGFLError, check_choice
from kgfl_torch.experiments import schema
from kgfl_torch.experiments.config_file import ConfigFile, read_config
from kgfl_torch.experiments.overrides import Override, literal
from kgfl_torch.experiments.schema import CONF, DICTIONARIES, TARGET, Settings, flat
from kgfl_torch.experiments.usage import unknown_option, wrong_value


@dataclass(frozen=True)
class Sources:
    """Where a command finds settings, beside its typed options."""

    command: str
    file: ConfigFile
    folders: tuple[Path, ...]  # with presets of the user's own
    seen: dict[tuple[str, ...], Any] = field(
        default_factory=dict
    )  # a sweep's jobs mostly share their presets

    @classmethod
    def of(cls, command: str, file: Path | None = None, config_dir: Path | None = None) -> "Sources":
        if config_dir and not config_dir.is_dir():
            raise KGFLError(f"--config-dir must be a folder, but there is none at {config_dir}.")
        with explained(command):
            read = read_config(file, command) if file else ConfigFile()
        folders = [config_dir, None if read.of_a_run else read.folder]
        return cls(command, read, tuple(folder.resolve() for folder in folders if folder))

    def is_preset(self, override: Override) -> bool:
        group = override.key.partition("@")[0]
        return not override.typed.startswith("{") and bool(schema.choices(group, *self.folders))

    def composed(self, *presets: str) -> Settings:
        presets = tuple(preset for preset in presets if preset != "experiment=null")  # Hydra refuses it
        if presets not in self.seen:
            with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
                config = hydra.compose(self.command, [*presets, *self.for_hydra])
            self.seen[presets] = OmegaConf.to_container(config)
        return copy.deepcopy(self.seen[presets])

    @property
    def for_hydra(self) -> list[str]:
        return [f"hydra.searchpath=[{','.join(literal(f'file://{folder}') for folder in self.folders)}]"]


def compose(command: str, arguments: Sequence[str], config_dir: Path | None = None) -> Settings:
    return settings_of(Sources.of(command, None, config_dir), [Override.read(text) for text in arguments])


def settings_of(sources: Sources, overrides: Sequence[Override]) -> Settings:
    command, file = sources.command, sources.file
    for override in overrides:
        if override.key.startswith("hydra"):
            raise KGFLError(f"{override} applies to a sweep. Add -m, or name the folder with output_dir=.")
    with explained(command):
        settings = with_presets(sources, [override for override in overrides if sources.is_preset(override)])
        for override in (override for override in overrides if not sources.is_preset(override)):
            apply(override, settings, command)
        settings = checked(settings, command)
    if "search_path" in settings:
        given = settings["search_path"] or []
        folders = [*([given] if isinstance(given, str) else given), Path.cwd(), *sources.folders]
        settings["search_path"] = list(dict.fromkeys(str(Path(folder).absolute()) for folder in folders))
    if file.of_a_run and not settings["output_dir"] and (settings["overwrite"] or settings.get("resume")):
        settings["output_dir"] = str(file.folder)
    return settings


def with_presets(sources: Sources, chosen: Sequence[Override]) -> Settings:
    """The config file, between its own presets and those of the command line."""
    composed = sources.composed
    for override in chosen:
        override.value(text=True)  # refuses several
    typed, file = composed(*map(str, chosen)), sources.file
    if not file.values and not file.presets:
        return typed
    settings, plain = composed(*(f"{group}={name}" for group, name in file.presets.items())), composed()
    for key, value in file.values.items():
        update(settings, key, value)
    named = {override.key.rpartition("@")[2] for override in chosen}
    for key, value in typed.items():
        if not isinstance(value, dict) or not isinstance(settings.get(key), dict):
            settings |= {key: value} if value != plain.get(key) else {}
        elif key not in named:  # an experiment may have set some of it
            settings[key] |= {name: v for name, v in value.items() if v != plain.get(key, {}).get(name)}
        elif key in ("plant", *DICTIONARIES) or (key == "data" and value["name"] != settings[key]["name"]):
            settings[key] = value  # another thing altogether
        else:
            settings[key] |= value
    return settings


def update(settings: Settings, key: str, value: Any) -> None:
    both = isinstance(value, dict) and isinstance(settings.get(key), dict)
    settings[key] = settings[key] | value if both else value


def apply(override: Override, settings: Settings, command: str) -> None:
    section, dot, name = override.key.partition(".")
    if not dot:
        entry = schema.options(schema.COMMANDS[command]).get(section)
        return update(settings, section, override.value(bool(entry and entry.metadata.get("text"))))
    if section not in schema.sections(command):
        raise unknown_option(command, override.key)
    values = section_of(settings, section, command)
    entry = schema.options(schema.schema_of(section, values)).get(name)
    if section == "trainer" and not (entry or override.added or name in values):
        raise unknown_option(command, override.key)
    *path, last = name.split(".")
    for step in path:
        values = values.setdefault(step, {})
        if not isinstance(values, dict):
            raise unknown_option(command, override.key)
    return update(values, last, override.value(bool(entry and entry.metadata.get("text"))))


def section_of(settings: Settings, name: str, command: str) -> Settings:
    values = settings.setdefault(name, {})
    if name in schema.ROLES and isinstance(values, str):
        raise KGFLError(f"Choose a dictionary for {name} with dictionary@{name}=..., or set {name}.order.")
    if not isinstance(values, dict):
        raise KGFLError(f"{name} is a group of options, not {values!r}. See kgfl {command} --help.")
    return values


def checked(settings: Settings, command: str) -> Settings:
    """With every default filled in, every ${...} resolved, and every value of its option's type."""
    sections = {name: section_of(settings, name, command) for name in schema.sections(command)}
    if "data" in sections:
        check_choice("data.name", sections["data"].get("name"), schema.DATA)
    if TARGET in sections.get("plant", {}):
        sections["plant"].pop("name", None)  # of the default plant
    schemas = {name: schema.schema_of(name, values) for name, values in sections.items()}
    schemas[""], sections[""] = (
        schema.COMMANDS[command],
        {k: settings[k] for k in settings if k not in schemas},
    )
    for name, kind in schemas.items():
        known = schema.options(kind)
        for key in sections[name] if kind and name != "trainer" else ():
            if key not in known:
                raise unknown_option(command, f"{name}.{key}".lstrip("."))
        sections[name] = {key: entry.default for key, entry in known.items()} | sections[name]
    filled: Any = OmegaConf.create(sections.pop("") | sections)
    resolved: Any = OmegaConf.to_container(filled, resolve=True, throw_on_missing=True)
    for name, kind in schemas.items():
        if kind:
            convert(resolved[name] if name else resolved, kind, name)
    for key, value in flat(resolved).items():
        if key.endswith(f".{TARGET}") and not isinstance(value, str):
            raise KGFLError(f"{key} must name a class, such as mine.Bumps, not {value!r}.")
    return resolved


def convert(values: Settings, kind: type, section: str) -> None:
    """Pass each number and flag through its structured config, which converts it or refuses it."""
    node = OmegaConf.structured(kind)
    for name, entry in schema.options(kind).items():
        value, least = values[name], entry.metadata.get("least")
        if entry.type is Any or (isinstance(value, str) and entry.metadata.get("text")):
            continue
        try:
            node[name] = value
            values[name] = node[name]
            if least is not None and value is not None and not values[name] >= least:
                raise ValidationError
        except ValidationError:
            raise wrong_value(f"{section}.{name}".lstrip("."), entry, value) from None


@contextmanager
def explained(command: str) -> Iterator[None]:
    """Hydra's complaints, in this program's terms."""
    try:
        yield
    except KGFLError:
        raise
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if group == "hydra/launcher":
            hint = 'Choose joblib, slurm or submitit_local. They need pip install ".[sweep]" in a clone.'
        else:
            listed = ", ".join(error.options or schema.choices(group))
            hint = f"Choose one of: {listed}. For DIR/{group}/{name}.yaml of your own, add --config-dir DIR."
        raise KGFLError(f"Unknown {group} {name!r}. {hint}") from error
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError) as error:
        causes = [error, error.__cause__] if error.__cause__ else [error]
        lines = dict.fromkeys(str(cause).strip().partition("\n")[0].rstrip(".") for cause in causes)
        raise KGFLError(f"{': '.join(lines)}. See kgfl {command} --help.") from error
