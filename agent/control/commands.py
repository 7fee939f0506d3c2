"""A whole program's work at one address: stoppable by signals, and supervised by systemd if that started it."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from agent.control.conduct import Method, conduct
from agent.control.loop import ShiftLoop
from agent.control.session import Job, Session
from agent.control.signals import stop_on_signals
from agent.control.watch import Watch
from agent.control.zemlin import ZemlinLoop
from agent.events import EventStream
from agent.results import Result
from agent.service.systemd import supervised
from protocols import BadInput
from protocols.client import Client

METHODS: dict[str, Callable[[Session], Method]] = {"shift": ShiftLoop, "zemlin": ZemlinLoop}


def method_named(name: str) -> Callable[[Session], Method]:
    """Returns the loop of this method. Raises `BadInput` if there is none."""
    if name not in METHODS:
        raise BadInput(f"there is no method {name!r}; choose one of {', '.join(METHODS)}")
    return METHODS[name]


async def align_at(
    address: str,
    keys: Path | None,
    job: Job,
    events: EventStream,
    *,
    watch: bool = False,
    method: Callable[[Session], Method] | None = None,
) -> Result:
    with stop_on_signals() as stop:
        async with supervised():
            if watch:
                return await Watch(address, keys, job, events, stop).run()
            async with Client.connect(address, keys) as client:
                return await conduct(client, job, method or method_named(job.method), events, stop)
