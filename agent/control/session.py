"""One spell of control. Whatever ends it, the probe tilt is removed and the record is finished."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ParamSpec, Protocol, TypeVar

import msgspec

from agent.config import Config
from agent.control.column import Column, Moves
from agent.estimation.observation import Carried, Observation, Setup
from agent.events import Corrected, Event, EventStream, Finished, Notice, Started
from agent.recording.recorder import Recorder
from agent.results import Correction, KnobChange, Outcome, Result
from protocols import BadInput, MicroscopeError, Optics
from protocols.client import Client

P = ParamSpec("P")
T = TypeVar("T")

UNCALIBRATED = (
    "this microscope's knobs are not in true units on the camera's axes, so a correction could go the wrong way; "
    "run `tiltloop calibrate` and pass --calibration, or pass --measure-only"
)


@dataclass(frozen=True)
class Job:
    config: Config
    measure_only: bool = False
    record: Path | None = None
    keep_frames: bool = True
    blank_afterwards: bool = False
    carried: Carried | None = None  # from the previous measurement
    origin: Optics | None = None  # where the total limits count from, if not from here


class Method(Protocol):
    """A way to measure and correct."""

    async def run(self) -> Result: ...

    def cut_short(self) -> Result:
        """What is known after `run` was ended from outside. Called in the numerics' thread."""


class Session:
    """What a method may do."""

    def __init__(self, column: Column, job: Job, events: EventStream, worker: ThreadPoolExecutor) -> None:
        self.column, self.job, self.config = column, job, job.config
        self.setup: Setup = replace(column.setup, carried=job.carried)
        self.corrections: list[Correction] = []
        self.recorder: Recorder | None = None
        self.warnings: list[str] = []
        self._events, self._worker = events, worker
        self._before_correction = column.settings

    def emit(self, event: Event) -> None:
        event = self._events.emit(event)
        if self.recorder:
            self.recorder.on_event(event)

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        self.emit(Notice(message=message))

    async def compute(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Numerics run in one thread of their own, in order, so they never block the event loop."""
        return await asyncio.wrap_future(self._worker.submit(function, *args, **kwargs))

    async def receive(self) -> Observation:
        observation = await self.column.receive()
        if self.recorder:
            self.recorder.add(observation)
        return observation

    async def correct(self, moves: Moves, after_frame: int) -> None:
        self._before_correction = self.column.settings
        self.corrections.append(Correction(after_frame, KnobChange.of(moves)))
        self.emit(Corrected(correction=self.corrections[-1]))
        await self.column.move(moves)

    async def take_back(self) -> None:
        """The latest correction."""
        await self.column.go_to(self._before_correction)
        self.corrections[-1] = msgspec.structs.replace(self.corrections[-1], taken_back=True)
        self.emit(Corrected(correction=self.corrections[-1]))


async def conduct(
    client: Client, job: Job, method: Callable[[Session], Method], events: EventStream, stop: asyncio.Event
) -> Result:
    """Take control and run a method until it ends, the microscope fails or `stop` is set.

    A failure before the first tilt raises. After it, there is always a result.
    """
    with ExitStack() as stack:
        worker = stack.enter_context(ThreadPoolExecutor(1, "numerics"))
        running: Method | None = None
        result: Result | None = None
        ending: tuple[Outcome, str] | None = None
        try:
            async with client.control():
                session = await _open(client, job, events, worker, stack)
                running = method(session)
                result = await _run(session, running, stop)
        except MicroscopeError as error:
            if running is None:
                raise
            ending = "microscope_error", str(error)
        assert running is not None
        if result is None:
            result, ending = await session.compute(running.cut_short), ending or ("interrupted", "stopped on request")
        return _close(session, result, ending)


async def _open(client: Client, job: Job, events: EventStream, worker: ThreadPoolExecutor, stack: ExitStack) -> Session:
    config, description = job.config, client.description
    if not (description.calibrated or job.measure_only):
        raise BadInput(UNCALIBRATED)
    column = Column(client, config.limits, (await client.status()).optics, job.origin)
    session = Session(column, job, events, worker)
    if job.record:
        recorder = Recorder(
            job.record,
            config=config,
            setup=session.setup,
            description=description,
            optics_before=column.before,
            keep_frames=job.keep_frames,
            on_problem=session.warn,
        )
        session.recorder = stack.enter_context(recorder)
    session.emit(
        Started(
            microscope=description.name,
            max_frames=config.pattern.frames if job.measure_only else config.limits.frames,
            target_defocus_nm=config.target.defocus_nm,
            tolerance_nm=config.tolerance.by_name(),
        )
    )
    if not description.calibrated:
        session.warn("the microscope is not calibrated, so these values are only as true as its nominal tilts")
    return session


async def _run(session: Session, method: Method, stop: asyncio.Event) -> Result | None:
    """None if it was stopped."""
    column = session.column
    await column.blank(False)
    work, stopped = asyncio.ensure_future(method.run()), asyncio.ensure_future(stop.wait())
    try:
        await asyncio.wait([work, stopped], return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in (work, stopped):
            task.cancel()
        await asyncio.wait([work, stopped])
        column.abandon()
        with suppress(MicroscopeError):  # giving up control reports a microscope that is gone
            await column.blank(session.job.blank_afterwards or column.before.blanked)
    return None if work.cancelled() else work.result()


def _close(session: Session, result: Result, ending: tuple[Outcome, str] | None) -> Result:
    status, message = ending or (result.status, result.message)
    result = msgspec.structs.replace(
        result,
        status=status,
        message=message,
        corrections=session.corrections,
        left_changed=KnobChange.of(session.column.changed()),
        sources=dict.fromkeys(("voltage_kv", "pixel_size_nm"), "microscope"),
        warnings=[*result.warnings, *session.warnings],
    )
    session.emit(Finished(status=status, message=message, left_changed=result.left_changed))
    if session.recorder:
        session.recorder.finish(result)
    return result
