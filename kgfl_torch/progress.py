"""A line for each stage of a fit that takes long enough to wait for."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

PATIENCE = 2.0  # seconds
LOG = logging.getLogger("kgfl_torch")


class Lines(logging.Handler):
    """Holds its lines back until the user has had to wait."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.start, self.held = time.monotonic(), list[str]()

    def emit(self, record: logging.LogRecord) -> None:
        elapsed = time.monotonic() - self.start
        self.held.append(f"kgfl {elapsed:5.1f} s  {record.getMessage()}")
        if elapsed > PATIENCE:
            print(*self.held, sep="\n", file=sys.stderr, flush=True)
            self.held.clear()


@contextmanager
def progress_lines() -> Iterator[None]:
    """Whoever sets the level of the "kgfl_torch" logger, or logs INFO anyway, takes over."""
    if LOG.level or LOG.isEnabledFor(logging.INFO):
        yield
        return
    lines, propagate = Lines(), LOG.propagate
    LOG.addHandler(lines)
    LOG.setLevel(logging.INFO)
    LOG.propagate = False
    try:
        yield
    finally:
        LOG.removeHandler(lines)
        LOG.setLevel(logging.NOTSET)
        LOG.propagate = propagate
