"""How a command that measures aberrations ends."""

from __future__ import annotations

import sys
from contextlib import nullcontext

import typer

from agent.cli.output import print_error, print_json, surviving_lost_stdout
from agent.display.remedies import next_steps
from agent.display.summary import summarise
from agent.results import Result


def print_result(result: Result, as_json: bool) -> None:
    """Print the result on stdout. If it is a failure, say so on stderr too and exit with its code."""
    # For a file, the printed result is the whole of the work, so losing it is a failure.
    with nullcontext() if result.left_changed is None else surviving_lost_stdout():
        if as_json:
            print_json(result)
        else:
            print(summarise(result, sys.stdout.encoding), flush=True)
    if result.exit_code:
        print_error(result.message)
        print_error(f"Next: {' '.join(next_steps(result))}")
        raise typer.Exit(result.exit_code)
