"""What a method may do while it has control."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ParamSpec, TypeVar

import msgspec

from agent.config import Config
from agent.control.memory import Memory
from agent.control.moves import Moves
from agent.control.threads import in_this_loop
from agent.estimation.observation import CarriedState, Observation, Setup
from agent.events import Estimated, Event, EventStream, Notice, Prediction, Tracked
from agent.microscope.calibration_file import Calibration, Calibrations
from agent.microscope.dose import DoseLimitedColumn
from agent.microscope.readback import Interference
from agent.recording.journal import EntryWriter
from agent.recording.recorder import Recorder
from agent.resolution import coma_allowed_nm
from protocols import Busy, Description, MicroscopeError, Optics

P = ParamSpec("P")
T = TypeVar("T")

UNDER_WAY = 2  # exposures: the next one is taken while this one is measured


@dataclass(frozen=True)
class Job:
    config: Config
    measure_only: bool = False
    record: Path | None = None
    keep_frames: bool = True
    blank_afterwards: bool = False
    carried: CarriedState | None = None  # what the run starts from
    origin: Optics | None = None  # where the total limits count from, if not from here
    calibrations: Calibrations | None = None
    method: str = "combined"
    dry_run: bool = False  # implies `measure_only`, and the result names the moves that are due
    journal: bool = False  # whether the run goes into the user's journal
    earlier_dose_e_a2: float = 0.0  # what a watch has already spent of the budget
    frame_dose_e_a2: float = 0.0  # of its brightest frame
    from_site: bool = False  # the calibrations are the site file's, which the user did not ask for
    stop: bool = False  # a stop of a collection, which may end on a correction
    max_drift_nm_s: float | None = None  # wait until the drift is below this
    probing_focus: bool = True  # whether a probing step of focus is allowed
    only: tuple[str, ...] = ()  # the aberrations to correct, if not all; the other knobs' limits are zero
    resolution_a: float | None = None  # sets the coma tolerance
    address: str | None = None  # with its name, this tells one microscope from another
    memory: Memory | None = None  # keeps what a success has learned, and gives a stop its `carried`
    extent_um: float | None = None  # of a calibration against image shift
    fresh: bool = False  # a stop forgets that first

    def __post_init__(self) -> None:
        if self.dry_run:
            object.__setattr__(self, "measure_only", True)

    def on(self, description: Description) -> Job:
        """Returns the job at this microscope's voltage, without the site file's calibrations if they are of no use."""
        job = self
        if self.resolution_a:
            coma_nm = coma_allowed_nm(self.resolution_a, description.mode.voltage_kv)
            tolerance = msgspec.structs.replace(self.config.tolerance, coma_nm=coma_nm)
            job = replace(job, config=msgspec.structs.replace(self.config, tolerance=tolerance))
        if not (self.from_site and self.calibrations and (description.calibrated or self.measure_only)):
            return job
        holds = any(entry.holds_for(description) for entry in self.calibrations.entries)
        return job if holds else replace(job, calibrations=None)

    def calibration_for(self, description: Description) -> Calibration | None:
        return self.calibrations.matching(description) if self.calibrations else None

    @property
    def most_frames(self) -> int:
        return self.config.pattern.frames if self.measure_only else self.config.limits.frames


class Session:
    def __init__(self, column: DoseLimitedColumn, job: Job, events: EventStream, worker: ThreadPoolExecutor) -> None:
        self.column, self.job, self.config = column, job, job.config
        self.setup: Setup = replace(column.setup, carried=job.carried, method=job.method)
        self.moves = Moves(column, self.emit)
        self.learned: CarriedState | None = None  # set by the procedure: the column as it is left
        self.warn = in_this_loop(self._warn)  # any thread may call it
        self.recorder: Recorder | None = None
        self.journal: EntryWriter | None = None
        self.dose = column.dose
        self.warnings: list[str] = []
        self._events, self._worker = events, worker
        self.failure: MicroscopeError | None = None  # what ended the method, if the microscope did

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

    def _warn(self, message: str) -> None:
        self.warnings.append(message)
        self.emit(Notice(message=message))

    async def compute(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Numerics run in one thread of their own, in order, so they never block the event loop."""
        return await asyncio.wrap_future(self._worker.submit(function, *args, **kwargs))

    async def receive(self) -> Observation:
        observation = await self.column.receive()
        if self.recorder:
            self.recorder.add(observation)
        if observation.pixels is not None:
            self._events.latest_pixels = observation.pixels
        return observation
