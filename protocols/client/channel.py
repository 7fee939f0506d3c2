"""A ZeroMQ socket in any event loop. pyzmq's own asyncio sockets fail in the loop that Windows has by default."""

from __future__ import annotations

import asyncio
import select
import socket as sockets
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import zmq


class Channel:
    """Use it from the loop's thread, inside `watching`."""

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self._socket = socket
        self._changed = asyncio.Event()
        self._drained = threading.Event()

    def send(self, data: bytes) -> None:
        """Done at once. A full queue is one more lost request."""
        with suppress(zmq.Again):
            self._socket.send(data, zmq.NOBLOCK)
        self._changed.set()  # ZeroMQ's descriptor signals each change once, and a send may have used that up

    async def receive(self) -> list[memoryview]:
        while not int(self._socket.get(zmq.EVENTS)) & zmq.POLLIN:
            self._changed.clear()
            self._drained.set()
            await self._changed.wait()
        return [part.buffer for part in self._socket.recv_multipart(zmq.NOBLOCK, copy=False)]

    @contextmanager
    def watching(self) -> Iterator[None]:
        loop, descriptor = asyncio.get_running_loop(), self._socket.fileno()
        try:
            loop.add_reader(descriptor, self._changed.set)
        except NotImplementedError:
            pass
        else:
            try:
                yield
            finally:
                loop.remove_reader(descriptor)
            return
        with self._watching_from_a_thread(loop, descriptor):
            yield

    @contextmanager
    def _watching_from_a_thread(self, loop: asyncio.AbstractEventLoop, descriptor: int) -> Iterator[None]:
        def watch() -> None:
            with suppress(RuntimeError):  # the loop has been closed
                while bell.fileno() not in select.select([descriptor, bell.fileno()], [], [])[0]:
                    self._drained.clear()
                    loop.call_soon_threadsafe(self._changed.set)
                    if not closing.is_set():
                        self._drained.wait()

        closing, (bell, ringer) = threading.Event(), sockets.socketpair()
        with bell, ringer:
            thread = threading.Thread(target=watch, name="socket watcher", daemon=True)
            thread.start()
            try:
                yield
            finally:
                closing.set()
                ringer.send(b"\0")
                self._drained.set()
                thread.join()
