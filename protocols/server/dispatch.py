"""What the server does with each request. No sockets, and nothing here waits for the driver."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future

from protocols import wire
from protocols.errors import Busy, FrameLost, MicroscopeError, NoLease, Refused
from protocols.microscope import Status
from protocols.server.lease import Answer, Call, Lease
from protocols.server.worker import Worker

FRESH_WAIT_S = 0.5  # for a new reading, before a status is answered from the last one
MAX_WAITING = 256
ENDED_LEASES = 64  # remembered, so that a late repeat of a claim takes no control
PENDING = Answer({"state": "pending"})
log = logging.getLogger("tiltloop.server")


class Dispatcher:
    def __init__(self, worker: Worker, send: Callable[[Call, Answer], None]) -> None:
        self._worker, self._guard, self._send = worker, worker.guard, send
        self._lease: Lease | None = None
        self._ended: dict[str, Future[Answer]] = {}
        self._waiting: dict[Call, Future[Answer]] = {}  # claims and releases
        self._readers: dict[Call, float] = {}  # requests for a status or description, and their deadlines
        self._reading: Future[None] | None = None
        self._passive = False  # of that reading

    def receive(self, route: bytes, parts: Sequence[wire.Part]) -> None:
        call = Call(route, None, "")
        try:
            header = wire.unpack(parts[0])
            if type(header.get("id")) is int:
                call = Call(route, header["id"], "")
            wire.require_version(header)
            request = wire.parse(header, wire.Request)
            call = Call(route, request.id, request.op, header.get("knows_former_names") is True)
            if len(parts) > 1:
                raise Refused("a request has one part")
            answer = self._answer(call, request, header)
        except MicroscopeError as error:
            answer = Answer(wire.failure(error))
        if answer:
            self._send(call, answer)

    def advance(self) -> None:
        """Send what the driver has finished, and end a lease that has lapsed or whose driver hangs."""
        overdue = self._worker.timer.overdue()
        if lease := self._lease:
            while lease.queued and lease.queued[0][1].done():
                call, future = lease.queued.popleft()
                lease.finish(answer := _outcome(future))
                self._send(call, answer)
            if lease.claim.done() and lease.claim.exception():
                self._end(lease, lease.claim)
            elif overdue:
                log.error("%s", overdue)
                for call, _ in lease.queued:
                    self._send(call, Answer(wire.failure(overdue)))
                self.release()
            elif lease.lapsed:
                log.warning("the agent fell silent: removing the probe tilt")
                self.release()
        for call in [call for call, future in self._waiting.items() if future.done()]:
            self._send(call, _outcome(self._waiting.pop(call)))
        while overdue and self._waiting:
            self._send(self._waiting.popitem()[0], Answer(wire.failure(overdue)))
        self._answer_readers()

    def release(self) -> None:
        if lease := self._lease:
            lease.drop_commands()
            lease.release = self._worker.submit(self._hand_back)
            self._end(lease, lease.release)

    def _end(self, lease: Lease, outcome: Future[Answer]) -> None:
        lease.drop_commands()
        self._lease, self._ended[lease.token] = None, outcome
        if len(self._ended) > ENDED_LEASES:
            del self._ended[next(iter(self._ended))]

    def _answer(self, call: Call, request: wire.Request, header: wire.Header) -> Answer | None:
        if request.op in ("describe", "status"):
            return self._read(call, passive=request.op == "describe" or header.get("passive") is True)
        if request.op not in ("claim", "release", "heartbeat", *wire.COMMANDS):
            raise Refused(f"unknown operation {request.op[:40]!r}")
        if overdue := self._worker.timer.overdue():
            raise NoLease(str(overdue)) if request.op == "heartbeat" else overdue
        lease = self._lease if self._lease and self._lease.token == request.lease else None
        if lease:
            lease.renewed = time.monotonic()
        if request.op == "claim":
            return self._when_done(call, lease.claim if lease else self._claim(request.lease, call))
        if request.op == "release" and (lease or request.lease in self._ended):
            if lease:
                self.release()
            return self._when_done(call, self._ended[request.lease])
        if lease is None or not lease.claim.done() or lease.claim.exception():
            raise NoLease("this agent does not have control: its lease lapsed, or the microscope restarted")
        if request.op == "heartbeat":
            return Answer({"accepted": lease.accepted, "finished": lease.finished})
        return self._command(call, lease, request.sequence, header)

    def _claim(self, token: str, call: Call) -> Future[Answer]:
        if not token:
            raise Refused("a claim needs a lease: a random text that the client chooses")
        if ended := self._ended.get(token):
            if ended.done() and ended.exception():
                return ended
            raise NoLease("this lease has ended; claim again with a new one")
        if self._lease:
            raise Busy("another agent has control of the microscope; wait for it to finish, or stop it")
        if self._handing_back() >= ENDED_LEASES // 2:
            raise Busy("the microscope is still busy with earlier agents; try again later")

        def claim() -> Answer:
            self._worker.claim()
            return self._description(call)

        self._lease = Lease(token, self._worker.submit(claim))
        return self._lease.claim

    def _hand_back(self) -> Answer:
        self._worker.hand_back()
        return Answer({})

    def _handing_back(self) -> int:
        return sum(not future.done() for future in self._ended.values())

    def _when_done(self, call: Call, future: Future[Answer]) -> Answer | None:
        if call in self._waiting or len(self._waiting) >= MAX_WAITING:
            return PENDING
        self._waiting[call] = future
        return None

    def _command(self, call: Call, lease: Lease, sequence: int, header: wire.Header) -> Answer | None:
        if sequence < 1:
            raise Refused(f"{call.op} needs a sequence number, counted from 1 in each lease")
        if sequence in lease.stored:
            return lease.stored[sequence]
        if sequence <= lease.finished:
            raise (FrameLost if call.op == "expose" else Refused)(f"the reply to command {sequence} is no longer kept")
        if sequence != lease.accepted + 1 or len(lease.queued) >= wire.MAX_OUTSTANDING:
            return PENDING

        def run() -> Answer:
            if call.op == "set":
                optics = self._guard.set(wire.decode_changes(header.get("optics")))
                return Answer({"optics": wire.encode_optics(optics)})
            exposure = wire.parse(header, wire.Exposure)
            tilt = complex(*exposure.probe_tilt_rad)
            return Answer(*wire.encode_frame(self._guard.expose(tilt, exposure.settle_s, lambda: not lease.release)))

        lease.queued.append((call, self._worker.submit(run)))
        return None

    def _read(self, call: Call, passive: bool) -> Answer | None:
        if (self._lease and self._lease.queued) or len(self._readers) >= MAX_WAITING:
            return self._last_reading(call)
        if self._reading is None or (self._passive and not passive):
            self._reading, self._passive = self._worker.submit(lambda: self._guard.refresh(passive)), passive
        self._readers.setdefault(call, time.monotonic() + FRESH_WAIT_S)
        return None

    def _answer_readers(self) -> None:
        if self._reading is None:
            return
        done = self._reading.done()
        error = self._reading.exception() if done else None
        for call in [call for call, deadline in self._readers.items() if done or time.monotonic() > deadline]:
            del self._readers[call]
            self._send(call, Answer(wire.failure(error)) if isinstance(error, Exception) else self._last_reading(call))
        if done:
            self._reading = None

    def _last_reading(self, call: Call) -> Answer:
        if call.op == "describe":
            return self._description(call)
        guard = self._guard
        controlled = bool(self._lease or self._handing_back() or self._worker.unsafe)
        busy = guard.busy or self._worker.timer.overdue() is not None
        age_s = max(0.0, time.monotonic() - guard.read_at)
        status = Status(guard.optics, guard.description.mode, controlled, busy, age_s)
        return Answer(wire.encode_status(status) | {"readback_errors": guard.readback_errors()})

    def _description(self, call: Call) -> Answer:
        return Answer(wire.encode_description(self._guard.described_for(knows_former_names=call.knows_former_names)))


def _outcome(future: Future[Answer]) -> Answer:
    try:
        return future.result()
    except Exception as error:
        return Answer(wire.failure(error))
