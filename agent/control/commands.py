"""A whole program's work at one address: stoppable by signals, and supervised by systemd if that started it."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from agent.control.methods import method_named
from agent.control.run_session import Procedure, run_session
from agent.control.session import Job, Session
from agent.control.signals import stop_on_signals
from agent.control.watch import WatchLoop
from agent.events import EventStream
from agent.results import Result
from agent.service.systemd import supervised
from protocols.client import Client


async def align_at(
    address: str,
    keys: Path | None,
    job: Job,
    events: EventStream,
    *,
    watch: bool = False,
    method: Callable[[Session], Procedure] | None = None,
) -> Result:
    with stop_on_signals() as stop:
        async with supervised():
            if watch:
                return await WatchLoop(address, keys, job, events, stop).run()
            async with Client.connect(address, keys) as client:
                return await run_session(client, job, method or method_named(job.method), events, stop)
