"""What the Monte Carlo scripts share: the real loop, over a loopback socket, on a virtual microscope in a thread."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from agent.config import Config
from agent.control.methods import method_named
from agent.control.run_session import run_session
from agent.control.session import Job
from agent.events import EventStream
from agent.results import Result, distances
from protocols import Driver
from protocols.client import Client, run_async
from protocols.server import Server, Tamper
from sim import VirtualMicroscope
from sim.link import FaultyLink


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


@contextmanager
def served_with_faults(microscope: VirtualMicroscope) -> Iterator[str]:
    """With the scenario's link faults too. After a restart the server is back at once."""
    servers, lock, ended = [], threading.Lock(), threading.Event()

    def start(address: str) -> bool:
        with lock:
            if not ended.is_set():
                servers.append(Server(microscope, address, tamper=FaultyLink(microscope)))
            return not ended.is_set()

    def serve() -> None:
        servers[-1].run()
        while start(servers[-1].address):
            servers[-1].run()

    microscope.on_restart = lambda: servers[-1].stop()
    start("tcp://127.0.0.1:0")
    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield servers[0].address
    finally:
        with lock:
            ended.set()
        servers[-1].stop()
        thread.join()


def align(address: str, job: Job, events: EventStream | None = None) -> Result:
    async def run() -> Result:
        async with Client.connect(address) as client:
            return await run_session(client, job, method_named(job.method), events or EventStream(), asyncio.Event())

    return run_async(run())


def residuals(truth: dict[str, complex], config: Config) -> dict[str, float]:
    """The true distances from the target, in nm."""
    return distances(truth, config.target.defocus_nm)
