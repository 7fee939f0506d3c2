"""From taking control to the result. Whatever ends it, the probing moves are undone and the record is finished."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from typing import Protocol

from msgspec.structs import replace

from agent.control.opening import open_session
from agent.control.session import Job, Session
from agent.control.stopping import until_stopped
from agent.events import EventStream, Finished
from agent.failures import in_words
from agent.microscope.dose import DoseSpent
from agent.microscope.readback import Interference
from agent.resolution import with_coma_in_users_terms
from agent.results import KnobChange, Outcome, Result
from protocols import BadInput, Busy, MicroscopeError
from protocols.client import Client
from protocols.errors import NoLease

MAY_BE_TILTED = "The probe tilt may still be on: check the beam tilt at the microscope"
UNCONFIRMED_MOVE = "the microscope did not confirm the last move of the knobs; `tiltloop status` shows where they are"


class Procedure(Protocol):
    """A way to measure and correct. It is made in the numerics' thread."""

    async def run(self) -> Result: ...

    def cut_short(self) -> Result:
        """What is known after `run` was ended from outside. Called in the numerics' thread."""


async def run_session(
    client: Client, job: Job, method: Callable[[Session], Procedure], events: EventStream, stop: asyncio.Event
) -> Result:
    """Take control and run a method until it ends, the microscope fails or `stop` is set.

    A failure before the first tilt raises. After it, there is always a result. Cancellation records its own, and
    passes on.
    """
    async with AsyncExitStack() as stack:
        run: _Run | None = None
        unreleased: MicroscopeError | None = None
        try:
            async with client.control():
                run = _Run(await open_session(client, job, events, stack), method)
                await run.until(stop)
        except MicroscopeError as error:
            if run is None:
                raise
            unreleased = error
        except BaseException as error:
            if run is not None and not isinstance(error, BadInput):
                await run.close(Result("interrupted", "cancelled"))
            raise
        assert run is not None
        result = await run.close(await run.outcome(unreleased))
    late = [warning for warning in run.session.warnings if warning not in result.warnings]  # the disk's last word
    return replace(result, warnings=[*result.warnings, *late])


