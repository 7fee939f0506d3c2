"""A whole program's work at one address: stoppable by signals, and supervised by systemd if that started it."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from agent.control.filter_measurement import FilterMeasurement
from agent.control.loop import Loop, Measurement
from agent.control.run_session import Procedure, run_session
from agent.control.session import Job, Session
from agent.control.signals import stop_on_signals
from agent.control.tableau_measurement import TableauMeasurement
from agent.control.watch import WatchLoop
from agent.estimation.observation import require_method
from agent.events import EventStream
from agent.results import Result
from agent.service.systemd import supervised
from protocols.client import Client


def method_named(name: str) -> Callable[[Session], Procedure]:
    """Returns what starts the loop with this method. Raises `BadInput` if there is none."""
    measurement: Callable[[Session], Measurement] = (
        TableauMeasurement if require_method(name) == "zemlin" else FilterMeasurement
    )
    return lambda session: Loop(session, measurement(session))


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
