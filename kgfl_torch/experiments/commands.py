"""Each command, from its settings to the files that it leaves."""

import shlex
import warnings
from pathlib import Path

from kgfl_torch.errors import KGFLError, KGFLWarning
from kgfl_torch.experiments import ranks
from kgfl_torch.experiments.config_file import CONFIG
from kgfl_torch.experiments.folder import EVENTS, METRICS, REPORT, TRAINED, run_folder
from kgfl_torch.experiments.schema import Settings

CONTENDERS = ("hermite", "auto", "mlp", "mlp_lie", "own")


def files(command: str) -> list[str]:
    """Patterns for all that a command writes into its folder."""
    if command == "paper":
        from kgfl_torch.experiments.paper import EXPERIMENTS

        return [CONFIG, METRICS, "tables.md", *(f"{name}.png" for name in EXPERIMENTS)]
    parts = [f"{name}/{file}" for name in CONTENDERS for file in TRAINED]
    return TRAINED if command == "train" else [CONFIG, METRICS, REPORT, EVENTS, "tables.md", *parts]


def run(command: str, settings: Settings) -> None:
    # Each command imports its own tools, so that --help and mistakes are answered at once.
    if command == "export":
        from kgfl_torch.experiments.export import export

        return export(settings)
    # The diagnosis repeats what was done to the data, so it is not announced twice.
    with run_folder(command, settings, files(command)) as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", KGFLWarning)
        if settings.get("resume") and (folder / METRICS).exists():
            print(f"The run in {folder} has already finished.")
        elif command == "paper":
            paper(settings, folder)
        elif command == "train":
            from kgfl_torch.experiments.train import train

            train(settings, folder)
        else:
            from kgfl_torch.experiments.compare import compare

            compare(settings, folder)
    if ranks.is_first():
        print(f"\nResults: {folder if command == 'paper' else folder / REPORT}")
        if command != "paper":
            print(f"Curves and figures: tensorboard --logdir {shlex.quote(str(folder))}")
    return None


def paper(settings: Settings, folder: Path) -> None:
    from kgfl_torch.experiments import paper

    names = settings["experiments"]
    if not isinstance(names, str | list | None):
        raise KGFLError(f"experiments must be some of {', '.join(paper.EXPERIMENTS)}, not {names!r}.")
    paper.run(folder, names, settings["quick"], settings["seed"])
