"""Keeps what may block, such as a disk, out of the event loop, which has to send the lease's heartbeats."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, asynccontextmanager, contextmanager
from typing import TypeVar

T = TypeVar("T")

_blas_lock, _blas_limit = threading.Lock(), ExitStack()
_blas_users = 0


@asynccontextmanager
async def in_thread(make: Callable[[], AbstractContextManager[T]]) -> AsyncIterator[T]:
    """Makes, enters and leaves a context manager in other threads. It cannot suppress an exception."""
    stack = ExitStack()
    entering = asyncio.ensure_future(asyncio.to_thread(lambda: stack.enter_context(make())))
    try:
        yield await asyncio.shield(entering)
    except BaseException as error:
        await asyncio.wait([entering])
        await asyncio.to_thread(stack.__exit__, type(error), error, error.__traceback__)
        raise
    await asyncio.to_thread(stack.close)


def in_this_loop(say: Callable[[str], None]) -> Callable[[str], None]:
    """Returns a function that any thread may call, and that calls `say` in the running event loop."""
    loop, thread = asyncio.get_running_loop(), threading.get_ident()

    def relay(message: str) -> None:
        if threading.get_ident() == thread:
            say(message)
        else:
            loop.call_soon_threadsafe(say, message)

    return relay


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Threaded BLAS slows the filter's small matrices. The limit is the process's, so runs that overlap share it."""
    global _blas_users
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, and only loaded ones are limited)
    from threadpoolctl import threadpool_limits

    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(threadpool_limits(1, "blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()
