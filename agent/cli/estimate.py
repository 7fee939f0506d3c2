"""`tiltloop estimate`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from agent.cli.options import METHODS, ConfigFile, Json, MethodName, OutFile, PixelSize, Voltage
from agent.results import Result
from protocols import BadInput

SETTINGS = {"epilog": "Example: tiltloop estimate stack.mrc --tilts tilts.csv --kv 300 --cs-mm 2.7"}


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
    from agent.cli.summary import print_result
    from agent.config import load_config
    from agent.files.export import check_output_path, save_result
    from agent.files.metadata import require_possible
    from agent.offline import replay
    from agent.recording import open_recording

    require_possible(kv, pixel_size_nm, cs_mm)
    if out:
        check_output_path(out, [*files, *filter(None, (tilts, config))])
    if len(files) == 1 and files[0].is_dir() and _holds_recordings(files[0]):
        if tilts:
            raise BadInput(f"{files[0]}: is a recording, which has its own tilts; leave out --tilts")
        recording, cs_nm = open_recording(files[0]), None if cs_mm is None else 1e6 * cs_mm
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
    from msgspec.structs import replace

    from agent import offline
    from agent.files.images import open_stack
    from agent.files.metadata import imaging_conditions
    from agent.files.tilt_table import read_tilt_table

    with open_stack(files) as stack:
        if tilts is None:
            raise BadInput("the beam tilts are unknown: pass --tilts CSV, or use `tiltloop track` for shifts alone")
        _refuse_hidden_corrections(tilts)
        conditions, table = imaging_conditions(stack, kv, pixel_size_nm), read_tilt_table(tilts, len(stack))
        result = offline.estimate(
            stack,
            1e3 * np.column_stack([table.tilts.real, table.tilts.imag]),
            voltage_kv=conditions.voltage_kv,
            pixel_size_nm=conditions.pixel_size_nm,
            cs_mm=cs_mm,
            times_s=conditions.times_s if table.times_s is None else table.times_s,
            config=config,
            method=method.value,
        )
    return replace(result, sources=conditions.sources, warnings=[*conditions.warnings, *result.warnings])


def _refuse_hidden_corrections(tilts: Path) -> None:
    """A plain tilt table has no knobs, so the filter would have to guess at each correction, and misses small ones."""
    from agent.recording import layout, open_recording
    from protocols import Knob

    if tilts.name == layout.TILTS and (tilts.parent / layout.MANIFEST).exists():
        exposures = open_recording(tilts.parent).observations(with_pixels=False)
        if len({tuple(each.optics[knob] for knob in Knob) for each in exposures}) > 1:
            raise BadInput(
                f"{tilts}: is part of a recording in which knobs were moved, which --tilts would ignore; "
                f"replay the folder with `tiltloop estimate {tilts.parent}`"
            )


def _holds_recordings(folder: Path) -> bool:
    from agent.recording.layout import MANIFEST

    return any(folder.glob(MANIFEST)) or any(folder.glob(f"[0-9]*/{MANIFEST}"))
