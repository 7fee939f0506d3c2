"""Puts the knobs back to where they stood before a recorded run."""

from __future__ import annotations

from agent.control.controls import Controls
from agent.control.readback import mode_change
from agent.recording import Recording
from agent.results import KnobChange
from protocols import Knob, Refused
from protocols.client import Client


async def restore_optics(client: Client, recording: Recording) -> KnobChange:
    """Returns the move that it took, in the microscope's own units."""
    async with client.control():
        then, now = recording.description, client.description
        if then.name != now.name:
            raise Refused(f"the recording is from {then.name}, and this is {now.name}; connect to that microscope")
        if change := mode_change(then.mode, now.mode):
            raise Refused(f"since the recording, someone has changed {change}; change it back first")
        controls = Controls(client, (await client.status()).optics)
        await controls.go_to({knob: recording.optics_before[knob] for knob in Knob})
        return KnobChange.of(controls.changed())
