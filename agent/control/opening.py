"""What happens between taking control and the first exposure."""

from __future__ import annotations

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial

from agent.control.memory import ColdStart
from agent.control.session import Job, Session
from agent.control.shifted import at_image_shift
from agent.control.threads import in_thread
from agent.estimation.observation import CarriedState
from agent.events import EventStream, Notice, Started
from agent.microscope.dose import Dose, DoseLimitedColumn
from agent.recording.journal import journal_entry
from agent.recording.recorder import Recorder
from protocols import BadInput, Description, Optics
from protocols.client import Client

UNCALIBRATED = (
    "this microscope's knobs are not in true units on the camera's axes, so a correction could go the wrong way; "
    "run `tiltloop setup`, or pass --calibration with a file from `tiltloop calibrate`, or pass --measure-only"
)


async def open_session(client: Client, job: Job, events: EventStream, stack: AsyncExitStack) -> Session:
    """The client holds the lease. `stack` ends the numerics' thread, the recording and the journal's entry."""
    description = client.description
    before = (await client.status()).optics
    job, off_axis, warning = await asyncio.to_thread(
        at_image_shift, job.on(description), description, before.image_shift
    )
    config, calibration = job.config, job.calibration_for(description)
    behaviour = calibration.behaviour() if calibration else None
    if not (behaviour or description.calibrated or job.measure_only):
        raise BadInput(UNCALIBRATED)
    stated = config.camera.counts_per_electron
    per_count = 1 / (
        ((stated == 1 and description.counts_per_electron) or stated) * (10 * description.mode.pixel_size_nm) ** 2
    )
    dose = Dose(config.limits.dose_e_a2, per_count, job.earlier_dose_e_a2, job.frame_dose_e_a2)
    column = DoseLimitedColumn(dose, client, config.limits, before, job.origin, behaviour)
    if job.stop:
        column.allow_long_focus_moves(config.limits.defocus_step_nm)
    start = await asyncio.to_thread(_recalled, job, description, column.before)
    job = replace(job, carried=None if isinstance(start, ColdStart) else start)
    worker = await stack.enter_async_context(in_thread(partial(ThreadPoolExecutor, 1, "numerics")))
    session = Session(column, job, events, worker)
    session.setup = replace(session.setup, instrument=session.setup.instrument | off_axis)
    if job.record:
        recorder = partial(
            Recorder,
            job.record,
            config=config,
            setup=session.setup,
            description=description,
            optics_before=column.before,
            address=job.address,
            keep_frames=job.keep_frames,
            on_problem=session.warn,
        )
        session.recorder = await stack.enter_async_context(in_thread(recorder))
    session.emit(
        Started(
            microscope=description.name,
            max_frames=job.most_frames,
            target_defocus_nm=config.target.defocus_nm,
            tolerance_nm=config.tolerance.by_name(),
            dose_budget_e_a2=None if dose.budget is None else dose.budget - dose.earlier,
            voltage_kv=session.setup.voltage_kv,
            cs_nm=session.setup.cs_nm,
            is_stop=job.stop,
            prior_nm={name: getattr(config.prior, f"{name}_nm") for name in config.tolerance.by_name()},
        )
    )
    if job.journal:
        entry = in_thread(
            lambda: journal_entry(
                "focus" if job.stop else "calibration" if job.extent_um else "run",
                description,
                job.origin or column.before,
                session.warn,
                after=column.before,
                address=job.address,
                target_defocus_nm=config.target.defocus_nm,
                recording=str(job.record.resolve()) if job.record else None,
            )
        )
        session.journal = await stack.enter_async_context(entry)
        column.note_moves_in(session.journal)
    if not (behaviour or description.calibrated):
        session.warn("the microscope is not calibrated, so these values are only as true as its nominal tilts")
    if warning:
        session.warn(warning)
    if isinstance(start, ColdStart) and job.stop:
        if start.expected:
            session.emit(Notice(message=str(start)))
        else:
            session.warn(str(start))
    return session


def _recalled(job: Job, description: Description, now: Optics) -> CarriedState | ColdStart | None:
    if not ((job.stop or job.extent_um) and job.memory):
        return job.carried
    if job.fresh:
        return job.memory.forget(description)
    return job.memory.recall(description, job.calibration_for(description), now)
