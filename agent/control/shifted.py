"""What a job does about the image shift at which it finds the microscope.

A run aligns where it stands. A stop aligns the column for no shift, which is Low Dose's Record area.
"""

from __future__ import annotations

from dataclasses import replace

import msgspec

from agent.control.session import Job
from agent.estimation.observation import Known
from agent.microscope.readback import SAME_SHIFT_NM
from protocols import BadInput, Description

# One sigma of each part, per nm of shift. Columns have a few tenths of a mrad, and tens of nm, for each µm.
UNMEASURED = {"shift_tilt": Known([0.0] * 4, [0.5e-6] * 4), "shift_c22": Known([0.0] * 4, [0.04] * 4)}


def at_image_shift(job: Job, description: Description, shift_nm: complex) -> tuple[Job, dict[str, Known], str | None]:
    """Returns the job as it can be done there, what is known of the shift's effects, and a warning. It may block."""
    if job.extent_um:
        return job, UNMEASURED, None
    if abs(shift_nm) <= SAME_SHIFT_NM:
        return job, {}, None
    remedy = "run `tiltloop image-shift` in this mode and at this magnification"
    try:
        if job.stop and job.memory and (found := job.memory.shift_file.latest(description, job.calibrations)):
            return job, found.by_state(), None
    except BadInput as error:
        remedy = f"correct or delete {error}"
    job = replace(job, memory=job.memory and job.memory.shifted)
    if not job.stop or job.only == ("c20",):
        return job, {}, None
    limits = msgspec.structs.replace(
        job.config.limits, stigmator_total_nm=0.0, beam_tilt_total_mrad=0.0, coma_total_nm=0.0
    )
    warning = (
        f"astigmatism and coma were left alone, as the image is shifted by {abs(shift_nm) / 1e3:.1f} µm and they "
        f"differ there. To correct them from here, {remedy}"
    )
    return replace(job, config=msgspec.structs.replace(job.config, limits=limits), only=("c20",)), {}, warning
