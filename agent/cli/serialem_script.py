"""`tiltloop serialem-script`."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from agent.relay.script import DEFAULT_RELAY_ADDRESS, relay_script

SETTINGS = {"epilog": "Example: tiltloop serialem-script --area F --skip-failed --out relay.txt"}


class AreaName(StrEnum):
    FOCUS = "F"
    TRIAL = "T"
    RECORD = "R"


def serialem_script(
    connect: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where SerialEM's PC finds `tiltloop relay`.")
    ] = DEFAULT_RELAY_ADDRESS,
    area: Annotated[
        AreaName | None, typer.Option(help="The camera set and Low Dose area. By default that of `tiltloop relay`.")
    ] = None,
    skip_failed: Annotated[bool, typer.Option("--skip-failed", help="The Navigator skips an item that fails.")] = False,
    quiet: Annotated[
        bool, typer.Option("--quiet", help="Keep reports out of SerialEM's log, for the calling script too.")
    ] = False,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Save it as .txt or .py, and print nothing.")] = None,
) -> None:
    """Print the script to paste into SerialEM, which calls `tiltloop relay`. It holds that command's secret."""
    from agent.files.saving import check_output_path, save_bytes

    defaults: dict[str, str | int] = {"area": area.value} if area else {}
    defaults |= {name: 1 for name, chosen in (("skip_failed", skip_failed), ("quiet", quiet)) if chosen}
    if out:
        check_output_path(out, [], [".txt", ".py"])
        save_bytes(out, relay_script(connect, defaults).replace("\n", "\r\n").encode())  # as SerialEM's editor needs
    else:
        print(relay_script(connect, defaults), end="")
