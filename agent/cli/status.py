"""`tiltloop status`."""

from __future__ import annotations

from typing import Any

from agent.cli.options import Connect, Json
from agent.cli.output import print_json, printable
from protocols import Description, Status
from protocols.options import DEFAULT_ADDRESS, Keys

SETTINGS = {"epilog": f"Example: tiltloop status --connect {DEFAULT_ADDRESS}"}


def status(connect: Connect = DEFAULT_ADDRESS, keys: Keys = None, as_json: Json = False) -> None:
    """Read a microscope's settings without taking control."""
    from protocols.client import Client, run_async

    async def read() -> dict[str, Any]:
        async with Client.connect(connect, keys) as microscope:
            return _document(microscope.description, await microscope.status())

    document = run_async(read())
    if as_json:
        print_json(document)
    else:
        for name, value in document.items():
            print(f"{name:<20} {_shown(value)}")


def _document(description: Description, now: Status) -> dict[str, Any]:
    def pair(point: complex) -> list[float]:
        return [point.real, point.imag]

    return {
        "name": description.name,
        "controlled": now.controlled,
        "busy": now.busy,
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
        "knobs": [knob.value for knob in description.knobs],
        "max_probe_tilt_mrad": description.max_probe_tilt * 1e3,
        "calibrated": description.calibrated,
    }


def _shown(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_shown, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.7g}" if isinstance(value, float) else printable(str(value))
