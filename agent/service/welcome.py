"""The first message to each subscriber: who is publishing, and the story so far."""

from __future__ import annotations

import secrets
from collections import deque

import msgspec

from agent.events import Corrected, Event, Flagged, Notice, Started

DEFAULT_EVENTS_ADDRESS = "tcp://127.0.0.1:5565"  # clear of 5556, where a second microscope tends to go
VERSION = 1
KEPT = 256  # flags and corrections of one measurement


class Welcome(msgspec.Struct, frozen=True, kw_only=True, tag_field="event", tag="welcome"):
    version: int
    agent: str  # differs each time an agent starts
    next_number: int
    recent: list[msgspec.Raw]  # events, left encoded so that a kind from a later version spoils only itself


class Story:
    """The current measurement's flags and corrections, and the newest event of each other kind."""

    def __init__(self) -> None:
        self._agent = secrets.token_hex(8)
        self._next_number = 0
        self._newest: dict[object, tuple[int, bytes]] = {}
        self._kept: deque[tuple[int, bytes]] = deque(maxlen=KEPT)

    def add(self, event: Event, encoded: bytes) -> None:
        self._next_number = event.number + 1
        if isinstance(event, Started):
            self._newest.clear()
            self._kept.clear()
        if isinstance(event, Flagged | Corrected):
            self._kept.append((event.number, encoded))
        elif isinstance(event, Notice) and (event.cause or event.recovered):  # no other notice replaces it
            self._newest["trouble"] = event.number, encoded
        else:
            self._newest[type(event)] = event.number, encoded

    def welcome(self) -> bytes:
        recent = [msgspec.Raw(encoded) for _, encoded in sorted([*self._newest.values(), *self._kept])]
        return msgspec.json.encode(
            Welcome(version=VERSION, agent=self._agent, next_number=self._next_number, recent=recent)
        )
