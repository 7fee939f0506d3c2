"""The live loop, called from Python."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import AsyncIterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import asynccontextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from agent.config import Config, load_config
from agent.control.methods import method_named
from agent.control.run_session import run_session
from agent.control.session import Job
from agent.control.threads import in_thread, one_blas_thread
from agent.events import Consumer, EventStream
from agent.microscope.calibration_file import load_calibrations
from agent.results import Result
from agent.site import Site, site_for
from protocols import BadInput, Driver
from protocols.client import Client, run_async
from protocols.server import Server

AnyPath: TypeAlias = str | PathLike[str]
WAKE_S = 0.2  # on Windows, Ctrl+C does not end a wait that has no time limit


async def align_async(
    microscope: str | Driver,
    config: Config | AnyPath | None = None,
    *,
    method: str = Job.method,
    calibration: AnyPath | None = None,
    measure_only: bool = False,
    dry_run: bool = False,
    record: AnyPath | None = None,
    keys: AnyPath | None = None,
    on_event: Consumer | None = None,
) -> Result:
    """Measures and corrects defocus, astigmatism and coma, and returns the result, whose lengths are in nm.

    `microscope` is an address, or a `Driver`, which is called from a thread of its own and is left open.
    `config` is the path of a config file. `on_event` is called with each event in the event loop, so it must be
    quick. The other arguments are the options of `tiltloop run`, and at the site file's address its keys and
    calibration are their defaults. A failure before the first tilt raises a `TiltloopError`; a later one is in the
    result's `status`. Cancelling removes the probe tilt first.
    """
    if not isinstance(microscope, str | Driver):
        raise BadInput(f"microscope must be an address or a Driver, not {type(microscope).__name__}")
    if not isinstance(config, Config | str | PathLike | None):
        raise BadInput(f"config must be the path of a TOML file, not {type(config).__name__}")
    loop = method_named(method)
    site = site_for(microscope, Path(keys) if keys else None) if isinstance(microscope, str) else Site()
    job = Job(
        config if isinstance(config, Config) else load_config(None if config is None else Path(config)),
        measure_only,
        Path(record) if record else None,
        calibrations=load_calibrations(Path(calibration)) if calibration else site.calibrations(),
        method=method,
        dry_run=dry_run,
        journal=True,
        from_site=not calibration,
    )
    async with (
        in_thread(one_blas_thread),
        _address_of(microscope) as address,
        Client.connect(address, site.keys) as client,
    ):
        return await run_session(client, job, loop, EventStream([on_event] if on_event else []), asyncio.Event())


def align(
    microscope: str | Driver,
    config: Config | AnyPath | None = None,
    *,
    method: str = Job.method,
    calibration: AnyPath | None = None,
    measure_only: bool = False,
    dry_run: bool = False,
    record: AnyPath | None = None,
    keys: AnyPath | None = None,
    on_event: Consumer | None = None,
) -> Result:
    """Takes the arguments of `align_async`, waits for the run, and returns its result.

    The loop and `on_event` run in another thread, so this also works where an event loop is running, as in a
    notebook. A `KeyboardInterrupt` removes the probe tilt, and is then passed on.
    """
    started: Future[tuple[asyncio.AbstractEventLoop, asyncio.Task[Result]]] = Future()

    async def run() -> Result:
        task = asyncio.create_task(
            align_async(
                microscope,
                config,
                method=method,
                calibration=calibration,
                measure_only=measure_only,
                dry_run=dry_run,
                record=record,
                keys=keys,
                on_event=on_event,
            )
        )
        started.set_result((asyncio.get_running_loop(), task))
        return await task

    with ThreadPoolExecutor(1, "tiltloop") as thread:
        running = thread.submit(lambda: run_async(run()))
        try:
            while not wait([running], WAKE_S).done:
                pass
        except BaseException:
            loop, task = started.result()
            with suppress(RuntimeError):  # it has just ended by itself
                loop.call_soon_threadsafe(task.cancel)
            raise
        return running.result()


@asynccontextmanager
async def _address_of(microscope: str | Driver) -> AsyncIterator[str]:
    """A driver goes behind the usual server, so that its limits and the removal of the probe tilt hold as ever."""
    if isinstance(microscope, str):
        yield microscope
        return
    server = Server(microscope, "tcp://127.0.0.1:0", close_driver=False)
    thread = threading.Thread(target=server.run, name="microscope", daemon=True)
    thread.start()
    try:
        yield server.address
    finally:
        server.stop()
        await asyncio.to_thread(thread.join)
