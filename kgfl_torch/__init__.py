"""Data-driven feedback linearization with the Koopman generator."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kgfl_torch.analysis.equations import equations
from kgfl_torch.analysis.validation import validate
from kgfl_torch.control.attraction import plot_attraction, region_of_attraction
from kgfl_torch.control.controller import Controller
from kgfl_torch.control.rehearsal import rehearse
from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.dictionaries.functions import Functions
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.dictionaries.mlp import MLP
from kgfl_torch.errors import KGFLError, KGFLWarning
from kgfl_torch.fit import fit
from kgfl_torch.model.file import load
from kgfl_torch.model.linearization import Linearization

if TYPE_CHECKING:
    from kgfl_torch.io import read, stream
    from kgfl_torch.lightning import KGFLDataModule, KGFLModule
    from kgfl_torch.solvers.training import Training

__version__ = "0.2.0"

__all__ = [
    "MLP",
    "Controller",
    "Functions",
    "Hermite",
    "KGFLDataModule",
    "KGFLError",
    "KGFLModule",
    "KGFLWarning",
    "Linearization",
    "Training",
    "Trajectories",
    "equations",
    "fit",
    "load",
    "plot_attraction",
    "read",
    "region_of_attraction",
    "rehearse",
    "stream",
    "validate",
]

# Imported on first use, so that running a controller needs neither Lightning nor pandas.
_LAZY = {
    "read": "io",
    "stream": "io",
    "KGFLDataModule": "lightning",
    "KGFLModule": "lightning",
    "Training": "solvers.training",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
