"""What the command line says about its options: the help, its refusals, and the library's advice."""

import difflib
import re
from dataclasses import Field
from typing import Any, get_args

import yaml

from kgfl_torch.errors import KGFLError
from kgfl_torch.experiments import schema
from kgfl_torch.experiments.schema import CONF

KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "one word or path"}
# The library's advice names Python's dictionaries.
PHRASES = {
    r"(?:dictionary=)?(?:kgfl\.)?MLP\(\)|(?<=try )an MLP|(?<=use )an MLP": "dictionary=mlp",
    r"to (phi|theta|gamma) with Functions\(\[\.\.\.\]\)": r"with \1.functions=[...]",
    r"(?:dictionary=)?Functions\(\[\.\.\.\]\)": "dictionary.functions=[...]",
    r"Hermite\(order, total_degree=True\)": "dictionary.total_degree=true",
    r"Trajectories\(y=\.\.\., u=\.\.\.\)": "data.outputs alone",
    r"(?<= )(\w+)='(.)' or '(.)'": r"\1=\2 or \1='\3'",
    r"(?<= )dt=(?![\d-])": "data.dt=",
}
KEYWORD = re.compile(r"""(?<= )(\w+)=(\[[^]]*]|\{[^}]*}|'[\w.]*'|"\w*"|True|False|)""")


def groups(command: str) -> dict[str, str]:
    """Each group of presets that a command has, with its default."""
    found: dict[str, str] = {}
    for entry in yaml.safe_load((CONF / f"{command}.yaml").read_bytes())["defaults"]:
        if entry in list(schema.COMMANDS):
            found |= groups(entry)
        elif isinstance(entry, dict):
            found |= {k.removeprefix("override "): v or "null" for k, v in entry.items() if "@" not in k}
    return found


def listing(command: str) -> str:
    """A command's groups and options, for --help."""
    lines = ["Groups, with the default first:"] if groups(command) else []
    for group, default in groups(command).items():
        lines.append(f"  {group}={' | '.join(dict.fromkeys([default, *schema.choices(group)]))}")
    lines += ["", "Options, with their defaults. What stays null is chosen for you:"]
    lines += option_lines("", schema.COMMANDS[command])
    for name in schema.sections(command):
        if name == "data":
            for choice, kind in schema.DATA.items():
                lines += ["", f"  With data={choice}:", *option_lines("data.", kind)]
        elif name == "plant":
            lines += ["", "  The plant, whose other options are its constructor's arguments:"]
            lines += [line("plant._target_=mine.Duffing", "a subclass of Plant of your own")]
            lines += [line("plant.seed=${seed}", "with plant=six_state: draws the coefficients")]
            lines += [
                line("plant.coefficients=null", "with plant=six_state: ten numbers, in place of a draw")
            ]
        elif name == "dictionary":
            lines += ["", "  The dictionary, and alike for phi., theta. and gamma. alone:"]
            lines += option_lines("dictionary.", schema.Terms)
            lines += [
                line("dictionary._target_=mine.Bumps", "a module of your own; the rest are its arguments")
            ]
        elif name not in schema.ROLES:
            lines += ["", f"  The {name}:", *option_lines(f"{name}.", schema.SECTIONS[name])]
    return "\n".join(lines).strip()


def option_lines(prefix: str, kind: type | None) -> list[str]:
    return [
        line(f"{prefix}{name}={typed(entry.default)}", entry.metadata["note"])
        for name, entry in schema.options(kind).items()
        if entry.metadata
    ]


def line(option: str, note: str) -> str:
    return f"  {option:<34}{note}".rstrip()


def typed(value: Any) -> str:
    """A value as one would type it."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(typed, value))}]"
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return str(value).strip("()") if isinstance(value, complex) else str(value)


def unknown_option(command: str, key: str) -> KGFLError:
    known = schema.every_option(command)
    if key in known:
        needed = "file" if key.removeprefix("data.") in schema.options(schema.File) else "simulated"
        return KGFLError(f"The option {key} needs data={needed}. Add that, or leave the option out.")
    names = [*known, *groups(command)]
    near = [name for name in names if name.endswith(f".{key}")] or difflib.get_close_matches(key, names)
    guess = f" Did you mean {' or '.join(near[:2])}?" if near else ""
    if key.startswith("trainer.") and "trainer.devices" in known:
        return KGFLError(f"Unknown option {key}.{guess} For an argument of lightning.Trainer, write +{key}.")
    return KGFLError(f"Unknown option {key}.{guess} kgfl {command} --help lists them all.")


def wrong_value(key: str, entry: Field, value: Any) -> KGFLError:
    kind, least = KINDS[(get_args(entry.type) or (entry.type,))[0]], entry.metadata.get("least")
    bound = "" if least is None else f", at least {least}"
    remedy = " To name columns, add data=file." if key == "data.states" else ""
    return KGFLError(f"{key} must be {kind}{bound}, not {value!r}.{remedy}")


def for_the_shell(advice: str) -> str:
    """The library's advice, with each keyword argument written as the option that sets it."""
    homes = {"data.": schema.File, "controller.": schema.Controller, "": schema.Train}
    keys = {name: prefix + name for prefix, kind in homes.items() for name in schema.options(kind)}
    keys |= {"dt": "dt", "solver": "solver"}

    def option(match: re.Match[str]) -> str:
        name, value = match.groups()
        if name not in keys:
            return match[0]
        value = re.sub(r"(?<=[,:]) | (?=[+-] )|(?<= [+-]) ", "", value.lower() if value.isalpha() else value)
        return f"{keys[name]}=" + re.sub(r"""['"]([\w.]+)['"]""", r"\1", value)

    for phrase, replacement in PHRASES.items():
        advice = re.sub(phrase, replacement, advice)
    return KEYWORD.sub(option, advice)
