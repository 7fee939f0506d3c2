"""Ctrl+C and SIGTERM ask for a clean stop."""

from __future__ import annotations

import asyncio
import signal
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from types import FrameType

_STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


@contextmanager
def stop_on_signals() -> Iterator[asyncio.Event]:
    """In the main thread's running loop. The same signal again ends the process; the microscope then untilts."""
    loop, stop = asyncio.get_running_loop(), asyncio.Event()

    def handle(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        loop.call_soon_threadsafe(stop.set)

    with _handled_by(handle):
        yield stop


def interrupt_on_signals() -> AbstractContextManager[None]:
    """For work without an event loop: each stopping signal raises `KeyboardInterrupt`, so that clean-ups run."""
    return _handled_by(signal.default_int_handler)


@contextmanager
def _handled_by(handle: Callable[[int, FrameType | None], object]) -> Iterator[None]:
    # A signal that is ignored, as SIGHUP is under nohup, stays so. But a shell ignores SIGINT in any background job.
    wanted = [each for each in _STOPPING if each == signal.SIGINT or signal.getsignal(each) != signal.SIG_IGN]
    previous = {number: signal.signal(number, handle) for number in wanted}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
