"""Work that a request to stop may cut short."""

from __future__ import annotations

import asyncio
from typing import Any


async def until_stopped(work: asyncio.Future[Any], stop: asyncio.Event) -> None:
    """However this ends, `work` is over by then: finished, failed or cancelled."""
    stopped = asyncio.ensure_future(stop.wait())
    try:
        await asyncio.wait([work, stopped], return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in (work, stopped):
            task.cancel()
        await asyncio.wait([work, stopped])
