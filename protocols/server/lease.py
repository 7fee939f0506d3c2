"""One agent's term of control, with its numbered commands and their stored replies."""

from __future__ import annotations

import time
from collections import deque
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import NamedTuple

from protocols import wire

MAX_STORED_BYTES = 256 * 2**20  # of frames kept for a repeat; the newest is always kept


class Answer(NamedTuple):
    """A reply without its envelope."""

    fields: wire.Header
    pixels: wire.Part | None = None


class Call(NamedTuple):
    """A request and where its reply goes."""

    route: bytes
    id: int | None
    op: str
    knows_former_names: bool = False


@dataclass
class Lease:
    token: str
    claim: Future[Answer]
    release: Future[Answer] | None = None
    renewed: float = field(default_factory=time.monotonic)
    finished: int = 0
    queued: deque[tuple[Call, Future[Answer]]] = field(default_factory=deque)
    stored: dict[int, Answer] = field(default_factory=dict)

    @property
    def accepted(self) -> int:
        return self.finished + len(self.queued)

    @property
    def lapsed(self) -> bool:
        return time.monotonic() - self.renewed > wire.LEASE_S

    def finish(self, answer: Answer) -> None:
        self.finished += 1
        self.stored[self.finished] = answer
        while len(self.stored) > 1 and (
            len(self.stored) > wire.MAX_OUTSTANDING
            or sum(len(kept.pixels or b"") for kept in self.stored.values()) > MAX_STORED_BYTES
        ):
            del self.stored[next(iter(self.stored))]

    def drop_commands(self) -> None:
        for _, future in self.queued:
            future.cancel()
        self.queued.clear()
        self.stored.clear()
