"""From Hydra overrides to checked, plain settings. A config names things, and never points at code."""

import difflib
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from kgfl_torch.errors import KGFLError, check_choice

Settings = dict[str, Any]

# A wheel carries the configs inside the package. A checkout has them beside it.
PACKAGE = Path(__file__).resolve().parents[1]
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"
ROLES = ("phi", "theta", "gamma")
PATHS = ("output_dir", "model", "to")
NAMING_KEYS = ("plant.name", "data.name", "solver.name")  # set by choosing the group
OPTION = re.compile(r"^(\w+): (.*?)(?:  # (.*))?$", re.MULTILINE)

# Options that no library call checks for us.
KINDS: list[tuple[tuple[type, ...], str, str]] = [
    ((bool,), "true or false", "overwrite resume quick data.output data.stream trainer.enable_progress_bar"),
    ((bool,), "true or false", " ".join(f"{role}.total_degree" for role in ("dictionary", *ROLES))),
    ((int,), "a whole number, at least 0", "seed plant.seed"),
    ((int,), "a whole number, at least 1", "horizon solver.patience trainer.max_epochs trainer.num_nodes"),
    ((int, float), "a number, at least 0", "data.dt data.noise data.split"),
    ((str,), "one path", " ".join(PATHS)),
]


def quoted(override: str) -> str:
    """Quote what Hydra's grammar would trip on: spaces, brackets and accents in paths, names and formulas."""
    key, equals, value = override.partition("=")
    if not equals or key.startswith("~"):
        raise KGFLError(f"Expected option=value, but got {override!r}. Put no spaces in a list or around =.")
    if key in PATHS and value not in ("", "null") and not value.startswith(("'", '"')):
        return f"{key}={literal(value)}"  # or 1.10 would be a number
    if parses(override):
        return override
    listed = value.startswith("[") and value.endswith("]")
    items = [item.strip() for item in value[1:-1].split(",")] if listed else [value]
    text = ",".join(item if listed and parses(f"key={item}") else literal(item) for item in items)
    mended = f"{key}=[{text}]" if listed else f"{key}={text}"
    if not parses(mended) or (value.startswith(("[", "{")) and not listed and "]" not in value):
        raise KGFLError(f"Cannot read {override!r}. Write option=value, and a list as option=[a,b].")
    return mended


def literal(text: str) -> str:
    return "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text) + "'"


def parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([override])
    except HydraException:
        return False
    return True


def compose(command: str, overrides: Sequence[str], config_dir: Path | None = None) -> Settings:
    for override in overrides:
        if override.lstrip("+").startswith("hydra"):
            raise KGFLError(f"{override} applies to a sweep. Add -m, or name the folder with output_dir=.")
    with explained(command), hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return settings_of(command, hydra.compose(command, [*overrides, *search_path(config_dir)]))


def search_path(config_dir: Path | None) -> list[str]:
    if config_dir and not config_dir.is_dir():
        raise KGFLError(f"--config-dir must be a folder, but there is none at {config_dir}.")
    return [f"hydra.searchpath=[{literal(f'file://{config_dir.resolve()}')}]"] if config_dir else []


def settings_of(command: str, composed: DictConfig) -> Settings:
    settings: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    known = options(command)
    for section in {key.partition(".")[0] for key in known if "." in key}:
        if not isinstance(settings.get(section), dict):
            raise KGFLError(f"{section} is a group of options, not {settings.get(section)!r}. See --help.")
    foreign: set[str] = set()
    if "data.path" in known:
        check_choice("data.name", settings["data"].get("name"), choices("data"))
        own = yaml.safe_load((CONF / "data" / f"{settings['data']['name']}.yaml").read_bytes())
        foreign, settings["data"] = (
            {f"data.{key}" for key in settings["data"] if key not in own},
            own | settings["data"],
        )
    given = flat(settings)
    for key in given:
        if key in foreign or not (key in known or key in NAMING_KEYS or key.startswith("trainer.")):
            raise unknown_option(command, key)
    for types, description, keys in KINDS:
        for key in sorted(set(keys.split()) & set(given)):
            value, least = given[key], 1 if description.endswith("1") else 0
            optional = given["data.name"] == "file" if key == "data.dt" else known[key][1] == "null"
            fits = type(value) in types and ("number" not in description or value >= least)
            if not fits and not (value is None and optional):
                raise KGFLError(f"{key} must be {description}, not {value!r}.")
    return settings


