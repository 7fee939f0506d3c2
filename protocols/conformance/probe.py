"""A bare client for testing servers. It repairs nothing, so that no fault stays hidden."""

from __future__ import annotations

import itertools
import secrets
import statistics
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import zmq

from protocols import security, wire
from protocols.client.link import DRIVER_WAIT_S, SILENCE_S, TICK_S, no_answer
from protocols.errors import Busy, MicroscopeError, Unreachable
from protocols.microscope import Description, Frame, Optics, Status


class ProtocolViolation(MicroscopeError):
    """The server breaks the protocol."""


class Sent(NamedTuple):
    id: int | None
    op: str
    data: bytes
    at: float


class RawReply(NamedTuple):
    reply: wire.Reply
    fields: wire.Header
    rest: list[bytes]

    @property
    def error(self) -> str | None:
        return self.reply.error if self.reply.state == "error" else None

    def ok(self) -> wire.Header:
        if self.error == "busy":
            raise Busy(self.reply.message)
        if self.error:
            raise ProtocolViolation(f"a valid request got an error: {self.reply.message}")
        return self.fields

    def frame(self) -> Frame:
        return wire.decode_frame(self.ok(), self.rest)


class Probe:
    description: Description

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self._socket = socket
        self._ids = itertools.count(1)
        self._inbox: dict[int | None, RawReply] = {}
        self._latencies: dict[str, list[float]] = defaultdict(list)
        self._beat = 0.0
        self.lease, self.sequence, self.beating = "", 0, False

    @classmethod
    @contextmanager
    def connect(cls, address: str, keys: Path | None = None) -> Iterator[Probe]:
        with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
            socket.maxmsgsize = wire.MAX_REPLY_BYTES
            socket.sndtimeo = round(SILENCE_S * 1e3)
            security.connect(socket, address, keys)
            probe = cls(socket)
            try:
                probe.description = wire.decode_description(probe.ask("describe").ok())
            except Unreachable:
                raise no_answer(address) from None
            yield probe

    def send(self, op: str, **fields: Any) -> Sent:
        if op in wire.COMMANDS and "sequence" not in fields:
            self.sequence += 1
            fields = {"lease": self.lease, "sequence": self.sequence, **fields}
        number = next(self._ids)
        return self.resend(Sent(number, op, wire.pack({"id": number, "op": op, **fields}), 0))

    def resend(self, sent: Sent) -> Sent:
        self._inbox.pop(sent.id, None)
        try:
            self._socket.send(sent.data)
        except zmq.Again:
            raise Unreachable("the server has stopped reading requests") from None
        return sent._replace(at=time.monotonic())

    def wait(self, sent: Sent) -> RawReply:
        """A slow reply is fine while the server answers repeats of the request with "pending"."""
        heard = asked = time.monotonic()
        while True:
            self._listen()
            now = time.monotonic()
            if response := self._inbox.pop(sent.id, None):
                heard = now
                if response.reply.state != "pending":
                    if not response.error:
                        self._latencies[sent.op].append(now - sent.at)
                    return response
            if now - heard > SILENCE_S or now - sent.at > DRIVER_WAIT_S:
                raise Unreachable(f"no reply to {sent.op} after {now - sent.at:.0f} s")
            if now - asked > SILENCE_S / 4:
                asked = self.resend(sent).at

    def ask(self, op: str, **fields: Any) -> RawReply:
        return self.wait(self.send(op, **fields))

    def idle(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            self._listen()

    def status(self) -> Status:
        return wire.decode_status(self.ask("status").ok())

    def set(self, **changes: Any) -> RawReply:
        return self.ask("set", optics=wire.encode_changes(changes))

    def read(self) -> Optics:
        """The optics, once a lagging readback has had time to follow."""
        self.idle(self.description.settle_s)
        return wire.decode_optics(self.set().ok().get("optics"))

    def expose(self, tilt: complex) -> Sent:
        return self.send("expose", probe_tilt_rad=[tilt.real, tilt.imag])

    def claim(self) -> None:
        lease = secrets.token_hex(16)
        self.ask("claim", lease=lease).ok()
        self.lease, self.sequence, self.beating = lease, 0, True

    def release(self) -> RawReply:
        self.beating = False
        return self.ask("release", lease=self.lease)

    def latencies_ms(self) -> dict[str, dict[str, float]]:
        return {
            op: {"median": statistics.median(times) * 1e3, "worst": max(times) * 1e3, "count": len(times)}
            for op, times in self._latencies.items()
        }

    def _listen(self) -> None:
        if self.beating and time.monotonic() - self._beat > TICK_S:
            self._beat = self.send("heartbeat", lease=self.lease).at
        if self._socket.poll(round(TICK_S * 250)):
            header, *rest = self._socket.recv_multipart()
            wire.require_version(fields := wire.unpack(header))
            reply = wire.parse(fields, wire.Reply)
            self._inbox[reply.id] = RawReply(reply, fields, rest)
