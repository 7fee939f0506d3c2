"""Where commands print: results on stdout, everything else on stderr."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from agent.display.remedies import status_of
from agent.display.words import encodable, printable
from agent.results import to_json
from protocols import TiltloopError

__all__ = [
    "print_error",
    "print_failure",
    "print_json",
    "print_text",
    "printable",
    "report_failure",
    "surviving_lost_stdout",
]


@contextmanager
def surviving_lost_stdout() -> Iterator[None]:
    """For printing after work on the microscope, whose exit code must say how that work went."""
    try:
        yield
    except OSError as error:
        _discard(sys.stdout)
        if not isinstance(error, BrokenPipeError):
            print_error(f"the result could not be printed: {error.strerror}")


def print_text(text: str) -> None:
    """Prints on stdout, in whatever encoding that has."""
    print(encodable(text, sys.stdout.encoding), flush=True)


def print_error(message: str) -> None:
    """Prints on stderr, if anyone still reads that."""
    try:
        print(encodable(f"tiltloop: {printable(message)}", sys.stderr.encoding), file=sys.stderr, flush=True)
    except OSError:
        _discard(sys.stderr)


def _discard(stream: TextIO) -> None:
    """Python flushes the stream again at its exit, and a failure there would change the exit code."""
    with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), stream.fileno())


def print_json(document: object) -> None:
    """The one document of a `--json` command."""
    sys.stdout.buffer.write(to_json(document))
    sys.stdout.flush()


def report_failure(error: TiltloopError, *, as_json: bool) -> None:
    print_error(str(error))
    if as_json:
        with surviving_lost_stdout():
            print_failure(error)


def print_failure(error: TiltloopError) -> None:
    """The one document of a `--json` command that has no result."""
    print_json({"status": status_of(error), "message": printable(str(error))})
