"""`tiltloop run`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from agent.cli.options import ConfigFile, Connect, Json, MethodName, MethodOption, OutFile
from agent.cli.outputs import Log, LogFormat, Metrics, Publish, Web, open_events
from protocols import BadInput
from protocols.options import DEFAULT_ADDRESS, Allow, Insecure, Keys

SETTINGS = {"epilog": f"Example: tiltloop run --connect {DEFAULT_ADDRESS} --record my-run"}


def run(
    connect: Connect = None,
    config: ConfigFile = None,
    calibration: Annotated[Path | None, typer.Option(metavar="FILE", help="From `tiltloop calibrate`.")] = None,
    method: MethodOption = MethodName.COMBINED,
    measure_only: Annotated[bool, typer.Option("--measure-only", help="Move no knob.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Measure, and show the moves that are due.")] = False,
    watch: Annotated[bool, typer.Option("--watch", help="Hold the alignment until stopped.")] = False,
    record: Annotated[Path | None, typer.Option(metavar="DIR", help="Record the run in this new folder.")] = None,
    no_frames: Annotated[bool, typer.Option("--no-frames", help="Record everything but the pixels.")] = False,
    out: OutFile = None,
    log: Log = LogFormat.AUTO,
    publish: Publish = None,
    metrics: Metrics = None,
    web: Web = None,
    keys: Keys = None,
    allow: Allow = None,
    insecure: Insecure = False,
    as_json: Json = False,
) -> None:
    """Measure and correct defocus, astigmatism and coma."""
    from agent.cli.summary import print_result
    from agent.config import load_config
    from agent.control.commands import align_at
    from agent.control.session import Job
    from agent.files.export import check_output_path, save_result
    from agent.microscope.calibration_file import load_calibrations
    from agent.recording.recorder import require_new
    from agent.site import site_for
    from protocols.client import run_async
    from protocols.security import Security

    if watch and method is MethodName.ZEMLIN:
        raise BadInput("--watch needs the filter, which Thon rings do not feed; leave out --watch or --method zemlin")
    if watch and dry_run:
        raise BadInput("--dry-run measures once; to watch without moving a knob, pass --watch --measure-only")
    if no_frames and not record:
        raise BadInput("--no-frames says what to record, so it needs --record DIR")
    site = site_for(connect, keys)
    calibrations = load_calibrations(calibration) if calibration else site.calibrations()
    job = Job(
        load_config(config),
        measure_only,
        record,
        keep_frames=not no_frames,
        calibrations=calibrations,
        method=method.value,
        dry_run=dry_run,
        journal=True,
        from_site=not calibration,
    )
    if record and not watch:
        require_new(record)
    if out:
        check_output_path(out, filter(None, [config, calibration, site.calibration]))
    with open_events(log, publish, Security(site.keys, allow, insecure), metrics, web) as events:
        result = run_async(align_at(site.address, site.keys, job, events, watch=watch))
    try:
        print_result(result, as_json)
    finally:
        if out:
            save_result(result, out)
