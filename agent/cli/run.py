"""`tiltloop run`."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import typer

from agent.cli import options as shared
from agent.cli.outputs import Log, LogFormat, Metrics, Publish, Web, open_events
from protocols import BadInput
from protocols.options import DEFAULT_ADDRESS, Allow, Insecure, Keys

SETTINGS = {"epilog": f"Example: tiltloop run --connect {DEFAULT_ADDRESS} --record my-run"}


def run(
    connect: shared.Connect = None,
    config: shared.ConfigFile = None,
    calibration: shared.CalibrationFile = None,
    target_defocus_nm: shared.TargetDefocus = None,
    resolution_a: shared.Resolution = None,
    defocus_tolerance_nm: shared.DefocusTolerance = None,
    astigmatism_tolerance_nm: shared.AstigmatismTolerance = None,
    coma_tolerance_nm: shared.ComaTolerance = None,
    only: shared.Only = None,
    no_probing_focus: shared.NoProbingFocus = False,
    method: shared.MethodOption = shared.MethodName.COMBINED,
    measure_only: Annotated[bool, typer.Option("--measure-only", help="Move no knob.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Measure, and show the moves that are due.")] = False,
    watch: Annotated[bool, typer.Option("--watch", help="Hold the alignment until stopped.")] = False,
    record: shared.Record = None,
    no_frames: shared.NoFrames = False,
    out: shared.OutFile = None,
    log: Log = LogFormat.AUTO,
    publish: Publish = None,
    metrics: Metrics = None,
    web: Web = None,
    keys: Keys = None,
    allow: Allow = None,
    insecure: Insecure = False,
    as_json: shared.Json = False,
) -> None:
    """Measure and correct defocus, astigmatism and coma."""
    from agent.cli.correcting import recording_to, require_outputs, show_and_save
    from agent.control.commands import align_at
    from agent.jobs import job_for
    from agent.settings import Options
    from agent.site import site_for
    from protocols.client import run_async
    from protocols.security import Security

    if watch and method is shared.MethodName.ZEMLIN:
        raise BadInput("--watch needs the filter, which Thon rings do not feed; leave out --watch or --method zemlin")
    if watch and dry_run:
        raise BadInput("--dry-run measures once; to watch without moving a knob, pass --watch --measure-only")
    options = Options(
        target_defocus_nm=target_defocus_nm,
        resolution_a=resolution_a,
        defocus_tolerance_nm=defocus_tolerance_nm,
        astigmatism_tolerance_nm=astigmatism_tolerance_nm,
        coma_tolerance_nm=coma_tolerance_nm,
        only=only,
    )
    site = site_for(connect, keys)
    job = recording_to(job_for(site, config, calibration, options), record, no_frames)
    job = replace(
        job, method=method.value, measure_only=measure_only, dry_run=dry_run, probing_focus=not no_probing_focus
    )
    require_outputs(None if watch else record, out, [config, calibration, site.calibration])
    with open_events(log, publish, Security(site.keys, allow, insecure), metrics, web) as events:
        result = run_async(align_at(site.address, site.keys, job, events, watch=watch))
    show_and_save(result, as_json, out)
