"""The one server, which puts any `Driver` on the wire."""

from __future__ import annotations

import heapq
import itertools
import secrets
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TypeAlias

import zmq

from protocols import wire
from protocols.microscope import Driver
from protocols.process import announce
from protocols.security import LOOPBACK_ONLY, Security, bind
from protocols.server.dispatch import PENDING, Dispatcher
from protocols.server.lease import Answer, Call
from protocols.server.worker import Worker
from protocols.wire import Part

Tamper: TypeAlias = Callable[[str, int | None, list[Part]], list[tuple[float, list[Part]]]]
"""Faults on the link: from an operation, a frame number and a reply's parts, the (delay in s, parts) to send."""

MAX_REQUEST_BYTES = 2**20  # a larger part closes its connection unread
QUEUE_LENGTH = 4 * wire.MAX_OUTSTANDING  # messages to or from one client
TICK_S = 0.05


class Server:
    """Binds and reads the driver when it is made. `run` serves until `stop`, which any thread may call.

    `name` is the instrument's own name, in place of the one that its driver gives.
    Without `close_driver`, the driver is left open for its owner.
    """

    def __init__(
        self,
        driver: Driver,
        address: str,
        security: Security = LOOPBACK_ONLY,
        tamper: Tamper | None = None,
        *,
        name: str | None = None,
        close_driver: bool = True,
    ) -> None:
        self._tamper = tamper
        self._instance = secrets.token_hex(8)
        self._stopping = False
        self._delayed: list[tuple[float, int, list[Part]]] = []
        self._order = itertools.count()
        with ExitStack() as stack:
            self._bell, self._ringer = (stack.enter_context(end) for end in socket.socketpair())
            self._ringer.setblocking(False)
            worker = Worker(driver, self._wake, name, close_driver=close_driver)
            stack.callback(worker.stop)
            self._socket = stack.enter_context(zmq.Context()).socket(zmq.ROUTER)
            self._socket.maxmsgsize = MAX_REQUEST_BYTES
            self._socket.hwm = QUEUE_LENGTH
            self.address = stack.enter_context(bind(self._socket, address, security))
            self._dispatcher = Dispatcher(worker, self._reply)
            stack.callback(self._dispatcher.release)
            self._resources = stack.pop_all()

    def run(self) -> None:
        poller = zmq.Poller()
        poller.register(self._socket, zmq.POLLIN)
        poller.register(self._bell.fileno(), zmq.POLLIN)
        with self._resources:
            while not self._stopping:
                wait = min(TICK_S, self._delayed[0][0] - time.monotonic()) if self._delayed else TICK_S
                if self._bell.fileno() in dict(poller.poll(max(0, round(wait * 1e3)))):
                    self._bell.recv(4096)
                self._receive()
                self._dispatcher.advance()
                while self._delayed and self._delayed[0][0] <= time.monotonic():
                    self._socket.send_multipart(heapq.heappop(self._delayed)[2], copy=False)

    def stop(self) -> None:
        self._stopping = True
        self._wake()

    def _wake(self) -> None:
        with suppress(OSError):  # already rung, or closed
            self._ringer.send(b"\0")

    def _receive(self) -> None:
        for _ in range(QUEUE_LENGTH):  # bounded, so that a flood cannot put off the end of a lease
            try:
                route, *parts = self._socket.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                return
            self._dispatcher.receive(route, parts)

    def _reply(self, call: Call, answer: Answer) -> None:
        parts: list[Part] = [wire.pack({"id": call.id, "instance": self._instance, "state": "ok", **answer.fields})]
        if answer.pixels is not None:
            parts.append(answer.pixels)
        sends = [(0.0, parts)]
        if self._tamper and answer is not PENDING:
            sends = self._tamper(call.op, answer.fields.get("number"), parts)
        for delay, message in sends:
            if delay <= 0:
                self._socket.send_multipart([call.route, *message], copy=False)  # a ROUTER drops rather than blocks
            elif len(self._delayed) < QUEUE_LENGTH:
                heapq.heappush(self._delayed, (time.monotonic() + delay, next(self._order), [call.route, *message]))


@contextmanager
def serving_in_thread(driver: Driver) -> Iterator[str]:
    """Serves on a free loopback port until the block ends, and gives the address. The driver is left open."""
    server = Server(driver, "tcp://127.0.0.1:0", close_driver=False)
    thread = threading.Thread(target=server.run, name="microscope", daemon=True)
    thread.start()
    try:
        yield server.address
    finally:
        server.stop()
        thread.join()


def serve(
    driver: Driver,
    address: str,
    security: Security = LOOPBACK_ONLY,
    tamper: Tamper | None = None,
    *,
    name: str | None = None,
) -> None:
    """Serve until SIGINT or SIGTERM, then remove the probe tilt and close the driver."""
    server = Server(driver, address, security, tamper, name=name)
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for kind in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
                number = getattr(signal, kind, None)
                if number and not (kind == "SIGHUP" and signal.getsignal(number) is signal.SIG_IGN):  # nohup
                    stack.callback(signal.signal, number, signal.signal(number, lambda *_: server.stop()))
        announce(server.address)
        server.run()
