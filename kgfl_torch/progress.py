"""A line for each stage of a fit that takes long enough to wait for."""

import logging
import sys
import threading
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
        self.timer = threading.Timer(PATIENCE, self.show)

    def emit(self, record: logging.LogRecord) -> None:
        elapsed = time.monotonic() - self.start
        self.held.append(f"kgfl {elapsed:5.1f} s  {record.getMessage()}")
        if elapsed > PATIENCE:
            self.show()

    def show(self) -> None:
        lines, self.held = self.held, []
        print("".join(f"{line}\n" for line in lines), end="", file=sys.stderr, flush=True)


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
    lines.timer.start()
    try:
        yield
    finally:
        lines.timer.cancel()
        LOG.removeHandler(lines)
        LOG.setLevel(logging.NOTSET)
        LOG.propagate = propagate
