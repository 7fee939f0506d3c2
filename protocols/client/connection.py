"""The asyncio client of a microscope."""

from __future__ import annotations

import asyncio
import secrets
import sys
import time
from collections.abc import AsyncIterator, Coroutine
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import zmq

from protocols import security, wire
from protocols.client.channel import Channel
from protocols.client.link import Link
from protocols.errors import Busy, MicroscopeError, Refused, Unreachable
from protocols.microscope import Description, Frame, Optics, Status

RELEASE_WAIT_S = 30.0  # an exposure that is under way has to end first
FRESH_STATUS_S = 10.0  # a busy SerialEM takes 5 s to refuse
LAST_WORD_S = 0.3  # for a release sent to a server that may be gone
T = TypeVar("T")


class Client:
    description: Description  # as of the last `describe` or `control`

    def __init__(self, link: Link) -> None:
        self._link = link
        self._controlling = False

    @classmethod
    @asynccontextmanager
    async def connect(cls, address: str, keys: Path | None = None) -> AsyncIterator[Client]:
        with zmq.Context() as context, context.socket(zmq.DEALER) as socket, ExitStack() as stack:
            socket.maxmsgsize = wire.MAX_REPLY_BYTES
            socket.hwm = 4 * wire.MAX_OUTSTANDING
            security.connect(socket, address, keys)
            channel = Channel(socket)
            stack.enter_context(channel.watching())
            link = Link(channel, address)
            tasks = [asyncio.create_task(link.listen()), asyncio.create_task(link.keep_alive())]
            try:
                client = cls(link)
                await client.describe()
                yield client
            finally:
                link.fail(Unreachable("the connection to the microscope is closed"))
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)

    async def describe(self) -> Description:
        self.description = await self._ask_description("describe")
        return self.description

    async def status(self, *, passive: bool = False) -> Status:
        """Returns the settings. If `passive`, they are the last ones read where reading would disturb the operator."""
        return await self._link.request("status", lambda fields, _: wire.decode_status(fields), passive=passive)

    async def fresh_status(self) -> Status:
        """Returns the settings from a new reading, even if that is slow or disturbs the operator.

        A microscope that is busy or controlled gives its last reading.
        """
        asked, now = time.monotonic(), await self.status()
        while not (now.busy or now.controlled) and time.monotonic() - asked < now.age_s:
            if time.monotonic() - asked > FRESH_STATUS_S:
                raise Unreachable("the microscope could not be read; check its software and the bridge's messages")
            await asyncio.sleep(0.1)
            now = await self.status(passive=True)
        return now

    @asynccontextmanager
    async def control(self) -> AsyncIterator[None]:
        """Hold the lease. On any exit, commands that have not begun are dropped and the probe tilt is removed."""
        if self._controlling:
            raise Busy("this client already has control")
        self._controlling, lease, claimed = True, secrets.token_hex(16), False
        try:
            self.description, claimed = await self._ask_description("claim", lease=lease), True
            self._link.begin(lease)
            yield
        except BaseException:
            with suppress(MicroscopeError):  # the first failure is the one to report
                await self._release(lease, claimed)
            raise
        else:
            await self._release(lease, claimed)
        finally:
            self._controlling = False

    def set(self, **settings: complex | bool) -> asyncio.Future[Optics]:
        """Send absolute values for some fields of `Optics`, at once. The future gives the readback."""
        if settings.get("image_shift") and not self.description.image_shift_limit:  # an older server would ignore it
            raise Refused("this microscope has no image_shift knob")
        changes = wire.encode_changes(settings)
        return self._link.request("set", lambda fields, _: wire.decode_optics(fields.get("optics")), optics=changes)

    def expose(self, probe_tilt: complex, settle_s: float | None = None) -> asyncio.Future[Frame]:
        """Ask for a frame at this tilt, at once. The server runs commands in the order they were sent."""
        tilt = wire.encode_changes({"probe_tilt": probe_tilt})
        settle = None if settle_s is None else float(settle_s)
        return self._link.request("expose", wire.decode_frame, **tilt, settle_s=settle)

    def _ask_description(self, op: str, **fields: str) -> asyncio.Future[Description]:
        return self._link.request(
            op, lambda reply, _: wire.decode_description(reply), knows_former_names=True, **fields
        )

    async def _release(self, lease: str, claimed: bool) -> None:
        lost = self._link.lost
        self._link.end(MicroscopeError("control was released before this command was answered"))
        try:
            async with asyncio.timeout(RELEASE_WAIT_S if claimed and not lost else LAST_WORD_S):
                await self._link.request("release", lambda *_: None, lease=lease)
        except TimeoutError:
            raise lost or MicroscopeError("the microscope has not confirmed that the probe tilt is removed") from None


def run_async(coroutine: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run` on a loop that watches sockets itself. Windows' default one needs a thread for that."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop if sys.platform == "win32" else None) as runner:
        return runner.run(coroutine)
