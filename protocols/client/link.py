"""The client's side of the wire: matches replies to requests, repeats what was lost, and notices silence."""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from protocols import wire
from protocols.client.channel import Channel
from protocols.errors import FrameLost, MicroscopeError, NoLease, Refused, Unreachable

TICK_S = 0.2  # between heartbeats, and between repeats
SILENCE_S = 4.0  # longer than a lease, so the server has given up too
FRAME_WAIT_S = 1.5  # for a frame that the server says it has sent
DRIVER_WAIT_S = 300.0  # for one command, of a server that still answers
T = TypeVar("T")


def no_answer(address: str) -> Unreachable:
    return Unreachable(
        f"no microscope answers at {address}; check the address, that `tiltloop sim` or `tiltloop bridge` is running, "
        "and that both sides have matching --keys or none"
    )


@dataclass
class _Waiting:
    data: bytes
    op: str
    sequence: int
    decode: Callable[[wire.Header, Sequence[wire.Part]], Any]
    future: asyncio.Future[Any]
    sent: int  # the newest id at the last send; a reply to a later one shows that the server has read it
    since: float
    heard: float
    missing_since: float | None = None


class Link:
    def __init__(self, channel: Channel, address: str) -> None:
        self._channel, self._address = channel, address
        self._waiting: dict[int, _Waiting] = {}
        self._id = 0
        self._sequences = itertools.count(1)
        self._lease: str | None = None
        self._instance: str | None = None
        self._first_beat = 0
        # Counts ticks, so that time in which this process stood still is not held against the server.
        self._clock = self._heard = self._progressed = 0.0
        self.lost: MicroscopeError | None = None  # why the lease ended by itself

    def begin(self, lease: str) -> None:
        self._lease, self._sequences, self.lost = lease, itertools.count(1), None
        self._heard, self._first_beat = self._clock, self._id + 1

    def end(self, reason: MicroscopeError) -> None:
        self._lease = None
        for number in [number for number, waiting in self._waiting.items() if waiting.sequence]:
            self._settle(number, reason)

    def request(
        self, op: str, decode: Callable[[wire.Header, Sequence[wire.Part]], T], **fields: object
    ) -> asyncio.Future[T]:
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        future.add_done_callback(lambda done: done.cancelled() or done.exception())  # may be abandoned in silence
        sequence = 0
        if op in wire.COMMANDS:
            if refusal := self._refusal():
                future.set_exception(refusal)
                return future
            sequence = next(self._sequences)
            fields |= {"lease": self._lease, "sequence": sequence}
        self._id += 1
        data = wire.pack({"id": self._id, "op": op, **fields})
        self._waiting[self._id] = _Waiting(data, op, sequence, decode, future, self._id, self._clock, self._clock)
        self._send(data)
        return future

    async def listen(self) -> None:
        while True:
            parts = await self._channel.receive()
            with suppress(Refused):  # a damaged header is a lost reply
                self._receive(wire.unpack(parts[0]), parts[1:])
            await asyncio.sleep(0)

    async def keep_alive(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            self._clock += TICK_S
            if self._lease:
                self._id += 1
                self._send(wire.pack({"id": self._id, "op": "heartbeat", "lease": self._lease}))
                if self._clock - self._heard > SILENCE_S:
                    self.fail(Unreachable(f"the microscope at {self._address} stopped answering; check its server"))
            for number, waiting in list(self._waiting.items()):
                if self._clock - max(waiting.since, self._progressed) > DRIVER_WAIT_S:
                    self.fail(MicroscopeError(f"{waiting.op} has taken {DRIVER_WAIT_S:.0f} s; check the microscope"))
                    break
                if not waiting.sequence:
                    self._repeat(number, waiting)

    def fail(self, reason: MicroscopeError) -> None:
        self._lease, self.lost = None, reason
        for number in list(self._waiting):
            self._settle(number, reason)

    def _refusal(self) -> MicroscopeError | None:
        if self._lease is None:
            return self.lost or Refused("commands need control; send them inside the `with` block of `control()`")
        if sum(bool(waiting.sequence) for waiting in self._waiting.values()) >= wire.MAX_OUTSTANDING:
            return Refused(f"more than {wire.MAX_OUTSTANDING} commands are unanswered; await some first")
        return None

    def _send(self, data: bytes) -> None:
        self._channel.send(data)

    def _repeat(self, number: int, waiting: _Waiting) -> None:
        if waiting.future.done():
            del self._waiting[number]
        elif self._clock - waiting.heard > SILENCE_S:
            self._settle(number, no_answer(self._address))
        else:
            self._send(waiting.data)

    def _settle(self, number: int, outcome: object) -> None:
        future = self._waiting.pop(number).future
        if future.done():
            return
        if isinstance(outcome, Exception):
            future.set_exception(outcome)
        else:
            future.set_result(outcome)

    def _receive(self, header: wire.Header, rest: Sequence[wire.Part]) -> None:
        try:
            wire.require_version(header)
        except Refused as mismatch:
            return self.fail(mismatch)
        reply = wire.parse(header, wire.Reply)
        self._heard = self._clock
        restarted, self._instance = self._instance not in (None, reply.instance), reply.instance
        if restarted and self._lease:
            return self.fail(Unreachable(f"the microscope at {self._address} restarted and forgot who was in control"))
        if reply.id is None:
            return None
        error = wire.ERRORS.get(reply.error, MicroscopeError)(reply.message) if reply.state == "error" else None
        if self._lease and reply.id >= self._first_beat and isinstance(error, NoLease):
            return self.fail(error)
        if waiting := self._waiting.get(reply.id):
            waiting.heard = self._clock
            if reply.state != "pending":
                self._deliver(reply.id, waiting, error or header, rest)
        elif self._lease and reply.id >= self._first_beat and "finished" in header:
            self._heal(reply.id, wire.parse(header, wire.Progress))
        return None

    def _deliver(
        self, number: int, waiting: _Waiting, reply: wire.Header | Exception, rest: Sequence[wire.Part]
    ) -> None:
        if waiting.sequence:
            self._progressed = self._clock
        try:
            self._settle(number, reply if isinstance(reply, Exception) else waiting.decode(reply, rest))
        except FrameLost as error:
            self._settle(number, error)
        except Refused as error:
            self._settle(number, MicroscopeError(f"the server's reply to {waiting.op} breaks the protocol: {error}"))

    def _heal(self, beat: int, progress: wire.Progress) -> None:
        """Replies keep their order, so what was finished before this heartbeat and is not here was lost.

        Repeating on a timer instead would send each frame twice over a slow link.
        """
        for number, waiting in list(self._waiting.items()):
            if not waiting.sequence or waiting.sent >= beat:
                continue
            if progress.finished < waiting.sequence <= progress.accepted:
                continue
            if waiting.sequence <= progress.finished:
                if waiting.missing_since is None:
                    waiting.missing_since = self._clock
                elif self._clock - waiting.missing_since > (FRAME_WAIT_S if waiting.op == "expose" else SILENCE_S):
                    kind = FrameLost if waiting.op == "expose" else Unreachable
                    self._settle(number, kind(f"the reply to {waiting.op} never arrived; check the network"))
                    continue
            waiting.sent = self._id
            self._send(waiting.data)
