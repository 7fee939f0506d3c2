"""Readiness, watchdog and status for systemd (sd_notify). Without NOTIFY_SOCKET, none of it does anything."""

from __future__ import annotations

import asyncio
import os
import socket
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

from agent.display.lines import sentence
from agent.events import Consumer, Corrected, Event, Finished, Notice, Started

PETS_PER_TIMEOUT = 4  # systemd advises 2; more leaves room for one that is late or dropped
RETRY_S = 0.1
MAX_STATUS = 500  # characters; systemd ignores a datagram over 4096 bytes


@asynccontextmanager
async def supervised() -> AsyncIterator[None]:
    """Ready on entry, stopping on exit. The event loop itself pets the watchdog, so a frozen loop is caught."""
    with _Notifier() as notifier:
        if not notifier.address:
            yield
            return
        petting = asyncio.create_task(_pet(notifier, ready=notifier.send("READY=1")))
        try:
            yield
        finally:
            petting.cancel()
            notifier.send("STOPPING=1")
            await asyncio.wait([petting])


@contextmanager
def status_lines() -> Iterator[Consumer]:
    """A consumer that keeps the Status line of `systemctl status` current."""
    with _Notifier() as notifier:

        def report(event: Event) -> None:
            if notifier.address and isinstance(event, Started | Corrected | Notice | Finished):
                notifier.send(f"STATUS={sentence(event)[:MAX_STATUS]}")

        yield report


async def _pet(notifier: _Notifier, ready: bool) -> None:
    while not ready:
        await asyncio.sleep(RETRY_S)
        ready = notifier.send("READY=1")
    while timeout_s := _watchdog_timeout_s():
        notifier.send("WATCHDOG=1")
        await asyncio.sleep(timeout_s / PETS_PER_TIMEOUT)


def _watchdog_timeout_s() -> float:
    """Zero if there is no watchdog, or it watches another process."""
    own, microseconds = str(os.getpid()), os.environ.get("WATCHDOG_USEC", "")
    return int(microseconds) / 1e6 if microseconds.isdecimal() and os.environ.get("WATCHDOG_PID", own) == own else 0.0


class _Notifier:
    def __init__(self) -> None:
        self.address = ""
        self._socket: socket.socket | None = None
        address = os.environ.get("NOTIFY_SOCKET", "")
        if sys.platform != "win32" and address.startswith(("/", "@")):
            self.address = "\0" + address[1:] if address[0] == "@" else address  # @ is the abstract namespace
            self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
            self._socket.setblocking(False)

    def __enter__(self) -> _Notifier:
        return self

    def __exit__(self, *_: object) -> None:
        if self._socket:
            self._socket.close()

    def send(self, message: str) -> bool:
        """Whether it went. A supervisor that is busy or gone must not stop a run."""
        try:
            return bool(self._socket and self._socket.sendto(message.encode(), self.address))
        except OSError:
            return False
