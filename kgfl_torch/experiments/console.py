"""The terminal during a command: it says what is being done, never stays silent, and takes any name."""

import io
import logging
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

LONGEST_SILENCE = 2.5  # seconds


def accept_any_name() -> None:
    """A console in cp1252 has no theta, which is no reason to lose a fit."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")


class Status(logging.Handler):
    """Shows the stages that the package logs, and repeats the present one when nothing else is written.

    A terminal has one line for it, which the next output replaces. A file or a pipe gets a line each time.
    """

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.stream, self.stage, self.detail = sys.stdout, "Starting", ""
        self.standing, self.in_a_line = 0, False
        self.began = self.spoke = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        """A command's own stages always show. Those of a fit inside one come too fast for a file."""
        text = record.getMessage()
        own = record.name.startswith(__package__)
        self.stage, self.detail = (text, "") if own else (self.stage, f". {text}")
        if own or self.stream.isatty():
            self.show()

    def show(self) -> None:
        line = f"[{time.monotonic() - self.began:.0f} s] {self.stage}{self.detail}"
        if self.stream.isatty():
            width = shutil.get_terminal_size().columns - 1
            self.write(self.stream, f"\r{line[:width]:<{width}}")
            self.standing = width
        else:
            self.write(self.stream, "\n" * self.in_a_line + line + "\n")

    def write(self, stream: Any, text: str) -> int:
        with self.lock:  # type: ignore[union-attr]
            if self.standing:
                self.stream.write(f"\r{' ' * self.standing}\r")
                self.stream.flush()
            self.spoke, self.standing = time.monotonic(), 0
            self.in_a_line = not text.endswith("\n") if text else self.in_a_line  # as a progress bar is
            count = stream.write(text)
            stream.flush()
        return int(count)

    def keep_talking(self, done: threading.Event) -> None:
        while not done.wait(LONGEST_SILENCE / 10):
            with self.lock:  # type: ignore[union-attr]
                if time.monotonic() - self.spoke > LONGEST_SILENCE:
                    self.show()


class Watched:
    """A stream whose writes the status hears of."""

    def __init__(self, stream: Any, status: Status) -> None:
        self._stream, self._status = stream, status

    def write(self, text: str) -> int:
        return self._status.write(self._stream, text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def progress() -> Iterator[None]:
    status, done, logger = Status(), threading.Event(), logging.getLogger("kgfl_torch")
    clock = threading.Thread(target=status.keep_talking, args=[done], daemon=True)
    before = logger.level, logger.propagate
    logger.addHandler(status)
    logger.setLevel(logging.INFO)
    logger.propagate = False  # Hydra's launchers would print each line again
    clock.start()
    try:
        with redirect_stdout(Watched(sys.stdout, status)), redirect_stderr(Watched(sys.stderr, status)):  # type: ignore[type-var]
            yield
    finally:
        done.set()
        clock.join()
        status.write(status.stream, "")
        logger.removeHandler(status)
        logger.setLevel(before[0])
        logger.propagate = before[1]
