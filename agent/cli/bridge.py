"""`tiltloop bridge`."""

from __future__ import annotations

from typing import Annotated

import typer

from protocols import BadInput
from protocols.options import DEFAULT_ADDRESS, Allow, Bind, Insecure, Keys

MAX_NAME = 100
SETTINGS = {"epilog": f"Example: tiltloop bridge serialem --bind {DEFAULT_ADDRESS} --option cs_mm=2.7"}
DriverOptions = Annotated[
    list[str] | None, typer.Option(metavar="KEY=VALUE", help="A setting of the driver; see docs/how-to/drivers.md.")
]
InstrumentName = Annotated[
    str | None,
    typer.Option("--name", metavar="TEXT", help="The instrument's name, which its calibrations and records carry."),
]
Timeout = Annotated[
    float | None,
    typer.Option("--timeout", metavar="SECONDS", help="How long one call of the driver may take; 30 by default."),
]


def bridge(
    name: Annotated[
        str, typer.Argument(help="serialem, temscript, de-twin, an installed driver's name, or module:Class.")
    ],
    bind: Bind = DEFAULT_ADDRESS,
    option: DriverOptions = None,
    keys: Keys = None,
    allow: Allow = None,
    insecure: Insecure = False,
    instrument: InstrumentName = None,
    timeout_s: Timeout = None,
) -> None:
    """Serve a microscope that other software controls."""
    from protocols.drivers import load_driver
    from protocols.security import Security
    from protocols.server import serve

    instrument = checked_name(instrument)
    require_timeout(timeout_s)
    security = Security(keys, allow, insecure)
    security.vet(bind)  # before the instrument is touched
    driver = load_driver(name, option or ())
    if timeout_s is not None:
        driver.call_timeout_s = timeout_s
    serve(driver, bind, security, name=instrument)


def checked_name(instrument: str | None) -> str | None:
    if instrument is not None and not (instrument.strip() and instrument.isprintable() and len(instrument) <= MAX_NAME):
        raise BadInput(f"--name needs 1 to {MAX_NAME} printable characters")
    return instrument and instrument.strip()


def require_timeout(timeout_s: float | None) -> None:
    from protocols.client.link import DRIVER_WAIT_S

    if timeout_s is not None and not 1 <= timeout_s <= DRIVER_WAIT_S:
        raise BadInput(f"--timeout needs 1 to {DRIVER_WAIT_S:.0f} seconds, which is as long as an agent waits")
