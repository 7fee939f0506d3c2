"""What the Monte Carlo scripts share: the real loop, over a loopback socket, on a virtual microscope in a thread."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from agent.config import Config
from agent.control.loop import ShiftLoop
from agent.control.session import Job, conduct
from agent.events import EventStream
from agent.results import USUAL_NAMES, Result
from protocols import Driver
from protocols.client import Client, run_async
from protocols.server import Server, Tamper


@contextmanager
def served(driver: Driver, tamper: Tamper | None = None) -> Iterator[str]:
    server = Server(driver, "tcp://127.0.0.1:0", tamper=tamper)
    thread = threading.Thread(target=server.run)
    thread.start()
    try:
        yield server.address
    finally:
        server.stop()
        thread.join()


def align(address: str, job: Job, events: EventStream | None = None) -> Result:
    async def run() -> Result:
        async with Client.connect(address) as client:
            return await conduct(client, job, ShiftLoop, events or EventStream(), asyncio.Event())

    return run_async(run())


def residuals(truth: dict[str, complex], config: Config) -> dict[str, float]:
    """The true distances from the target, in nm."""
    return {name: abs(truth[name] - (name == "c20") * config.target.defocus_nm) for name in USUAL_NAMES}
