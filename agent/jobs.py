"""The job that a command's options, or a call's keywords, ask for. These functions read files."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

from agent.config import Config
from agent.control.memory import Memory
from agent.control.run_session import Procedure
from agent.control.session import Job, Session
from agent.microscope.calibration_file import load_calibrations
from agent.settings import Options, number, settings_for
from agent.site import Site
from protocols import BadInput

LEAST_EXTENT_UM = 0.5


def job_for(
    site: Site | None,
    config: Config | Path | None,
    calibration: Path | None,
    options: Options,
    *,
    stop: bool = False,
    extent_um: float | None = None,
    memory: Memory | None = None,
) -> Job:
    """Returns a run, a `stop`, or with `extent_um` a calibration against image shift. It goes into the journal.

    A driver in this process has no `site`.
    """
    if extent_um is not None and not LEAST_EXTENT_UM <= (extent_um := number(extent_um, "extent_um")) < math.inf:
        raise BadInput(f"--extent-um is {extent_um:g}; give an image shift of at least {LEAST_EXTENT_UM:g} µm")
    settings = settings_for(site or Site(), config, options, stop=stop, for_collection=bool(extent_um))
    address = site.endpoint if site else None
    return Job(
        settings.config,
        calibrations=load_calibrations(calibration) if calibration else (site or Site()).calibrations(),
        from_site=not calibration,
        journal=True,
        address=address,
        memory=memory or Memory(address),
        resolution_a=settings.resolution_a,
        only=settings.only,
        stop=stop,
        extent_um=extent_um,
    )


def image_shift_procedure(session: Session) -> Procedure:
    from agent.calibration.image_shift import ImageShiftProcedure  # its numerics load in their own thread

    return ImageShiftProcedure(session)


def with_stop_options(job: Job, *, fresh: bool, max_drift_nm_s: float | None, probing_focus: bool) -> Job:
    if max_drift_nm_s is not None and not 0 < (max_drift_nm_s := number(max_drift_nm_s, "max_drift_nm_s")) < math.inf:
        raise BadInput(f"--max-drift-nm-s is {max_drift_nm_s:g}; give a speed above 0, or leave it out")
    return replace(job, fresh=fresh, max_drift_nm_s=max_drift_nm_s, probing_focus=probing_focus)
