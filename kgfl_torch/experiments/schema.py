"""Every option of the commands, as structured configs: its type, its default and its line of help.

The files in conf/ are presets, which set some of these. Nothing heavy is imported, so help comes at once.
"""

from dataclasses import Field, dataclass, field, fields
from pathlib import Path
from typing import Any

Settings = dict[str, Any]

# A wheel carries the configs inside the package. A checkout has them beside it.
PACKAGE = Path(__file__).resolve().parents[1]
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"
ROLES = ("phi", "theta", "gamma")
DICTIONARIES = ("dictionary", *ROLES)
FOLDER_OPTIONS = ("output_dir", "overwrite", "resume")
TARGET = "_target_"


def option(default: Any, note: str = "", least: float | None = None) -> Any:
    return field(default=default, metadata={"note": note, "least": least})


def text(note: str) -> Any:
    """Names, paths or formulas. They stay as they were typed, even if they look like numbers."""
    return field(default=None, metadata={"note": note, "text": True})


@dataclass
class Simulated:
    name: str = "simulated"
    runs: int | None = option(None, "by default the plant's own number", 1)
    steps: int | None = option(None, "in each run", 1)
    dt: float = option(0.01, "in seconds", 0)
    hold: int = option(1, "steps for which each random input lasts", 1)
    noise: float = option(0.0, "standard deviation of the sensors' noise", 0)
    output: bool = option(False, "log the plant's output y beside the states")
    states: bool = option(True, "false logs y alone")


@dataclass
class File:
    name: str = "file"
    path: Any = text("a file, a list of files, a folder or a glob; files with different signals are joined")
    inputs: Any = text("column names, such as [torque]")
    states: Any = text("such as [pos,vel]")
    outputs: Any = text("beside the states, or in their place")
    disturbances: Any = text("measured, but not set by the controller")
    time: str | None = text("the column of time stamps; by default, each signal's own clock")
    dt: float | None = option(None, "the sampling interval in seconds, in place of time", 0)
    run: str | None = text("a column that numbers the runs")
    angles: Any = text("wrapped angles, such as [pos]; by default they are detected")
    time_unit: str | None = text("s, ms, us, ns, min, h or d")
    decimal: str | None = text(". or ,")
    encoding: str | None = text("of a text file")
    sheet: str | None = text("of a workbook")
    split: float = option(0.2, "the share held out from the fit; 0 fits it all", 0)
    test: Any = text("other files to validate on, in place of a split")
    stream: bool = option(False, "read one file at a time, and hold out the last")


@dataclass
class Terms:
    order: int | None = option(None, "Hermite polynomials of this degree in each state")
    total_degree: bool = option(False, "order bounds the sum of the degrees instead")
    functions: Any = text("formulas, such as [sin(pos),sign(vel)]")
    hidden: Any = option(None, "an MLP with these layers, such as [32,32]")
    activation: str = option("tanh", "or sin")


@dataclass
class Solver:
    name: str = "auto"
    patience: int | None = option(None, "Lightning stops after so many epochs without gain", 1)
    batch_size: int | None = option(None, "windows in one of Lightning's batches, over all ranks")


@dataclass
class Trainer:
    accelerator: str = option("cpu", "+trainer.<name>=... adds any other argument of lightning.Trainer")
    devices: Any = option(1, "processes on each node")
    num_nodes: int = option(1, "more than one needs torchrun or srun", 1)
    strategy: str = option("auto", "DDP, when there are several processes")
    max_epochs: int | None = option(None, least=1)
    enable_progress_bar: bool = option(True)


@dataclass
class Controller:
    bandwidth: Any = option(None, "in rad/s, or auto: the ready-to-run controller, which has a memory")
    poles: Any = option(None, "such as [-2+1j,-2-1j], with one list for each input")
    Q: Any = option(None, "LQR weights on z, in place of poles")
    R: Any = option(None, "LQR weights on v")
    setpoint: Any = option(None, "a state, or a value for each logged output")
    integral: bool | None = option(None, "true adds integral action, and takes one more pole a chain")
    dt: float | None = option(None, "design for an input that is held this long")
    limits: Any = option(None, "[low,high]")
    observer: Any = option(None, "true or a bandwidth: run on samples of y alone, or filter x")


