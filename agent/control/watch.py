"""Holds the alignment: short measurements at an interval, with the microscope left to its operator in between."""

from __future__ import annotations

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec

from agent.control.idle import IdleCheck
from agent.control.methods import method_named
from agent.control.run_session import Procedure, run_session
from agent.control.session import Job, Session
from agent.display.remedies import cause_of
from agent.estimation.estimate import Cause
from agent.estimation.observation import CarriedState
from agent.events import EventStream, Notice
from agent.failures import in_words
from agent.microscope.calibration_file import NotCalibrated
from agent.microscope.readback import knobs_astray, mode_change
from agent.recording.numbered import NumberedRecordings
from agent.results import KnobChange, Result
from protocols import BadInput, Busy, Description, Knob, MicroscopeError, NoEstimate, Optics, Status, Unreachable
from protocols.client import Client

RETRY_S = 2.0
LOOK_S = 1.0  # between looks at a microscope that an operator may be using
LEAVE_S = 600.0  # for an operator who was found at work, where each look interrupts them
MOST_TAKE_BACKS = 3  # measurements in a row: it is then the corrections that spoil the frames
CARRY_S = 3600.0  # after a longer pause, a random walk no longer describes what may have happened


@dataclass(frozen=True)
class _Last:
    """The previous measurement, and how it left the microscope."""

    learned: CarriedState | None
    description: Description
    settings: Optics
    origin: Optics
    ended: float

    def still_holds(self, now: Status) -> bool:
        turned = knobs_astray(self.description, now.optics, self.settings)
        return not (turned or mode_change(self.description.mode, now.mode))


