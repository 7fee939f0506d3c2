"""Where commands print: results on stdout, everything else on stderr."""

from __future__ import annotations

import sys

import msgspec

from protocols import TiltloopError


def print_json(document: object) -> None:
    """The one document of a `--json` command."""
    sys.stdout.buffer.write(msgspec.json.format(msgspec.json.encode(document)) + b"\n")
    sys.stdout.flush()


def printable(text: str) -> str:
    """Text from a file or a server, with the control characters that a terminal or a log would obey spelled out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def report_failure(error: TiltloopError, *, as_json: bool) -> None:
    message = printable(str(error))
    print(f"tiltloop: {message}", file=sys.stderr)
    if as_json:
        status = {2: "bad_input", 3: "no_estimate"}.get(error.exit_code, "microscope_error")
        print_json({"status": status, "message": message})
