"""`tiltloop keys`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from agent.cli.options import Json
from agent.cli.output import print_json, printable

SETTINGS = {"epilog": "Example: tiltloop keys lab-keys"}
SERVERS = {"microscope": None, "agent": "microscope", "monitor": "agent"}  # each program, and whom it connects to


def keys(
    folder: Annotated[Path, typer.Argument(help="Where to make a folder of keys for each program.")] = Path("keys"),
    add: Annotated[str | None, typer.Option(metavar="NAME", help="Add one more client to existing keys.")] = None,
    server: Annotated[str, typer.Option(metavar="NAME", help="Whom the added client connects to.")] = "microscope",
    as_json: Json = False,
) -> None:
    """Make the keys that let a microscope, an agent and a monitor talk over a network."""
    from protocols.keys import add_program, require_absent

    programs = SERVERS if add is None else {add: server}
    require_absent(*(folder / name for name in programs))
    made = {name: str(add_program(folder, name, peer)) for name, peer in programs.items()}
    if as_json:
        print_json({"folders": made})
        return
    for name, path in made.items():
        print(f"{name:<12} --keys {printable(path)}")
    print("Copy each folder to the machine that runs that program. Keep every secret.key private.")
    if add:
        print(printable(f"Copy {folder / server / 'allowed'} to the {server} again, and restart it."))
