"""Puts the knobs back to where they stood before a recorded run."""

from __future__ import annotations

from agent.config import Limits
from agent.control.column import Column
from agent.control.readback import mode_change
from agent.recording import Recording
from agent.results import KnobChange
from protocols import Refused
from protocols.client import Client


async def restore_optics(client: Client, recording: Recording) -> KnobChange:
    """Returns the move that it took, in the microscope's own units."""
    async with client.control():
        then, now = recording.description, client.description
        if then.name != now.name:
            raise Refused(f"the recording is from {then.name}, and this is {now.name}; connect to that microscope")
        if change := mode_change(then.mode, now.mode):
            raise Refused(f"since the recording, someone has changed {change}; change it back first")
        column = Column(client, Limits(), (await client.status()).optics)
        await column.go_to(recording.optics_before)
        return KnobChange.of(column.changed())
