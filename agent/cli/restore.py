"""`tiltloop restore`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.options import Connect, Json, Since
from agent.cli.output import print_json, print_text, printable, surviving_lost_stdout
from agent.results import KnobChange
from agent.site import known_sites, site_for
from protocols import BadInput, Description
from protocols.options import DEFAULT_ADDRESS, Keys

SETTINGS = {"epilog": f"Example: tiltloop restore --last --connect {DEFAULT_ADDRESS}"}


def restore(
    folder: Annotated[Path | None, typer.Argument(metavar="[DIR]", help="A recording, whole or cut short.")] = None,
    last: Annotated[
        bool, typer.Option("--last", help="Undo the latest run that moved a knob, and the stops after it.")
    ] = False,
    last_stop: Annotated[
        bool, typer.Option("--last-stop", help="Undo only the latest stop that moved a knob.")
    ] = False,
    since: Since = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the moves, and make none.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Also overwrite what was changed after the run.")] = False,
    connect: Connect = None,
    keys: Keys = None,
    as_json: Json = False,
) -> None:
    """Put the knobs back to where they stood before a run."""
    import asyncio

    from agent.cli.since import parse_since
    from agent.microscope.restore import restore_optics
    from agent.microscope.undo import journal_undo, recorded_undo
    from agent.recording import layout, open_recording
    from protocols.client import Client, run_async

    if last + last_stop + (since is not None) + (folder is not None) != 1:
        raise BadInput(
            "say which run to undo: one of --last, --last-stop, --since TIME, or the folder of its recording"
        )
    start = None if since is None else parse_since(since)
    if folder and not (folder / layout.MANIFEST).exists():
        first = min(folder.glob(f"[0-9]*/{layout.MANIFEST}"), default=None)
        if first:
            raise BadInput(f"{folder}: holds a watch's recordings; to undo them all, name the first, {first.parent}")
    recorded = recorded_undo(open_recording(folder)) if folder else None
    site = site_for(connect, keys)
    warnings: list[str] = []

    async def put_back() -> tuple[str, KnobChange]:
        async with Client.connect(site.address, site.keys) as client:
            here, address, warn = client.description, site.endpoint, warnings.append
            undo = recorded or await asyncio.to_thread(
                journal_undo, here, address, warn, since=start, one_stop=last_stop
            )
            namesake = not undo.address and await asyncio.to_thread(_has_namesake, here, address)
            return undo.title, await restore_optics(
                client, undo, address=address, has_namesake=namesake, force=force, dry_run=dry_run, warn=warn
            )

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


def _has_namesake(description: Description, address: str) -> bool:
    """Whether this home knows of a microscope at another address that has this one's name, or may have."""
    from agent.recording import journal

    names = (description.name, *description.former_names, None)
    return any(site.name in names and site.endpoint != address for site in known_sites()) or any(
        entry.instrument in names and entry.address not in (None, address) for entry in journal.entries(lambda _: None)
    )
