"""`tiltloop sim`. The agent never imports the simulator, so this hands every argument to a new interpreter."""

from __future__ import annotations

import os
import subprocess
import sys
from contextlib import suppress

import typer

SETTINGS = {
    "context_settings": {"allow_extra_args": True, "ignore_unknown_options": True},
    "add_help_option": False,
    "epilog": "Example: tiltloop sim --seed 3",
}
SIMULATOR = (sys.executable, "-P", "-m", "sim")  # -P: not some `sim` in the working directory


def sim(context: typer.Context) -> None:
    """Serve a misaligned virtual microscope."""
    command = [*SIMULATOR, *context.args]
    if sys.platform != "win32":
        os.execv(sys.executable, command)  # so that a signal to this process reaches the server
    with subprocess.Popen(command) as server:
        while server.poll() is None:
            with suppress(KeyboardInterrupt):  # the console sends Ctrl+C to the server too
                server.wait()
    raise typer.Exit(server.returncode)
