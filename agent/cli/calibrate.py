"""`tiltloop calibrate`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from agent.cli.options import ConfigFile, Connect, Json
from agent.cli.output import print_json, print_text, printable, surviving_lost_stdout
from agent.cli.outputs import OFF, Log, LogFormat, open_events
from agent.site import site_for
from protocols import BadInput
from protocols.options import DEFAULT_ADDRESS, Keys

SETTINGS = {"epilog": f"Example: tiltloop calibrate --connect {DEFAULT_ADDRESS} --out calibration.toml"}


def calibrate(
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The calibration file, or else the site file's. One that exists is added to."
        ),
    ] = None,
    connect: Connect = None,
    config: ConfigFile = None,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Measure the knobs even if the file has them at another magnification.")
    ] = False,
    log: Log = LogFormat.PLAIN,
    keys: Keys = None,
    as_json: Json = False,
) -> None:
    """Measure what the knobs do, against the focus scale, and put them back."""
    from agent.calibration.procedure import calibrate_at
    from agent.calibration.summary import summarise_calibration
    from agent.microscope.calibration_file import HEADER, add_calibration, load_calibrations, require_addable
    from agent.settings import settings_for
    from protocols.client import run_async

    site = site_for(connect, keys)
    settings = settings_for(site, config).config
    if not (out := out or site.calibration):
        raise BadInput("name the calibration file with --out FILE, or run `tiltloop setup`, which keeps it for you")
    known = load_calibrations(out) if require_addable(out) != HEADER and not fresh else None
    with open_events(log, OFF) as events:
        calibration = run_async(calibrate_at(site.address, site.keys, settings, events, journal=True, known=known))
    add_calibration(out, calibration)
    with surviving_lost_stdout():
        if as_json:
            print_json({"status": "calibrated", "calibration": calibration})
        else:
            for line in (*summarise_calibration(calibration), f"Saved in {out}. The knobs are as they were."):
                print_text(printable(line))
