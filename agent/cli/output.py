"""Where commands print: results on stdout, everything else on stderr."""

from __future__ import annotations

import sys

from agent.display.words import printable
from agent.results import to_json
from protocols import TiltloopError

__all__ = ["print_failure", "print_json", "printable", "report_failure"]


def print_json(document: object) -> None:
    """The one document of a `--json` command."""
    sys.stdout.buffer.write(to_json(document))
    sys.stdout.flush()


def report_failure(error: TiltloopError, *, as_json: bool) -> None:
    print(f"tiltloop: {printable(str(error))}", file=sys.stderr)
    if as_json:
        print_failure(error)


def print_failure(error: TiltloopError) -> None:
    """The one document of a `--json` command that has no result."""
    status = {2: "bad_input", 3: "no_estimate"}.get(error.exit_code, "microscope_error")
    print_json({"status": status, "message": printable(str(error))})