class WatchLoop:
    def __init__(self, address: str, keys: Path | None, job: Job, events: EventStream, stop: asyncio.Event) -> None:
        self._address, self._keys, self._job, self._events, self._stop = address, keys, job, events, stop
        self._last: _Last | None = None
        self._result = Result("measured", "")
        self._changed = dict.fromkeys(Knob, 0j)
        self._count = self._take_backs = 0
        self._trouble, self._unreachable = "", False
        self._idle = IdleCheck(job.config.watch)
        self._recordings: NumberedRecordings | None = None
        self._due_s = self._dose_e_a2 = self._frame_dose_e_a2 = 0.0

    async def run(self) -> Result:
        """Until `stop` is set, the dose is spent, or corrections do harm. Returns the last whole measurement."""
        if self._job.record:
            self._recordings = await asyncio.to_thread(NumberedRecordings, self._job.record)
        while not self._stop.is_set():
            interrupts = False
            try:
                async with Client.connect(self._address, self._keys) as client:
                    interrupts = client.description.reading_interrupts
                    while await self._wait_for_turn(client):
                        result, session = await self._measure(client)
                        await self._prune()
                        if not session or (self._stop.is_set() and result.status == "interrupted"):
                            break
                        out_of_dose = result.exit_code == NoEstimate.exit_code and session.dose_limited
                        if result.cause == Cause.KNOB_FAILED or out_of_dose or self._take_backs >= MOST_TAKE_BACKS:
                            return self._summed(result)
                        # An operator who has stepped in is left alone for a whole interval.
                        if result.status == "microscope_error" and not session.taken_over:
                            break
                        self._due_s = time.monotonic() + self._job.config.watch.interval_s
                        if self._job.config.watch.idle_s:
                            self._idle.left_at(await client.status(passive=True), taken_over=session.taken_over)
            except (MicroscopeError, NotCalibrated) as error:
                if isinstance(error, NotCalibrated) and not self._count:  # later, the operator may come back
                    raise
                if str(error) != self._trouble:
                    self._events.emit(Notice(message=f"Waiting for the microscope: {error}", cause=cause_of(error)))
                self._trouble, self._unreachable = str(error), isinstance(error, Unreachable)
                if interrupts and not isinstance(error, Busy | Unreachable):  # the operator has chosen another mode
                    self._due_s = time.monotonic() + LEAVE_S
            except Exception as error:
                if isinstance(error, BadInput) and not self._count:  # whoever started the watch is there to mend it
                    raise
                message = f"This measurement failed, and the watch goes on: {in_words(error)}"
                self._events.emit(Notice(message=message, cause=cause_of(error)))
                self._due_s = time.monotonic() + self._job.config.watch.interval_s
            await self._pause(RETRY_S)
        message = f"stopped on request after {self._count} measurements"
        if self._count:
            blanked = ", with the beam blanked" * (self._result.status != "microscope_error")
            message += f"{blanked}; the last whole one: {self._result.message or 'there is none'}"
        return self._summed(msgspec.structs.replace(self._result, status="measured", message=message))

    async def _wait_for_turn(self, client: Client) -> bool:
        """Returns False if the watch was stopped first."""
        settings, said = self._job.config.watch, None
        while not self._stop.is_set():
            left_s, reason = self._due_s - time.monotonic(), None
            now = await client.status(passive=True)  # also between measurements, so that a loss is noticed
            if self._unreachable:
                self._events.emit(Notice(message="The microscope answers again", recovered=True))
                self._trouble, self._unreachable = "", False
            if settings.idle_s or settings.quiet_hours:
                reason = self._idle.reason_to_wait(client.description, now)
            if left_s <= 0 and not reason and client.description.reading_interrupts:
                reason = await self._last_look(client)
            if left_s <= 0 and not reason:
                return True
            if left_s <= 0 and reason and reason != said:
                self._events.emit(Notice(message=(said := reason)))
            await self._pause(min(left_s, LOOK_S) if left_s > 0 else LOOK_S)
        return False

    async def _last_look(self, client: Client) -> str | None:
        """Where a reading interrupts the operator, it is taken only when a measurement is due. Returns why to wait."""
        if not (self._count or self._job.config.watch.idle_s):  # whoever has just started the watch expects it
            return None
        asked, now = time.monotonic(), await client.fresh_status()
        if now.busy and now.age_s <= time.monotonic() - asked:  # a microscope that refused was not interrupted
            self._due_s = time.monotonic() + LEAVE_S
            return f"Someone is using the camera: leaving the microscope alone for {LEAVE_S:g} s"
        return self._idle.reason_to_wait(client.description, now)

    async def _prune(self) -> None:
        if self._recordings and (keep_gb := self._job.config.watch.keep_gb):
            try:
                await asyncio.to_thread(self._recordings.prune, 1e9 * keep_gb)
            except OSError as error:
                self._events.emit(Notice(message=f"Old recordings could not be deleted: {error}"))

    async def _measure(self, client: Client) -> tuple[Result, Session | None]:
        job, last = replace(self._job, blank_afterwards=True), self._last
        job = replace(job, earlier_dose_e_a2=self._dose_e_a2, frame_dose_e_a2=self._frame_dose_e_a2)
        if self._recordings:
            job = replace(job, record=await asyncio.to_thread(self._recordings.next))
        if last and last.still_holds(await client.status(passive=True)):
            pause_s, carried = time.monotonic() - last.ended, None
            if last.learned and pause_s < CARRY_S:
                carried = replace(last.learned, pause_s=pause_s, stage_moved=False, focus_moved_nm=0.0)
            job = replace(job, origin=last.origin, carried=carried)
        begun: list[Session] = []

        def begin(session: Session) -> Procedure:
            begun.append(session)
            return method_named(job.method)(session)

        result = await run_session(client, job, begin, self._events, self._stop)
        if not begun:  # it was stopped before its first frame
            return result, None
        column, learned = (session := begun[0]).column, None if result.exit_code else session.learned
        origin = job.origin or column.before
        self._last = _Last(learned, column.description, column.own_settings, origin, time.monotonic())
        self._changed = {knob: self._changed[knob] + move for knob, move in column.changed().items()}
        self._dose_e_a2, self._frame_dose_e_a2 = self._dose_e_a2 + session.dose.spent, session.dose.per_frame
        self._count, self._trouble = self._count + 1, ""
        self._take_backs = self._take_backs + 1 if any(each.taken_back for each in result.corrections) else 0
        if result.status != "interrupted":
            self._result = result
        elif result.corrections:  # the last whole measurement no longer describes the microscope
            self._result = msgspec.structs.replace(self._result, aberrations={})
        return result, session

    async def _pause(self, seconds: float) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._stop.wait(), seconds)

    def _summed(self, result: Result) -> Result:
        return msgspec.structs.replace(result, left_changed=KnobChange.of(self._changed), dose_e_a2=self._dose_e_a2)
