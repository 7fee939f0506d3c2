"""`tiltloop relay`."""

from __future__ import annotations

import signal
from contextlib import suppress
from datetime import datetime
from typing import Annotated

import typer

from agent.cli.bridge import DriverOptions, InstrumentName, Timeout, checked_name, require_timeout
from agent.cli.options import CalibrationFile, ConfigFile, Resolution
from agent.cli.output import printable
from agent.relay.script import DEFAULT_RELAY_ADDRESS
from protocols import BadInput
from protocols.options import Bind

BRIDGE_ONLY = ("host", "port", "continuous", "stop_pause_s", "busy_pause_s")
SETTINGS = {"epilog": "Example: tiltloop relay --option cs_mm=2.7"}


def relay(
    bind: Bind = DEFAULT_RELAY_ADDRESS,
    site_address: Annotated[
        str | None,
        typer.Option("--site", metavar="ADDRESS", help="The bridge's address at `setup`; by default the latest one."),
    ] = None,
    config: ConfigFile = None,
    calibration: CalibrationFile = None,
    resolution_a: Resolution = None,
    option: DriverOptions = None,
    instrument: InstrumentName = None,
    timeout_s: Timeout = None,
) -> None:
    """Focus and align whenever a SerialEM script calls the script from `tiltloop serialem-script`."""
    from agent.relay.server import RelayServer
    from agent.relay.visit import Settings
    from agent.site import site_for
    from protocols.drivers import driver_arguments
    from protocols.drivers.serialem import SerialEM
    from protocols.process import announce

    name, options = checked_name(instrument), driver_arguments(SerialEM, option or (), "serialem")
    require_timeout(timeout_s)
    if unusable := [key for key in BRIDGE_ONLY if key in options]:
        raise BadInput(f"--option {unusable[0]} is only for the bridge; leave it out")
    site, timeout_s = site_for(site_address), timeout_s or Settings.timeout_s
    settings = Settings(site, config, calibration, resolution_a, name, options, timeout_s)
    if not settings.job("focus", 0.0, 0j).calibrations:  # any mistake shows now, and not in the night
        raise BadInput("the relay needs a calibration; run `tiltloop setup` through the bridge, or pass --calibration")
    server = RelayServer(bind, settings, _tell)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: server.stop())
    announce(server.address)
    server.run()


def _tell(line: str) -> None:
    with suppress(OSError):  # nobody is reading
        print(f"{datetime.now():%H:%M:%S} {printable(line)}", flush=True)
