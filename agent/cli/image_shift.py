"""`tiltloop image-shift`."""

from __future__ import annotations

from typing import Annotated

import typer

from agent.cli import options as shared
from agent.cli.outputs import Log, LogFormat, Publish, open_events
from protocols.options import Allow, Insecure, Keys

SETTINGS = {"epilog": "Example: tiltloop image-shift --extent-um 5"}


def image_shift(
    extent_um: Annotated[float, typer.Option(metavar="R", help="The largest image shift that you use, in µm.")],
    connect: shared.Connect = None,
    config: shared.ConfigFile = None,
    calibration: shared.CalibrationFile = None,
    resolution_a: shared.Resolution = None,
    astigmatism_tolerance_nm: shared.AstigmatismTolerance = None,
    coma_tolerance_nm: shared.ComaTolerance = None,
    record: shared.Record = None,
    no_frames: shared.NoFrames = False,
    out: shared.OutFile = None,
    log: Log = LogFormat.AUTO,
    publish: Publish = None,
    keys: Keys = None,
    allow: Allow = None,
    insecure: Insecure = False,
    as_json: shared.Json = False,
) -> None:
    """Measure coma and astigmatism against image shift, and put everything back.

    Gives the beam tilt and the stigmator that cancel them, and keeps the result with the calibration. Unless a config
    or an option gives others, the tolerances suit 2 Å.
    """
    from agent.cli.correcting import recording_to, require_outputs, show_and_save
    from agent.control.commands import align_at
    from agent.jobs import image_shift_procedure, job_for
    from agent.settings import Options
    from agent.site import site_for
    from protocols import BadInput
    from protocols.client import run_async
    from protocols.security import Security

    options = Options(
        resolution_a=resolution_a,
        astigmatism_tolerance_nm=astigmatism_tolerance_nm,
        coma_tolerance_nm=coma_tolerance_nm,
    )
    site = site_for(connect, keys)
    job = recording_to(job_for(site, config, calibration, options, extent_um=extent_um), record, no_frames)
    if out and out.suffix.lower() == ".csv":
        raise BadInput(f"{out}: the matrices have no CSV form; name a .json file")
    require_outputs(record, out, [config, calibration, site.calibration])
    with open_events(log, publish, Security(site.keys, allow, insecure)) as events:
        result = run_async(align_at(site.address, site.keys, job, events, method=image_shift_procedure))
    show_and_save(result, as_json, out)
