"""What the benchmarks share: their options, their tables and their folder under runs/."""

import argparse
import logging
import operator
import os
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import TypeVar

import torch
from tqdm import tqdm

from kgfl_torch import KGFLWarning
from kgfl_torch.experiments.tables import Row, table, write_json

T = TypeVar("T")


class Report:
    """Reads the command line, prints each table, and keeps it in a new folder runs/bench/<name>-<time>."""

    def __init__(self, name: str, description: str | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="a smoke run, whose figures mean little")
        self.quick: bool = parser.parse_args().quick
        parent = Path("runs/bench")
        parent.mkdir(parents=True, exist_ok=True)
        self.folder = Path(tempfile.mkdtemp(prefix=f"{name}-{time.strftime('%Y%m%d-%H%M%S')}-", dir=parent))
        prepare()
        print(f"Writing to {self.folder}. Times are CPU seconds; {os.cpu_count()} cores.", flush=True)

    def table(self, title: str, rows: list[Row]) -> None:
        text = f"\n{title}\n\n{table(rows)}"
        print(text, flush=True)
        with (self.folder / "tables.md").open("a", encoding="utf-8") as file:
            print(text, file=file)

    def keep(self, name: str, rows: list[Row]) -> None:
        """The single measurements behind a table."""
        write_json(self.folder / f"{name}.json", rows)

    def gather(self, name: str, jobs: list[Callable[[], list[Row]]]) -> list[Row]:
        """The rows of all the jobs, run in two processes, and kept as they come."""
        rows: list[Row] = []
        with ProcessPoolExecutor(2, get_context("spawn"), prepare) as pool:
            results = (pool.map if len(jobs) > 1 else map)(operator.call, jobs)
            for result in tqdm(results, name, len(jobs), disable=None):
                rows += result
                self.keep(name, rows)
        return rows


def prepare() -> None:
    torch.set_num_threads(1)
    logging.getLogger("kgfl_torch").setLevel(logging.WARNING)
    warnings.simplefilter("ignore", KGFLWarning)


def timed(call: Callable[[], T]) -> tuple[T, float]:
    """The result, and the process's CPU seconds, which other work on the machine disturbs least."""
    start = time.process_time()
    return call(), time.process_time() - start