class _Run:
    def __init__(self, session: Session, method: Callable[[Session], Procedure]) -> None:
        self.session, self._method = session, method
        self._procedure: Procedure | None = None
        self._result: Result | None = None
        self._error: BaseException | None = None
        self._step_undone = False
        self._step_stays = ""  # the sentence that says so

    async def until(self, stop: asyncio.Event) -> None:
        work = asyncio.ensure_future(self._work())
        try:
            await until_stopped(work, stop)
        finally:
            self._error = None if work.cancelled() else work.exception()
            if isinstance(self._error, MicroscopeError):
                self.session.failure = self._error
            await self._come_to_rest()
        if isinstance(self._error, BadInput) and not self._procedure:  # the method refuses these settings
            raise self._error

    async def outcome(self, unreleased: MicroscopeError | None) -> Result:
        """`unreleased` is the failure to give up control, if there was one."""
        result = self._result or await self._known_so_far()
        if ending := self._ending(unreleased):
            result = replace(result, status=ending[0], message=ending[1])
        if self._step_undone:
            status = "not_converged" if result.status == "converged" else result.status
            result = replace(result, status=status, message=f"{result.message}. The focus step was taken back")
        broken = self._error and not self.session.failure
        if broken or self._step_undone or self.session.taken_over:  # or the frames saw settings that are gone
            result = replace(result, aberrations={})
        return result

    async def close(self, result: Result) -> Result:
        session = self.session
        if self._step_stays:
            status = result.status if result.exit_code else "microscope_error"
            result = replace(result, status=status, message=f"{self._step_stays}. The run ended: {result.message}")
        result = replace(
            with_coma_in_users_terms(result, session.setup.cs_nm),
            confirmed=result.confirmed and not result.exit_code,
            is_stop=session.job.stop,
            corrections=session.moves.corrections,
            dose_e_a2=session.dose.spent,
            left_changed=KnobChange.of(session.column.changed()),
            sources=dict.fromkeys(("voltage_kv", "pixel_size_nm"), "microscope"),
        )
        await asyncio.to_thread(self._write_down, result)
        result = replace(result, warnings=[*result.warnings, *session.warnings])
        session.emit(Finished.of(result))
        if session.recorder:
            session.recorder.finish(result)
        return result

    async def _work(self) -> None:
        session = self.session
        if session.job.stop:  # the camera works while the numerics are imported
            await self._prepare_column()
            session.column.expose_ahead()
        self._procedure = await session.compute(self._method, session)
        if not session.job.stop:
            await self._prepare_column()
        try:
            result = await self._procedure.run()
        except DoseSpent as spent:
            result = await self._out_of_dose(str(spent))
        if session.job.dry_run:
            from agent.control.dry_run import with_proposal  # it loads SciPy, which the first exposure must not await

            result = await session.compute(with_proposal, session, result)
        self._result = result

    async def _prepare_column(self) -> None:
        await self.session.column.blank(False)
        if not self.session.job.measure_only:
            await self.session.moves.take_up_backlash()

    def _write_down(self, result: Result) -> None:
        """Waits for the disk."""
        session, job, column = self.session, self.session.job, self.session.column
        if session.journal:
            session.journal.finish(result.status, result.message, result)
        # The method `shift` takes the pixel size on trust, and a stop must not inherit that certainty.
        if job.memory and session.learned and job.method == "combined" and not result.exit_code:
            calibration = job.calibration_for(column.description)
            try:
                job.memory.keep(column.description, calibration, column.own_in_effect, session.learned)
            except OSError as error:
                session.warn(f"what was learned cannot be stored for the next stop: {error}")

    async def _out_of_dose(self, message: str) -> Result:
        if count := self.session.moves.unchecked:
            await self.session.moves.take_back(count)
            message += ". What no frame could check was taken back"
        return replace(await self._known_so_far(), status="not_converged", message=message, cause="dose")

    async def _come_to_rest(self) -> None:
        """Giving up control drops the commands that wait, so a move that the result names has to arrive first."""
        session, column = self.session, self.session.column
        arrived = await session.moves.arrived()
        column.abandon()
        if step_nm := session.moves.focus_step_nm:
            try:
                await session.moves.undo_focus_step(taken_over=isinstance(self._error, Interference | Busy))
                self._step_undone = True
            except MicroscopeError as error:
                self._step_stays = f"Check the focus: a probing step of {step_nm:+.0f} nm could not be undone ({error})"
        if not (arrived and await session.moves.arrived()):
            session.warn(UNCONFIRMED_MOVE)
        with suppress(MicroscopeError):
            await column.untilt()
        with suppress(MicroscopeError):  # giving up control reports a microscope that is gone
            await column.blank(session.job.blank_afterwards or column.before.blanked)

    async def _known_so_far(self) -> Result:
        setup = self.session.setup
        try:
            if self._procedure:
                return await self.session.compute(self._procedure.cut_short)
        except Exception as error:
            self.session.warn(f"the frames so far could not be summed up: {in_words(error)}")
        return Result("no_estimate", "", setup.method, voltage_kv=setup.voltage_kv, pixel_size_nm=setup.pixel_size_nm)

    def _ending(self, unreleased: MicroscopeError | None) -> tuple[Outcome, str] | None:
        """The status and the message, unless the procedure's own stand."""
        if failure := self.session.failure or unreleased:
            # A server that knows of no lease has removed the tilt itself, when the lease lapsed or when it started.
            tilted = unreleased is not None and not isinstance(unreleased, NoLease)
            return "microscope_error", f"{failure}. {MAY_BE_TILTED}" if tilted else str(failure)
        if self._error:
            return "no_estimate", f"no reliable estimate: {in_words(self._error)}"
        return None if self._result else ("interrupted", "stopped on request")
