"""The three methods that the paper compares with, each written from its description.

All are controllers with a memory, (batch, n) -> (batch, m), for one `simulate(..., hold=True)` each.
"""

from kgfl_torch.experiments.baselines.fraile import FraileMarchiTabuada
from kgfl_torch.experiments.baselines.korda import KordaMezic
from kgfl_torch.experiments.baselines.peitz import PeitzOttoRowley

__all__ = ["FraileMarchiTabuada", "KordaMezic", "PeitzOttoRowley"]
