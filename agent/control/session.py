"""What a method may do while it has control, and the account of its corrections."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ParamSpec, TypeVar

import msgspec

from agent.config import Config
from agent.estimation.observation import CarriedState, Observation, Setup
from agent.events import Corrected, Estimated, Event, EventStream, Notice, Prediction, Tracked
from agent.microscope.calibration_file import Calibrations
from agent.microscope.controls import Moves
from agent.microscope.dose import DoseLimitedColumn
from agent.microscope.readback import Interference
from agent.recording.journal import EntryWriter
from agent.recording.recorder import Recorder
from agent.results import Correction, KnobChange
from protocols import Busy, Description, MicroscopeError, Optics

P = ParamSpec("P")
T = TypeVar("T")

UNDER_WAY = 2  # exposures: the next one is taken while this one is measured
UNCONFIRMED_MOVE = "the microscope did not confirm the last move of the knobs; `tiltloop status` shows where they are"


@dataclass(frozen=True)
class Job:
    config: Config
    measure_only: bool = False
    record: Path | None = None
    keep_frames: bool = True
    blank_afterwards: bool = False
    carried: CarriedState | None = None  # from the previous measurement
    origin: Optics | None = None  # where the total limits count from, if not from here
    calibrations: Calibrations | None = None
    method: str = "combined"
    dry_run: bool = False  # implies `measure_only`, and the result names the moves that are due
    journal: bool = False  # whether the run goes into the user's journal
    earlier_dose_e_a2: float = 0.0  # what a watch has already spent of the budget
    frame_dose_e_a2: float = 0.0  # of its brightest frame
    from_site: bool = False  # the calibrations are the site file's, which the user did not ask for

    def __post_init__(self) -> None:
        if self.dry_run:
            object.__setattr__(self, "measure_only", True)

    def on(self, description: Description) -> Job:
        """Returns the job without the site file's calibrations, if none of them holds and it can do without."""
        if not (self.from_site and self.calibrations and (description.calibrated or self.measure_only)):
            return self
        holds = any(entry.holds_for(description) for entry in self.calibrations.entries)
        return self if holds else replace(self, calibrations=None)

    @property
    def most_frames(self) -> int:
        return self.config.pattern.frames if self.measure_only else self.config.limits.frames


class Session:
    def __init__(self, column: DoseLimitedColumn, job: Job, events: EventStream, worker: ThreadPoolExecutor) -> None:
        self.column, self.job, self.config = column, job, job.config
        self.setup: Setup = replace(column.setup, carried=job.carried, method=job.method)
        self.corrections: list[Correction] = []
        self.recorder: Recorder | None = None
        self.journal: EntryWriter | None = None
        self.dose = column.dose
        self.warnings: list[str] = []
        self._events, self._worker = events, worker
        self.failure: MicroscopeError | None = None  # what ended the method, if the microscope did
        self._undo: list[Optics] = []  # the settings before each correction that stands
        self._moving: asyncio.Future[None] | None = None
        self.stepped = 0  # how many of the latest corrections it takes to undo a focus step that is still on

    @property
    def taken_over(self) -> bool:
        """Whether it ended because someone else used the microscope."""
        return isinstance(self.failure, Interference | Busy)

    @property
    def most_frames(self) -> int:
        """The most frames that this measurement may take in all, by the job's limit and by the dose budget.

        With a budget it is 1 until a frame's dose is known, and it may change with every frame.
        """
        return min(self.job.most_frames, self.dose.frames + self.dose.frames_left)

    @property
    def dose_limited(self) -> bool:
        """Whether it is the dose budget that sets `most_frames`."""
        return self.most_frames < self.job.most_frames

    def emit(self, event: Event) -> None:
        if isinstance(event, Tracked):
            event = msgspec.structs.replace(event, dose_e_a2=self.dose.spent)
        if isinstance(event, Estimated) and event.ctf_nm and (pixels := self._events.latest_pixels) is not None:
            camera = self.setup.voltage_kv, self.setup.pixel_size_nm
            self._events.latest_prediction = Prediction(event.index, pixels, event.ctf_nm, *camera)
        event = self._events.emit(event)
        if self.recorder:
            self.recorder.on_event(event)

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        self.emit(Notice(message=message))

    async def compute(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Numerics run in one thread of their own, in order, so they never block the event loop."""
        return await asyncio.wrap_future(self._worker.submit(function, *args, **kwargs))

    async def receive(self, *, after_review: bool = False) -> Observation:
        observation = replace(await self.column.receive(), after_review=after_review)
        if self.recorder:
            self.recorder.add(observation)
        if observation.pixels is not None:
            self._events.latest_pixels = observation.pixels
        return observation

    async def correct(self, moves: Moves, after_frame: int, *, focus_step: bool = False) -> None:
        self._undo.append(self.column.settings)
        self.corrections.append(Correction(after_frame, KnobChange.of(moves), focus_step=focus_step))
        self.emit(Corrected(correction=self.corrections[-1]))
        await self._see_through(self.column.move(moves))

    async def take_back(self, count: int = 1) -> None:
        """The latest corrections, the newest first."""
        self.stepped = max(0, self.stepped - count)

        async def undo() -> None:
            for at in [at for at, each in enumerate(self.corrections) if not each.taken_back][::-1][:count]:
                await self.column.go_to(self._undo.pop())
                self.corrections[at] = msgspec.structs.replace(self.corrections[at], taken_back=True)
                self.emit(Corrected(correction=self.corrections[at]))

        await self._see_through(undo())

    async def take_up_backlash(self) -> None:
        await self._see_through(self.column.take_up_backlash())

    async def come_to_rest(self, *, interrupted: bool = False) -> None:
        """Giving up control drops the commands that wait, so a move that the result names has to arrive first."""
        if self._moving:
            await asyncio.wait([self._moving])
            if self._moving.cancelled() or self._moving.exception():
                self.warn(UNCONFIRMED_MOVE)
        self.column.abandon()
        if interrupted and self.stepped:
            try:
                await self.take_back(self.stepped)
            except MicroscopeError:
                self.warn(UNCONFIRMED_MOVE)
        with suppress(MicroscopeError):
            await self.column.untilt()
        with suppress(MicroscopeError):  # giving up control reports a microscope that is gone
            await self.column.blank(self.job.blank_afterwards or self.column.before.blanked)

    async def _see_through(self, move: Awaitable[None]) -> None:
        self._moving = asyncio.ensure_future(move)
        await asyncio.shield(self._moving)
