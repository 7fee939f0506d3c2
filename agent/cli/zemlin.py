"""`tiltloop zemlin`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.options import Json, OutFile, PixelSize, Voltage

SETTINGS = {"epilog": "Example: tiltloop zemlin stack.mrc --tilts tilts.csv --kv 300 --cs-mm 2.7 --plot tableau.png"}
MAX_ANISOTROPY_PERCENT = 20  # projector lenses give a few per cent


def zemlin(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="An image, a stack, or single images.")],
    cs_mm: Annotated[float, typer.Option(help="Nominal spherical aberration; 0 for a corrected column.")],
    tilts: Annotated[
        Path | None, typer.Option(metavar="CSV", help="The beam tilts. Without them: defocus and astigmatism only.")
    ] = None,
    kv: Voltage = None,
    pixel_size_nm: PixelSize = None,
    phase_plate: Annotated[bool, typer.Option("--phase-plate", help="Fit the phase that a phase plate adds.")] = False,
    anisotropy_percent: Annotated[
        float | None, typer.Option(help="By how much the largest magnification exceeds the smallest.")
    ] = None,
    anisotropy_deg: Annotated[
        float | None, typer.Option(help="The direction of the largest magnification, from x towards y.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="PNG", help="Draw the diffractograms and their fits.")] = None,
    out: OutFile = None,
    as_json: Json = False,
) -> None:
    """Measure aberrations from the Thon rings of an amorphous specimen."""
    from msgspec.structs import replace

    from agent.cli.summary import print_result
    from agent.config import Config
    from agent.files.export import save_result
    from agent.files.images import open_stack
    from agent.files.metadata import imaging_conditions, require_possible
    from agent.files.saving import check_output_path, save_bytes
    from agent.files.tilt_table import read_tilt_table
    from agent.resolution import with_coma_in_users_terms
    from agent.zemlin import TableauSeries, measure_series

    require_possible(kv, pixel_size_nm, cs_mm)
    anisotropy = _anisotropy(anisotropy_percent, anisotropy_deg)
    inputs, config = [*files, *([tilts] if tilts else [])], Config()
    if out:
        check_output_path(out, inputs)
    with open_stack(files) as stack:
        if plot:
            check_output_path(plot, [*inputs, *(file.path for file in stack.files)], (".png",))
        conditions = imaging_conditions(stack, kv, pixel_size_nm)
        table = read_tilt_table(tilts, len(stack)) if tilts else None
        times_s = table.times_s if table and table.times_s is not None else conditions.times_s
        series = TableauSeries(
            stack,
            list(table.tilts) if table else [0j] * len(stack),
            [k * config.pattern.frame_period_s for k in range(len(stack))] if times_s is None else list(times_s),
            conditions.voltage_kv,
            conditions.pixel_size_nm,
            anisotropy,
        )
        result, panels = measure_series(series, 1e6 * cs_mm, config.prior, phase_plate=phase_plate)
        result = with_coma_in_users_terms(result, 1e6 * cs_mm)
        result = replace(result, sources=conditions.sources, warnings=[*conditions.warnings, *result.warnings])
        if out:
            save_result(result, out)
        if plot:
            from agent.report.tableau import tableau_png

            save_bytes(plot, tableau_png(series, panels))
    print_result(result, as_json)


def _anisotropy(percent: float | None, degrees: float | None) -> complex:
    from protocols import BadInput
    from tracker.rings.spectrum import anisotropy_of

    if degrees is None and not percent:
        return 0j
    if percent is None or degrees is None:
        raise BadInput("give both --anisotropy-percent and --anisotropy-deg, or neither")
    if not 0 <= percent <= MAX_ANISOTROPY_PERCENT:
        raise BadInput(f"--anisotropy-percent {percent:g} is out of range; give 0 to {MAX_ANISOTROPY_PERCENT}")
    if not math.isfinite(degrees):
        raise BadInput(f"--anisotropy-deg {degrees:g} is not an angle")
    return anisotropy_of(1 + percent / 100, math.radians(degrees))
