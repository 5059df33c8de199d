"""The experiments of the paper, one function each: (quick, seed) -> Result."""

from kgfl_torch.experiments.paper.runner import EXPERIMENTS, run

__all__ = ["EXPERIMENTS", "run"]
