"""This process's place among those that torchrun or srun started."""

import os


def launched_outside() -> bool:
    """Whether every rank runs the whole command, so that we start no processes of our own."""
    return "TORCHELASTIC_RUN_ID" in os.environ or (
        "SLURM_STEP_ID" in os.environ and int(os.environ.get("SLURM_NTASKS", 1)) > 1
    )


def is_first() -> bool:
    """Only the first rank writes."""
    return not launched_outside() or int(os.environ.get("RANK") or os.environ["SLURM_PROCID"]) == 0
