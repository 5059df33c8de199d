"""This process's place among those that torchrun or srun started."""

import os


def launched() -> int:
    """How many processes run this same command. If it is only this one, we start any other ranks."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        return int(os.environ["WORLD_SIZE"])
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))


def is_first() -> bool:
    """Only the first rank writes."""
    return launched() == 1 or int(os.environ.get("RANK") or os.environ["SLURM_PROCID"]) == 0
