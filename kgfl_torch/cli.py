"""The `kgfl` command. Hydra composes the options, and `experiments` does the work."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import NoReturn

import yaml

import kgfl_torch
from kgfl_torch.errors import KGFLError, KGFLWarning, check_choice
from kgfl_torch.experiments import console, usage

# For each command: what it does, and examples.
COMMANDS = {
    "train": [
        "Fit a model to a built-in plant or to your log, validate it, and write a report.",
        "kgfl train",
        "kgfl train plant=pendulum dictionary=mlp seed=1 output_dir=runs/a",
        "kgfl train data=file data.path=log.csv data.time=t 'data.states=[pos,vel]' data.inputs=torque",
        "kgfl train rig.yaml seed=1",
        "kgfl train --config-dir my dictionary=bumps",
        "kgfl train -m dictionary.order=2,3,4",
    ],
    "compare": [
        "Fit fixed and learned dictionaries to the same data, and say which to use.",
        "kgfl compare",
        "kgfl compare data=file data.path=log.npz data.dt=0.025 data.outputs=th data.inputs=u",
    ],
    "paper": [
        "Rerun the paper's experiments.",
        "kgfl paper",
        "kgfl paper 'experiments=[six_state,example1]' quick=true",
    ],
    "export": [
        "Write a saved model's controller as C99 or ONNX.",
        "kgfl export model=runs/a/model.safetensors to=controller.c",
        "kgfl export model=runs/a to=controller.onnx 'controller.poles=[-3,-4]' 'controller.limits=[-2,2]'",
    ],
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    console.accept_any_name()
    parser = argument_parser()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: complain("Warning", message)  # type: ignore[assignment]
            warnings.simplefilter("default", KGFLWarning)
            arguments = parser.parse_intermixed_args(argv)
            if arguments.command:
                check_choice("command", arguments.command, COMMANDS)
            if arguments.version:
                print(f"kgfl {kgfl_torch.__version__}")
            elif arguments.help or arguments.command is None:
                print(help_page(parser, arguments.command))
            else:
                dispatch(arguments)
    except (KGFLError, OSError) as error:
        complain("Error", error)
        return 1
    except KeyboardInterrupt as interruption:
        print("\nInterrupted.", *interruption.args, file=sys.stderr)
        return 130
    return 0


def complain(kind: str, message: object) -> None:
    print(f"{kind}: {usage.for_the_shell(str(message))}", file=sys.stderr)


def dispatch(arguments: argparse.Namespace) -> None:
    # Here, so that help does not wait for Hydra.
    from kgfl_torch.experiments import commands, config, ranks, sweep
    from kgfl_torch.experiments.overrides import Override

    files = [word for word in arguments.overrides if is_config_file(word)]
    if len(files) > 1:
        raise KGFLError(f"Give one config file, not {' and '.join(files)}.")
    overrides = [Override.read(word) for word in arguments.overrides if word not in files]
    file = Path(files[0]).expanduser() if files else None
    sources = config.Sources.of(arguments.command, file, arguments.config_dir)
    if arguments.cfg:
        print(yaml.safe_dump(config.settings_of(sources, overrides), sort_keys=False), end="")
        return
    with console.progress() if ranks.is_first() else nullcontext():
        if arguments.multirun:
            sweep.sweep(sources, overrides)
        else:
            commands.run(arguments.command, config.settings_of(sources, overrides))


def is_config_file(word: str) -> bool:
    """A file of options, or the folder of a run."""
    if word.endswith((".yaml", ".yml")):
        return "=" not in word or Path(word).is_file()
    return "=" not in word and Path(word, "config.yaml").is_file()


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise KGFLError(f"{message}. Options are written as name=value: see kgfl --help.")


def argument_parser() -> Parser:
    synopsis = f"kgfl {{{','.join(COMMANDS)}}} [flags] [config.yaml] [option=value ...]"
    parser = Parser(prog="kgfl", usage=synopsis, add_help=False)
    parser.add_argument("command", nargs="?", help=argparse.SUPPRESS, metavar="command")
    parser.add_argument("overrides", nargs="*", help=argparse.SUPPRESS)
    flags = parser.add_argument_group("Flags")
    flags.add_argument("-h", "--help", action="store_true", help="show a command's options")
    flags.add_argument("--version", action="store_true", help="print the version")
    flags.add_argument("-m", "--multirun", action="store_true", help="sweep over values such as seed=0,1,2")
    flags.add_argument("--cfg", choices=["job"], help="print the resolved config, and stop")
    flags.add_argument(
        "--config-dir", type=Path, metavar="DIR", help="also look for presets and modules in DIR"
    )
    return parser


def help_page(parser: argparse.ArgumentParser, command: str | None) -> str:
    names = [command] if command else list(COMMANDS)
    parts = [parser.format_help().rstrip(), *(f"{name}: " + "\n  ".join(COMMANDS[name]) for name in names)]
    ending = usage.listing(command) if command else "kgfl <command> --help lists a command's options."
    return "\n\n".join([*parts, ending])
