"""The `kgfl` command. Hydra composes the options, and `experiments` does the work."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import yaml

from kgfl_torch.errors import KGFLError, KGFLWarning
from kgfl_torch.experiments import commands, config
from kgfl_torch.experiments.sweep import sweep

# For each command: what it does, and examples.
COMMANDS = {
    "train": [
        "Fit a model to a built-in plant or to your log, validate it, and write a report.",
        "kgfl train",
        "kgfl train plant=pendulum dictionary=mlp seed=1 output_dir=runs/a",
        "kgfl train data=file data.path=log.csv data.time=t data.states=[pos,vel] data.inputs=[torque]",
        "kgfl train -m dictionary.order=2,3,4",
    ],
    "compare": [
        "Fit fixed and learned dictionaries to the same data, and print them side by side.",
        "kgfl compare",
        "kgfl compare data=file data.path=log.npz data.dt=0.025 data.outputs=[th] data.inputs=[u]",
    ],
    "paper": [
        "Rerun the paper's experiments.",
        "kgfl paper",
        "kgfl paper experiments=[six_state,example1] quick=true",
    ],
    "export": [
        "Write a saved model's controller as C99 or ONNX.",
        "kgfl export model=runs/a/model.safetensors to=controller.c",
        "kgfl export model=runs/a to=controller.onnx controller.poles=[-3,-4] controller.limits=[-2,2]",
    ],
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    parser = argument_parser()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"Warning: {message}", file=sys.stderr)  # type: ignore[assignment]
            warnings.simplefilter("default", KGFLWarning)
            dispatch(parser, parser.parse_intermixed_args(argv))
    except (KGFLError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interruption:
        print("\nInterrupted.", *interruption.args, file=sys.stderr)
        return 130
    return 0


def dispatch(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    command = arguments.command
    if arguments.help or command is None:
        print(help_page(parser, command))
        return
    overrides = [config.quoted(override) for override in arguments.overrides]
    if arguments.multirun and not arguments.cfg:
        sweep(command, overrides, arguments.config_dir)
    elif arguments.cfg:
        print(
            yaml.safe_dump(config.compose(command, overrides, arguments.config_dir), sort_keys=False), end=""
        )
    else:
        commands.run(command, config.compose(command, overrides, arguments.config_dir))


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise KGFLError(f"{message}. Options are written as name=value: see kgfl --help.")


def argument_parser() -> Parser:
    usage = f"kgfl {{{','.join(COMMANDS)}}} [flags] [option=value ...]"
    parser = Parser(prog="kgfl", usage=usage, add_help=False)
    parser.add_argument("command", nargs="?", choices=COMMANDS, help=argparse.SUPPRESS, metavar="command")
    parser.add_argument("overrides", nargs="*", help=argparse.SUPPRESS)
    flags = parser.add_argument_group("Flags")
    flags.add_argument("-h", "--help", action="store_true", help="show a command's options")
    flags.add_argument("-m", "--multirun", action="store_true", help="sweep over values such as seed=0,1,2")
    flags.add_argument("--cfg", choices=["job"], help="print the resolved config, and stop")
    flags.add_argument("--config-dir", type=Path, metavar="DIR", help="also look for config groups in DIR")
    return parser


def help_page(parser: argparse.ArgumentParser, command: str | None) -> str:
    names = [command] if command else list(COMMANDS)
    parts = [parser.format_help().rstrip(), *(f"{name}: " + "\n  ".join(COMMANDS[name]) for name in names)]
    ending = config.listing(command) if command else "kgfl <command> --help lists a command's options."
    return "\n\n".join([*parts, ending])
