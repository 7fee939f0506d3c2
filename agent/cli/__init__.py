"""The `tiltloop` command. Command modules import their numerics inside the function, so `--help` stays quick."""

from __future__ import annotations

import logging
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from agent.cli.output import print_failure, report_failure
from agent.failures import DEBUG_VARIABLE, in_words
from protocols import BadInput, NoEstimate, TiltloopError
from protocols.code_page import spell_what_streams_lack
from protocols.help import Command, Group

# Each is a function of the same name in a module of the same name.
COMMANDS: dict[str, list[str]] = {
    "Align a microscope": [
        "demo",
        "setup",
        "run",
        "focus",
        "calibrate",
        "image_shift",
        "restore",
        "history",
        "monitor",
        "status",
        "check",
    ],
    "Work on files": ["estimate", "track", "design", "noise", "zemlin", "report"],
    "Serve a microscope": ["sim", "bridge", "relay", "serialem_script", "keys"],
}

app = typer.Typer(
    cls=Group,
    help="Align a transmission electron microscope from how its images change with the beam tilt.",
    epilog="Example: tiltloop demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
)
for panel, names in COMMANDS.items():
    for name in names:
        module = import_module(f"agent.cli.{name}")
        app.command(cls=Command, rich_help_panel=panel, **getattr(module, "SETTINGS", {}))(getattr(module, name))


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"tiltloop {version('tiltloop')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


def main() -> None:
    # Threaded BLAS slows the filter's small matrices, and its idle threads spin on the microscope's core.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for stream in ("stdout", "stderr"):
        if getattr(sys, stream) is None:  # it was closed when the program started
            setattr(sys, stream, open(os.devnull, "w"))  # noqa: PTH123, SIM115
    spell_what_streams_lack()
    if os.environ.get(DEBUG_VARIABLE):
        logging.basicConfig()
        logging.getLogger("agent").setLevel(logging.DEBUG)
    try:
        app(prog_name="tiltloop")
    except TiltloopError as error:
        report_failure(error, as_json="--json" in sys.argv)
        sys.exit(error.exit_code)
    except Exception as error:
        report_failure(NoEstimate(in_words(error)), as_json="--json" in sys.argv)
        sys.exit(NoEstimate.exit_code)
    except SystemExit as stop:
        # Typer shows a usage error on stderr and exits while handling it. Its class differs between Typer's releases.
        if "--json" in sys.argv and (usage := getattr(stop.__context__, "format_message", None)):
            print_failure(BadInput(usage()))
        raise
