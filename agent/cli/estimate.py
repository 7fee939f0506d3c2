"""`tiltloop estimate`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from agent.cli.options import METHODS, ConfigFile, Json, MethodName, OutFile, PixelSize, Voltage
from agent.results import Result
from protocols import BadInput

SETTINGS = {"epilog": "Example: tiltloop estimate stack.mrc --tilts tilts.csv --kv 300 --cs-mm 2.7"}
ONE_IMAGE = "is one image, not a tilt series; `tiltloop zemlin` gives its defocus and astigmatism from its Thon rings"
NO_TILTS = (
    "the beam tilts are unknown: pass --tilts CSV. Without tilts, `tiltloop zemlin` gives defocus and astigmatism, "
    "and `tiltloop track` gives shifts"
)


def estimate(
    files: Annotated[
        list[Path], typer.Argument(metavar="STACK...", help="A stack, single images, a folder of them, or a recording.")
    ],
    tilts: Annotated[Path | None, typer.Option(metavar="CSV", help="The beam tilt of each frame.")] = None,
    kv: Voltage = None,
    cs_mm: Annotated[float | None, typer.Option(help="Nominal spherical aberration: a prior.")] = None,
    pixel_size_nm: PixelSize = None,
    method: Annotated[
        MethodName | None, typer.Option(help=f"{METHODS} By default a recording's own, or else combined.")
    ] = None,
    config: ConfigFile = None,
    out: OutFile = None,
    as_json: Json = False,
) -> None:
    """Estimate the aberrations from a tilt series on disk, or replay a recording."""
    from agent.cli.stored import recording_named
    from agent.cli.summary import print_result
    from agent.config import load_config
    from agent.files.export import check_output_path, save_result
    from agent.files.metadata import require_possible
    from agent.offline import replay

    require_possible(kv, pixel_size_nm, cs_mm)
    if out:
        check_output_path(out, [*files, *filter(None, (tilts, config))])
    if (recording := recording_named(files)) is not None:
        if tilts:
            raise BadInput(f"{files[0]}: is a recording, which has its own tilts; leave out --tilts")
        cs_nm = None if cs_mm is None else 1e6 * cs_mm
        settings = load_config(config) if config else None
        result = replay(
            recording, settings, method and method.value, voltage_kv=kv, pixel_size_nm=pixel_size_nm, cs_nm=cs_nm
        )
    else:
        result = _from_stack(files, tilts, kv, pixel_size_nm, cs_mm, config, method or MethodName.COMBINED)
    if out:
        save_result(result, out)
    print_result(result, as_json)


def _from_stack(
    files: list[Path],
    tilts: Path | None,
    kv: float | None,
    pixel_size_nm: float | None,
    cs_mm: float | None,
    config: Path | None,
    method: MethodName,
) -> Result:
    import numpy as np

    from agent import offline
    from agent.cli.stored import stored_series
    from agent.files.images import open_stack

    with open_stack(files) as stack:
        if tilts is None and len(stack) == 1:
            raise BadInput(f"{files[0]}: {ONE_IMAGE}")
        if tilts is None:
            raise BadInput(NO_TILTS)
        stored = stored_series(stack, tilts, kv, pixel_size_nm)
        rad = np.asarray(stored.tilts)
        result = offline.estimate(
            stack,
            1e3 * np.column_stack([rad.real, rad.imag]),
            voltage_kv=stored.conditions.voltage_kv,
            pixel_size_nm=stored.conditions.pixel_size_nm,
            cs_mm=cs_mm,
            times_s=stored.times_s,
            config=config,
            method=method.value,
        )
    if result.exit_code and len(stack) == 1 and method is not MethodName.ZEMLIN:
        result.warnings.append(f"this {ONE_IMAGE}")
    return stored.described(result)
