"""How a command that measures aberrations ends."""

from __future__ import annotations

import sys

import typer

from agent.cli.output import print_json
from agent.display.summary import summarise
from agent.display.words import encodable, printable
from agent.results import Result


def print_result(result: Result, as_json: bool) -> None:
    """Print the result on stdout. If it is a failure, say so on stderr too and exit with its code."""
    if as_json:
        print_json(result)
    else:
        print(summarise(result, sys.stdout.encoding), flush=True)
    if result.exit_code:
        print(encodable(f"tiltloop: {printable(result.message)}", sys.stderr.encoding), file=sys.stderr)
        raise typer.Exit(result.exit_code)
