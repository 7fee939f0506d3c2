"""`tiltloop restore`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.options import Connect, Json
from agent.cli.output import print_json, print_text, printable, surviving_lost_stdout
from agent.results import KnobChange
from agent.site import site_for
from protocols import BadInput
from protocols.options import DEFAULT_ADDRESS, Keys

SETTINGS = {"epilog": f"Example: tiltloop restore --last --connect {DEFAULT_ADDRESS}"}


def restore(
    folder: Annotated[Path | None, typer.Argument(metavar="[DIR]", help="A recording, whole or cut short.")] = None,
    last: Annotated[bool, typer.Option("--last", help="Undo this instrument's latest run that moved a knob.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the moves, and make none.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Also overwrite what was changed after the run.")] = False,
    connect: Connect = None,
    keys: Keys = None,
    as_json: Json = False,
) -> None:
    """Put the knobs back to where they stood before a run."""
    from agent.microscope.restore import latest_undo, recorded_undo, restore_optics
    from agent.recording import layout, open_recording
    from protocols.client import Client, run_async

    if last == (folder is not None):
        raise BadInput("say which run to undo: either --last, or the folder of its recording")
    if folder and not (folder / layout.MANIFEST).exists():
        first = min(folder.glob(f"[0-9]*/{layout.MANIFEST}"), default=None)
        if first:
            raise BadInput(f"{folder}: holds a watch's recordings; to undo them all, name the first, {first.parent}")
    recorded = recorded_undo(open_recording(folder)) if folder else None
    site = site_for(connect, keys)
    warnings: list[str] = []

    async def put_back() -> tuple[str, KnobChange]:
        async with Client.connect(site.address, site.keys) as client:
            undo = recorded or latest_undo(client.description, warnings.append)
            return undo.title, await restore_optics(client, undo, force=force, dry_run=dry_run, warn=warnings.append)

    try:
        title, change = run_async(put_back())
    finally:
        for warning in warnings:
            print(f"Warning: {printable(warning)}", file=sys.stderr)
    with surviving_lost_stdout():
        if as_json:
            print_json({"status": "dry_run" if dry_run else "restored", "change": change, "warnings": warnings})
        elif dry_run:
            print_text(f"Nothing was moved. To undo {title}, restore would move: {change}")
        else:
            print_text(f"The knobs are as before {title}. Moved: {change}")
