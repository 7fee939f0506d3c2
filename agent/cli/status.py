"""`tiltloop status`."""

from __future__ import annotations

from typing import Annotated, Any

import typer

from agent.cli.options import Connect, Json
from agent.cli.output import print_json, printable
from agent.site import Site, site_for
from protocols import Description, Status
from protocols.options import DEFAULT_ADDRESS, Keys

SETTINGS = {"epilog": f"Example: tiltloop status --connect {DEFAULT_ADDRESS}"}


def status(
    connect: Connect = None,
    keys: Keys = None,
    as_json: Json = False,
    refresh: Annotated[
        bool, typer.Option("--refresh", help="Read the microscope now, even if that interrupts SerialEM's live view.")
    ] = False,
) -> None:
    """Read a microscope's settings without taking control or disturbing its operator."""
    _, document = read_status(site_for(connect, keys), refresh=refresh)
    if as_json:
        print_json(document)
    else:
        print("\n".join(status_lines(document)))


def read_status(site: Site, *, refresh: bool) -> tuple[Description, dict[str, Any]]:
    """Returns what the microscope declares, and the document that `status --json` prints."""
    from protocols.client import Client, run_async

    async def read() -> tuple[Description, dict[str, Any]]:
        async with Client.connect(site.address, site.keys) as microscope:
            now = await (microscope.fresh_status() if refresh else microscope.status(passive=True))
            description = microscope.description
            unread = description.reading_interrupts and not (refresh or now.busy or now.controlled)
            return description, _document(description, now) | ({"busy": None} if unread else {})

    return run_async(read())


def status_lines(document: dict[str, Any]) -> list[str]:
    if document["busy"] is None:
        document = document | {"busy": "not known: these values are from an earlier reading; --refresh takes a new one"}
    if not document["calibrated"]:
        document = document | {
            "calibrated": "not by the server, so runs use the file that `setup` or `calibrate` saves"
        }
    return [f"{name:<20} {_shown(value)}" for name, value in document.items()]


def _document(description: Description, now: Status) -> dict[str, Any]:
    def pair(point: complex) -> list[float]:
        return [point.real, point.imag]

    return {
        "name": description.name,
        "controlled": now.controlled,
        "busy": now.busy,
        "reading_age_s": round(now.age_s, 1),
        "blanked": now.optics.blanked,
        "probe_tilt_mrad": pair(now.optics.probe_tilt * 1e3),
        "beam_tilt_mrad": pair(now.optics.beam_tilt * 1e3),
        "defocus_nm": now.optics.defocus,
        "stigmator_nm": pair(now.optics.stigmator),
        "coma_nm": pair(now.optics.coma),
        "mode": now.mode.name,
        "voltage_kv": now.mode.voltage_kv,
        "magnification": now.mode.magnification,
        "pixel_size_nm": now.mode.pixel_size_nm,
        "camera": now.mode.camera or None,
        "binning": now.mode.binning or None,
        "knobs": [knob.value for knob in description.knobs],
        "max_probe_tilt_mrad": description.max_probe_tilt * 1e3,
        "calibrated": description.calibrated,
    }


def _shown(value: object) -> str:
    if value is None:
        return "not known"
    if isinstance(value, list):
        return ", ".join(map(_shown, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.7g}" if isinstance(value, float) else printable(str(value))