@dataclass
class Run:
    output_dir: str | None = text("by default a new folder under runs/")
    overwrite: bool = option(False, "replace an earlier run in output_dir")


@dataclass
class Train(Run):
    resume: bool = option(False, "go on with an interrupted run in output_dir")
    seed: int = option(0, "of the simulated data and of a network's first weights", 0)
    horizon: int = option(50, "samples between restarts, in the second of the two free runs", 1)
    relative_degree: Any = option(None, "such as 2, or [3,1] with two inputs")
    operating_point: Any = option(None, "the state to steer to, such as [0,0]")
    form: str | None = option(None, "rows, or lie for the paper's z = D(x) K")
    with_default: bool | None = option(None, "true keeps the default's terms beside a learnable dictionary")
    sparse: bool | None = option(None, "false keeps every term of theta and gamma")
    window: int | None = option(None, "intervals that the residual is averaged over")
    hold: str | None = option(None, "held or smooth: the input between samples")
    delay: float | None = option(None, "of the input, in samples")
    scheme: str | None = option(None, "trapezoid, or forward for the paper's differences")
    search_path: Any = text("folders in which to look for relative data paths and _target_ modules")


@dataclass
class Paper(Run):
    seed: int = option(0, least=0)
    experiments: Any = text(
        "some of van_der_pol, six_state, output_feedback, dictionary_order, data_size, sampling_interval, "
        "example1"
    )
    quick: bool = option(False, "cut each experiment down to seconds")


@dataclass
class Export:
    model: str | None = text("a model.safetensors, or the folder of its run")
    to: str | None = text("a .c file, which gets a .h beside it, or an .onnx file")
    precision: str = option("double", "or float")
    overwrite: bool = option(False, "replace a file that is not an earlier export")


COMMANDS: dict[str, type] = {"train": Train, "compare": Train, "paper": Paper, "export": Export}
DATA: dict[str, type] = {"simulated": Simulated, "file": File}
# A plant has no schema: its options are its constructor's arguments.
SECTIONS: dict[str, type | None] = {
    "plant": None,
    "data": Simulated,
    **dict.fromkeys(DICTIONARIES, Terms),
    "solver": Solver,
    "trainer": Trainer,
    "controller": Controller,
}


def sections(command: str) -> list[str]:
    return {"paper": [], "export": ["controller"]}.get(command, list(SECTIONS))


def schema_of(section: str, values: Settings) -> type | None:
    """The schema for a section that holds these values. None if they go to a constructor."""
    if section in DICTIONARIES and TARGET in values:
        return None
    return DATA.get(str(values.get("name"))) if section == "data" else SECTIONS[section]


def options(schema: type | None) -> dict[str, Field]:
    return {entry.name: entry for entry in fields(schema)} if schema else {}


def every_option(command: str) -> dict[str, Field]:
    """By dotted key. Where both kinds of data have an option, this gives that of files."""
    parts = [(f"{name}.", SECTIONS[name]) for name in sections(command)]
    parts += [("data.", File)] if "data" in sections(command) else []
    return {
        prefix + name: entry
        for prefix, schema in [("", COMMANDS[command]), *parts]
        for name, entry in options(schema).items()
    }


def choices(group: str, *folders: Path) -> list[str]:
    return sorted({path.stem for folder in (CONF, *folders) for path in (folder / group).glob("*.yaml")})


def flat(settings: Settings) -> Settings:
    """{"data": {"dt": 1}} as {"data.dt": 1}. Deeper levels are values."""
    pairs: Settings = {}
    for key, value in settings.items():
        inner = value if isinstance(value, dict) else None
        pairs |= {key: value} if inner is None else {f"{key}.{name}": item for name, item in inner.items()}
    return pairs
