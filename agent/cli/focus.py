"""`tiltloop focus`."""

from __future__ import annotations

from typing import Annotated

import typer

from agent.cli import options as shared
from agent.cli.outputs import Log, LogFormat, Publish, open_events
from protocols.options import Allow, Insecure, Keys

SETTINGS = {"epilog": "Example: tiltloop focus --target-defocus-nm -1200 --resolution-a 2"}


def focus(
    connect: shared.Connect = None,
    config: shared.ConfigFile = None,
    calibration: shared.CalibrationFile = None,
    target_defocus_nm: shared.TargetDefocus = None,
    resolution_a: shared.Resolution = None,
    defocus_tolerance_nm: shared.DefocusTolerance = None,
    astigmatism_tolerance_nm: shared.AstigmatismTolerance = None,
    coma_tolerance_nm: shared.ComaTolerance = None,
    only: shared.Only = None,
    fresh: Annotated[bool, typer.Option("--fresh", help="Forget what earlier runs and stops learned.")] = False,
    max_drift_nm_s: Annotated[
        float | None, typer.Option(metavar="SPEED", help="Wait until the specimen drifts more slowly than this.")
    ] = None,
    no_probing_focus: shared.NoProbingFocus = False,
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
    """Focus at one stop of a collection, and keep astigmatism and coma corrected.

    Starts from what earlier runs and stops learned of this microscope. Unless a config or an option gives others, the
    tolerances suit 2 Å, the focus may move by 30 µm, and a stop takes at most 30 frames.
    """
    from agent.cli.correcting import recording_to, require_outputs, show_and_save
    from agent.control.commands import align_at
    from agent.jobs import job_for, with_stop_options
    from agent.settings import Options
    from agent.site import site_for
    from protocols.client import run_async
    from protocols.security import Security

    options = Options(
        target_defocus_nm=target_defocus_nm,
        resolution_a=resolution_a,
        defocus_tolerance_nm=defocus_tolerance_nm,
        astigmatism_tolerance_nm=astigmatism_tolerance_nm,
        coma_tolerance_nm=coma_tolerance_nm,
        only=only,
    )
    site = site_for(connect, keys)
    job = recording_to(job_for(site, config, calibration, options, stop=True), record, no_frames)
    job = with_stop_options(job, fresh=fresh, max_drift_nm_s=max_drift_nm_s, probing_focus=not no_probing_focus)
    require_outputs(record, out, [config, calibration, site.calibration])
    with open_events(log, publish, Security(site.keys, allow, insecure)) as events:
        result = run_async(align_at(site.address, site.keys, job, events))
    show_and_save(result, as_json, out)
