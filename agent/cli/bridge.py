"""`tiltloop bridge`."""

from __future__ import annotations

from typing import Annotated

import typer

from protocols.options import DEFAULT_ADDRESS, Allow, Bind, Insecure, Keys

SETTINGS = {"epilog": f"Example: tiltloop bridge serialem --bind {DEFAULT_ADDRESS} --option cs_mm=2.7"}


def bridge(
    name: Annotated[str, typer.Argument(help="serialem, de-twin, an installed driver's name, or module:Class.")],
    bind: Bind = DEFAULT_ADDRESS,
    option: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="A setting of the driver; see docs/drivers.md.")
    ] = None,
    keys: Keys = None,
    allow: Allow = None,
    insecure: Insecure = False,
) -> None:
    """Serve a microscope that other software controls."""
    from protocols.drivers import load_driver
    from protocols.security import Security
    from protocols.server import serve

    security = Security(keys, allow, insecure)
    security.vet(bind)  # before the instrument is touched
    serve(load_driver(name, option or ()), bind, security)
