"""Faults between the server and the agent."""

from __future__ import annotations

from protocols.server import Part
from sim.faults import active
from sim.microscope import VirtualMicroscope


class FaultyLink:
    """The `tamper` hook of one server, which numbers its frames from zero."""

    def __init__(self, microscope: VirtualMicroscope) -> None:
        self._microscope = microscope
        microscope.has_link = True
        self._faults = microscope.scenario.fault
        self._first_frame = microscope.exposures
        self._replies_to_lose = [(f, f.frames or 1) for f in self._faults if f.kind == "lost_reply"]
        self._newest = -1
        self._held: list[list[Part]] = []

    def __call__(self, operation: str, number: int | None, parts: list[Part]) -> list[tuple[float, list[Part]]]:
        if operation == "claim":
            self._held = []  # they answer an earlier agent
        if self._loses_reply(operation):
            return []
        return [(0.0, parts)] if number is None else self._send_frame(self._first_frame + number, parts)

    def _loses_reply(self, operation: str) -> bool:
        for index, (fault, left) in enumerate(self._replies_to_lose):
            if left and fault.operation == operation and self._microscope.exposures >= fault.frame:
                self._replies_to_lose[index] = (fault, left - 1)
                return True
        return False

    def _send_frame(self, frame: int, parts: list[Part]) -> list[tuple[float, list[Part]]]:
        # A frame that the agent asks for again meets the same fault again, except that it is not held back twice.
        new, self._newest = frame > self._newest, max(frame, self._newest)
        if active(self._faults, "lost_frame", frame):
            return []
        if active(self._faults, "truncated_frame", frame):
            parts = [parts[0], bytes(parts[1])[: len(parts[1]) // 2]]
        if new and active(self._faults, "reordered_frame", frame):
            self._held.insert(0, parts)
            return []
        messages = [parts] * (1 + len(active(self._faults, "duplicate_frame", frame)))
        if new:
            messages, self._held = messages + self._held, []
        delay = sum(fault.duration_s for fault in active(self._faults, "late_frame", frame))
        return [(delay, message) for message in messages]