def flat(settings: Settings) -> Settings:
    """{"data": {"dt": 1}} as {"data.dt": 1}. Deeper levels are values."""
    pairs: Settings = {}
    for key, value in settings.items():
        pairs |= (
            {f"{key}.{name}": item for name, item in value.items()}
            if isinstance(value, dict)
            else {key: value}
        )
    return pairs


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
            hint = f"Choose one of: {', '.join(error.options or choices(group))}."
        raise KGFLError(f"Unknown {group} {name!r}. {hint}") from error
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError) as error:
        if key := re.match(r"Could not override '(.+?)'", str(error)):
            raise unknown_option(command, key[1]) from error
        if swept := re.match(r"Ambiguous value for argument '(.+?)'\n", str(error)):
            raise KGFLError(
                f"{swept[1]} has several values. Add -m to sweep, or write a list as [a,b]."
            ) from error
        causes = [error, error.__cause__] if error.__cause__ else [error]
        lines = dict.fromkeys(str(cause).strip().splitlines()[0].rstrip(".") for cause in causes)
        raise KGFLError(f"{': '.join(lines)}. See kgfl {command} --help.") from error


def unknown_option(command: str, key: str) -> KGFLError:
    known = options(command)
    if key in known:
        return KGFLError(f"The option {key} needs {known[key][0]}. Add that, or leave the option out.")
    if key.startswith("trainer.") and "trainer.devices" in known:
        return KGFLError(f"Unknown option {key}. If it is an argument of lightning.Trainer, write +{key}.")
    if key in ROLES and "phi.order" in known:
        return KGFLError(f"Choose a dictionary for {key} with dictionary@{key}=..., or set {key}.order.")
    names = [*known, *groups(command)]
    near = [name for name in names if name.endswith(f".{key}")] or difflib.get_close_matches(key, names)
    guess = f" Did you mean {' or '.join(near[:2])}?" if near else ""
    return KGFLError(f"Unknown option {key}.{guess} kgfl {command} --help lists them all.")


def sources(command: str) -> str:
    return (CONF / f"{'train' if command == 'compare' else command}.yaml").read_text(encoding="utf-8")


def groups(command: str) -> dict[str, str]:
    """Each group of a command, with its default choice."""
    entries = yaml.safe_load(sources(command)).get("defaults", [])
    chosen = {k: v for entry in entries if isinstance(entry, dict) for k, v in entry.items() if "@" not in k}
    return chosen | ({"plant": "warped_pendulum"} if command == "compare" else {})


def choices(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def declared(command: str) -> Iterator[tuple[str, str, str, str]]:
    """Each option's key, group choice, default and comment, from the file that introduces it."""
    yield from ((key, "", value, note) for key, value, note in OPTION.findall(sources(command)))
    for group, default in groups(command).items():
        for choice in sorted(choices(group), key=lambda name: name != default) if default else []:
            text = (CONF / group / f"{choice}.yaml").read_text(encoding="utf-8")
            for key, value, note in [] if text.startswith("defaults:") else OPTION.findall(text):
                if f"{group}.{key}" not in NAMING_KEYS:
                    yield f"{group}.{key}", f"{group}={choice}", value, note


def options(command: str) -> dict[str, tuple[str, str, str]]:
    known = {key: (group, value, note) for key, group, value, note in declared(command)}
    terms = {key.split(".")[1]: entry for key, entry in known.items() if key.startswith("dictionary.")}
    return known | {f"{role}.{name}": entry for role in ROLES for name, entry in terms.items()}


def listing(command: str) -> str:
    """A command's groups and options, for --help."""
    lines = ["Groups, with the default first:"] if groups(command) else []
    for group, default in groups(command).items():
        lines.append(f"  {group}={' | '.join(dict.fromkeys([default or 'null', *choices(group)]))}")
    lines += ["", "Options, with their defaults. What stays null is chosen for you:"]
    last = ""
    for key, group, value, note in declared(command):
        if group != last:
            name = group.partition("=")[0]
            alike = ", and alike for phi., theta. and gamma. alone" if name == "dictionary" else ""
            lines += ["", f"  With {group}:" if name in ("data", "plant") else f"  The {name}{alike}:"]
        lines.append(f"  {f'{key}={value}':<34}{note}".rstrip())
        last = group
    return "\n".join(lines).strip()
