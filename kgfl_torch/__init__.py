"""Data-driven feedback linearization with the Koopman generator."""

import sys
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kgfl_torch.analysis.equations import equations
    from kgfl_torch.analysis.validation import validate
    from kgfl_torch.control.attraction import plot_attraction, region_of_attraction
    from kgfl_torch.control.controller import Controller
    from kgfl_torch.control.rehearsal import rehearse
    from kgfl_torch.data.trajectories import Trajectories
    from kgfl_torch.dictionaries.base import Dictionary
    from kgfl_torch.dictionaries.functions import Functions
    from kgfl_torch.dictionaries.hermite import Hermite
    from kgfl_torch.dictionaries.mlp import MLP
    from kgfl_torch.errors import KGFLError, KGFLWarning
    from kgfl_torch.experiments.api import compare, report
    from kgfl_torch.fit import fit
    from kgfl_torch.io import read, stream
    from kgfl_torch.lightning import KGFLDataModule, KGFLModule
    from kgfl_torch.model.file import load
    from kgfl_torch.model.linearization import Linearization
    from kgfl_torch.solvers.training import Training

__version__ = "0.2.0"

__all__ = [
    "MLP",
    "Controller",
    "Dictionary",
    "Functions",
    "Hermite",
    "KGFLDataModule",
    "KGFLError",
    "KGFLModule",
    "KGFLWarning",
    "Linearization",
    "Training",
    "Trajectories",
    "compare",
    "equations",
    "fit",
    "load",
    "plot_attraction",
    "read",
    "region_of_attraction",
    "rehearse",
    "report",
    "stream",
    "validate",
]

# Each is imported on first use: `kgfl --help` needs no torch, and a controller neither Lightning nor pandas.
_HOMES = {
    "Controller": "control.controller",
    "Dictionary": "dictionaries.base",
    "Functions": "dictionaries.functions",
    "Hermite": "dictionaries.hermite",
    "KGFLDataModule": "lightning",
    "KGFLError": "errors",
    "KGFLModule": "lightning",
    "KGFLWarning": "errors",
    "Linearization": "model.linearization",
    "MLP": "dictionaries.mlp",
    "Training": "solvers.training",
    "Trajectories": "data.trajectories",
    "compare": "experiments.api",
    "equations": "analysis.equations",
    "fit": "fit",
    "load": "model.file",
    "plot_attraction": "control.attraction",
    "read": "io",
    "region_of_attraction": "control.attraction",
    "rehearse": "control.rehearsal",
    "report": "experiments.api",
    "stream": "io",
    "validate": "analysis.validation",
}


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name in _HOMES:
            setattr(self, name, getattr(import_module(f"{__name__}.{_HOMES[name]}"), name))
            return vars(self)[name]
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the module fit.py would otherwise put it in the place of the function.
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*__all__, "__version__"]


sys.modules[__name__].__class__ = _Package
