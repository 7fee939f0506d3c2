"""`tiltloop restore`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from agent.cli.options import Connect, Json
from agent.cli.output import print_json
from agent.results import KnobChange
from protocols import BadInput
from protocols.options import DEFAULT_ADDRESS, Keys

SETTINGS = {"epilog": f"Example: tiltloop restore my-run --connect {DEFAULT_ADDRESS}"}


def restore(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A recording, whole or cut short.")],
    connect: Connect = DEFAULT_ADDRESS,
    keys: Keys = None,
    as_json: Json = False,
) -> None:
    """Put the knobs back to where they stood before a recorded run."""
    from agent.control.restore import restore_optics
    from agent.recording import layout, open_recording
    from protocols.client import Client, run_async

    first = min(folder.glob(f"[0-9]*/{layout.MANIFEST}"), default=None)
    if first and not (folder / layout.MANIFEST).exists():
        raise BadInput(f"{folder}: holds a watch's recordings; to undo the whole watch, name its first, {first.parent}")
    recording = open_recording(folder)

    async def put_back() -> KnobChange:
        async with Client.connect(connect, keys) as client:
            return await restore_optics(client, recording)

    change = run_async(put_back())
    if as_json:
        print_json({"status": "restored", "change": change})
    else:
        print(f"The knobs are as before the run. Moved: {change}")
