"""From taking control to the result. Whatever ends it, the probe tilt is removed and the record is finished."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Protocol

import msgspec

from agent.control.dry_run import with_proposal
from agent.control.session import Job, Session
from agent.control.stopping import until_stopped
from agent.events import EventStream, Finished, Started
from agent.microscope.dose import Dose, DoseLimitedColumn, DoseSpent
from agent.recording.journal import journal_entry
from agent.recording.recorder import Recorder
from agent.results import KnobChange, Outcome, Result
from protocols import BadInput, MicroscopeError
from protocols.client import Client
from protocols.errors import NoLease

UNCALIBRATED = (
    "this microscope's knobs are not in true units on the camera's axes, so a correction could go the wrong way; "
    "run `tiltloop setup`, or pass --calibration with a file from `tiltloop calibrate`, or pass --measure-only"
)
CHECKING_FRAMES = 4  # when the dose runs out, a correction that fewer frames have followed is taken back
MAY_BE_TILTED = "The probe tilt may still be on: check the beam tilt at the microscope"


class Procedure(Protocol):
    """A way to measure and correct."""

    async def run(self) -> Result: ...

    def cut_short(self) -> Result:
        """What is known after `run` was ended from outside. Called in the numerics' thread."""


async def run_session(
    client: Client, job: Job, method: Callable[[Session], Procedure], events: EventStream, stop: asyncio.Event
) -> Result:
    """Take control and run a method until it ends, the microscope fails or `stop` is set.

    A failure before the first tilt raises. After it, there is always a result. Cancellation and an unexpected
    exception record theirs, and pass on.
    """
    with ExitStack() as stack:
        worker = stack.enter_context(ThreadPoolExecutor(1, "numerics"))
        running: Procedure | None = None
        result: Result | None = None
        unreleased: MicroscopeError | None = None
        try:
            async with client.control():
                session = await _open(client, job.on(client.description), events, worker, stack)
                running = method(session)
                try:
                    result = await _run(session, running, stop)
                except MicroscopeError as error:  # caught here, so that a failure to untilt is heard of as well
                    session.failure = error
        except MicroscopeError as error:
            if running is None:
                raise
            unreleased = error
        except BaseException as error:
            if running is not None:
                cause = "cancelled" if isinstance(error, asyncio.CancelledError) else f"stopped by {error!r}"
                _close(session, Result("interrupted", cause), None)
            raise
        assert running is not None
        ending = _ending(session.failure, unreleased)
        if result is None:
            result, ending = await session.compute(running.cut_short), ending or ("interrupted", "stopped on request")
        if session.taken_over:  # the frames saw settings that the microscope may no longer have
            result = msgspec.structs.replace(result, aberrations={})
        result = _close(session, result, ending)
    late = [warning for warning in session.warnings if warning not in result.warnings]  # the disk's last word
    return msgspec.structs.replace(result, warnings=[*result.warnings, *late])


async def _open(client: Client, job: Job, events: EventStream, worker: ThreadPoolExecutor, stack: ExitStack) -> Session:
    config, description = job.config, client.description
    behaviour = job.calibrations.matching(description).behaviour() if job.calibrations else None
    if not (behaviour or description.calibrated or job.measure_only):
        raise BadInput(UNCALIBRATED)
    per_count = 1 / (config.camera.counts_per_electron * (10 * description.mode.pixel_size_nm) ** 2)
    dose = Dose(config.limits.dose_e_a2, per_count, job.earlier_dose_e_a2, job.frame_dose_e_a2)
    column = DoseLimitedColumn(dose, client, config.limits, (await client.status()).optics, job.origin, behaviour)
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
            max_frames=job.most_frames,
            target_defocus_nm=config.target.defocus_nm,
            tolerance_nm=config.tolerance.by_name(),
            dose_budget_e_a2=None if dose.budget is None else dose.budget - dose.earlier,
        )
    )
    if job.journal:
        entry = journal_entry(
            "run",
            description,
            job.origin or column.before,
            session.warn,
            after=column.before,
            target_defocus_nm=config.target.defocus_nm,
            recording=str(job.record.resolve()) if job.record else None,
        )
        session.journal = stack.enter_context(entry)
        column.note_moves_in(session.journal)
    if not (behaviour or description.calibrated):
        session.warn("the microscope is not calibrated, so these values are only as true as its nominal tilts")
    return session


async def _run(session: Session, method: Procedure, stop: asyncio.Event) -> Result | None:
    """None if it was stopped."""

    async def begin() -> Result:
        await session.column.blank(False)
        if not session.job.measure_only:
            await session.take_up_backlash()
        try:
            result = await method.run()
        except DoseSpent as spent:
            return await _out_of_dose(session, method, str(spent))
        return with_proposal(session, result) if session.job.dry_run else result

    work = asyncio.ensure_future(begin())
    try:
        await until_stopped(work, stop)
    finally:
        await session.come_to_rest(interrupted=work.cancelled())
    return None if work.cancelled() else work.result()


async def _out_of_dose(session: Session, method: Procedure, message: str) -> Result:
    last = session.corrections[-1] if session.corrections else None
    if session.stepped:
        await session.take_back(session.stepped)
        message += ". The focus step was taken back"
    elif last and not last.taken_back and session.dose.frames - 1 - last.after_frame < CHECKING_FRAMES:
        await session.take_back()
        message += ". The last correction could not be checked, and was taken back"
    result = await session.compute(method.cut_short)
    return msgspec.structs.replace(result, status="not_converged", message=message, cause="dose")


def _ending(failure: MicroscopeError | None, unreleased: MicroscopeError | None) -> tuple[Outcome, str] | None:
    """A server that knows of no lease has removed the tilt itself, when the lease lapsed or when it started."""
    if failure is None and unreleased is None:
        return None
    tilted = unreleased is not None and not isinstance(unreleased, NoLease)
    return "microscope_error", f"{failure or unreleased}. {MAY_BE_TILTED}" if tilted else str(failure or unreleased)


def _close(session: Session, result: Result, ending: tuple[Outcome, str] | None) -> Result:
    status, message = ending or (result.status, result.message)
    result = msgspec.structs.replace(
        result,
        status=status,
        message=message,
        corrections=session.corrections,
        dose_e_a2=session.dose.spent,
        left_changed=KnobChange.of(session.column.changed()),
        sources=dict.fromkeys(("voltage_kv", "pixel_size_nm"), "microscope"),
        warnings=[*result.warnings, *session.warnings],
    )
    if session.journal:
        session.journal.finish(status, message, result)
    session.emit(Finished(status, message, result.left_changed, result.dose_e_a2, result.instrument))
    if session.recorder:
        session.recorder.finish(result)
    return result
