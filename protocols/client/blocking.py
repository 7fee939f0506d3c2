"""The public client, for a controller that is not tiltloop."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import wait
from contextlib import AbstractAsyncContextManager, ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import TypeVar

from protocols.client.connection import Client
from protocols.errors import BadInput, Unreachable
from protocols.microscope import Description, Frame, Optics, Status

WAKE_S = 0.2  # on Windows, Ctrl+C does not end a wait that has no time limit
T = TypeVar("T")


class MicroscopeClient:
    """A connection to `tiltloop sim` or `tiltloop bridge`, until `close` or the end of a `with` block.

    Each call waits for its answer, or raises a `MicroscopeError`. `keys` is a folder from `tiltloop keys`.
    """

    def __init__(self, address: str, keys: str | PathLike[str] | None = None) -> None:
        if not isinstance(address, str):
            raise BadInput(f"address must be a text such as tcp://tem-pc:5555, not {type(address).__name__}")
        with ExitStack() as stack:
            self._loop = stack.enter_context(_loop_in_a_thread())
            self._client = stack.enter_context(self._inside(Client.connect(address, Path(keys) if keys else None)))
            self._control = stack.enter_context(ExitStack())
            self._resources = stack.pop_all()

    def describe(self) -> Description:
        """Returns what the microscope declares: its mode, its knobs and their limits."""
        return self._wait(self._client.describe)

    def status(self) -> Status:
        """Returns the present settings. This needs no control."""
        return self._wait(self._client.fresh_status)

    @contextmanager
    def control(self) -> Iterator[None]:
        """A context manager, inside which `set` and `expose` work. Raises `Busy` if someone else has the microscope.

        However the block ends, the probe tilt is removed and the image shift is put back. A thread keeps the lease
        meanwhile, so you may compute for as long as you like.
        """
        with ExitStack() as stack:
            stack.enter_context(self._inside(self._client.control()))
            self._control.callback(stack.close)  # should the client be closed inside the block
            try:
                yield
            finally:
                self._control.pop_all()

    def set(self, **settings: complex | bool) -> Optics:
        """Sets the named fields of `Optics` to these absolute values, and returns the readback.

        Raises `Refused`, and changes nothing, if a value is beyond a limit.
        """
        return self._wait(lambda: self._client.set(**settings))

    def expose(self, probe_tilt: complex = 0j, settle_s: float | None = None) -> Frame:
        """Returns a frame at this tilt in rad, as x + iy. After `FrameLost`, the next exposure may work.

        The wait before it is `settle_s`, or else the microscope's own.
        """
        return self._wait(lambda: self._client.expose(probe_tilt, settle_s))

    def close(self) -> None:
        """Gives up control, and ends the connection."""
        self._resources.close()

    def __enter__(self) -> MicroscopeClient:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _wait(self, start: Callable[[], Awaitable[T]]) -> T:
        async def run() -> T:
            return await start()

        if self._loop.is_closed():
            raise Unreachable("this client is closed; make a new one")
        future = asyncio.run_coroutine_threadsafe(run(), self._loop)
        try:
            while not wait([future], WAKE_S).done:
                pass
            return future.result()
        finally:
            future.cancel()

    @contextmanager
    def _inside(self, manager: AbstractAsyncContextManager[T]) -> Iterator[T]:
        entered = self._wait(manager.__aenter__)
        try:
            yield entered
        except BaseException:
            # The caller's own exception stays in its thread, since a KeyboardInterrupt would stop the loop.
            self._wait(lambda: manager.__aexit__(_Failed, _Failed(), None))
            raise
        self._wait(lambda: manager.__aexit__(None, None, None))


class _Failed(Exception):
    pass


@contextmanager
def _loop_in_a_thread() -> Iterator[asyncio.AbstractEventLoop]:
    loop, closing = asyncio.SelectorEventLoop(), asyncio.Event()

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(closing.wait())

    thread = threading.Thread(target=run, name="microscope client", daemon=True)
    thread.start()
    try:
        yield loop
    finally:
        loop.call_soon_threadsafe(closing.set)
        thread.join()
