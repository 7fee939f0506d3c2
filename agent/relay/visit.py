"""The stop or the alignment that one visit of a relay asks for."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from agent.control.methods import method_named
from agent.control.run_session import run_session
from agent.control.session import Job
from agent.events import EventStream
from agent.jobs import job_for
from agent.results import Result
from agent.settings import Options
from agent.site import Site
from protocols import Driver
from protocols.client import Client, run_async
from protocols.server import Server


@dataclass(frozen=True)
class Settings:
    """`site` is the bridge's, so both share one calibration, journal and memory. Files are read at each visit."""

    site: Site
    config: Path | None = None
    calibration: Path | None = None
    resolution_a: float | None = None
    name: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)  # of the SerialEM driver
    timeout_s: float = Driver.call_timeout_s

    def job(self, action: str, target_nm: float, offset_nm: complex) -> Job:
        """`offset_nm` is the image shift from Record to the Low Dose area.

        It takes no probing focus step, because after STOP nobody could take that back.
        """
        only = "defocus" if offset_nm and action != "focus" else None  # a stop sees the shift for itself
        options = Options(target_defocus_nm=target_nm, resolution_a=self.resolution_a, only=only)
        job = job_for(self.site, self.config, self.calibration, options, stop=action == "focus")
        return replace(job, probing_focus=False)


def measure_and_correct(guest: Driver, settings: Settings, action: str, target_nm: float, offset_nm: complex) -> Result:
    """The driver goes behind the usual server, so that the bridge's limits hold."""
    job = settings.job(action, target_nm, offset_nm)

    async def run() -> Result:
        async with Client.connect(server.address) as client:
            return await run_session(client, job, method_named(job.method), EventStream(), asyncio.Event())

    server = Server(guest, "tcp://127.0.0.1:0")
    (thread := threading.Thread(target=server.run, name="microscope", daemon=True)).start()
    try:
        return run_async(run())
    finally:
        server.stop()
        thread.join()
