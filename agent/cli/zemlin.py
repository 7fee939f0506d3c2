"""`tiltloop zemlin`."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli.options import Json, OutFile, PixelSize, Voltage
from agent.results import Result
from protocols import BadInput

if TYPE_CHECKING:
    from agent.recording import Recording
    from agent.zemlin import TableauSeries

SETTINGS = {"epilog": "Example: tiltloop zemlin stack.mrc --tilts tilts.csv --kv 300 --cs-mm 2.7 --plot tableau.png"}
MAX_ANISOTROPY_PERCENT = 20  # projector lenses give a few per cent


def zemlin(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="An image, a stack, single images, a folder of them, or a recording."),
    ],
    cs_mm: Annotated[
        float | None,
        typer.Option(help="Nominal spherical aberration; 0 for a corrected column. Only a recording has its own."),
    ] = None,
    tilts: Annotated[
        Path | None, typer.Option(metavar="CSV", help="The beam tilts. Without them: defocus and astigmatism only.")
    ] = None,
    each: Annotated[bool, typer.Option("--each", help="Fit each image alone, and give a table.")] = False,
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
    from dataclasses import replace

    from agent.cli.stored import recording_named, stored_series
    from agent.cli.summary import print_result
    from agent.config import Config
    from agent.files.export import save_result
    from agent.files.images import image_paths, open_stack
    from agent.files.metadata import require_possible
    from agent.files.saving import check_output_path, save_bytes
    from agent.resolution import with_coma_in_users_terms
    from agent.zemlin import TableauSeries, measure_series

    require_possible(kv, pixel_size_nm, cs_mm)
    anisotropy, config = _anisotropy(anisotropy_percent, anisotropy_deg), Config()
    if each and (tilts or plot):
        raise BadInput("--each fits every image alone, so leave out --tilts and --plot")
    recording, inputs = recording_named(files), [*files, *filter(None, [tilts])]
    cs_nm = _cs_nm(cs_mm, recording)
    if out:
        check_output_path(out, inputs)
    if plot:
        check_output_path(plot, [*inputs, *(image_paths(files) if recording is None else [])], (".png",))

    def fit(series: TableauSeries) -> Result:
        series = replace(series, anisotropy=anisotropy)
        result, panels = measure_series(series, cs_nm, config.prior, phase_plate=phase_plate)
        if plot:
            from agent.report.tableau import tableau_png

            save_bytes(plot, tableau_png(series, panels))
        return with_coma_in_users_terms(result, cs_nm)

    if each:
        from agent.cli.zemlin_each import fit_each, show_fits

        frames = files if recording is None else image_paths(files)
        return show_fits(fit_each(frames, kv, pixel_size_nm, fit), out, as_json)
    if recording is not None and not tilts:
        result = _from_recording(recording, kv, pixel_size_nm, cs_nm, fit, bool(plot or phase_plate or anisotropy))
    else:
        with open_stack(files) as stack:
            stored, count = stored_series(stack, tilts, kv, pixel_size_nm), len(stack)
            steady_s = [k * config.pattern.frame_period_s for k in range(count)]
            series = TableauSeries(
                stack,
                [0j] * count if stored.tilts is None else list(stored.tilts),
                steady_s if stored.times_s is None else list(stored.times_s),
                stored.conditions.voltage_kv,
                stored.conditions.pixel_size_nm,
            )
            result = stored.described(fit(series))
    if out:
        save_result(result, out)
    return print_result(result, as_json)


def _cs_nm(cs_mm: float | None, recording: Recording | None) -> float:
    if cs_mm is not None:
        return 1e6 * cs_mm
    if recording is None or recording.setup.cs_nm is None:
        raise BadInput("Thon rings need the nominal Cs; pass --cs-mm, with 0 for a corrected column")
    return recording.setup.cs_nm


def _from_recording(
    recording: Recording,
    kv: float | None,
    pixel_size_nm: float | None,
    cs_nm: float,
    fit: Callable[[TableauSeries], Result],
    last_only: bool,
) -> Result:
    """Both ends of a run that moved knobs. Else, or if `last_only`, all the frames under their last setting."""
    from dataclasses import replace

    from msgspec import structs

    from agent.offline import replay
    from agent.zemlin import Settings, last_tableau

    if not recording.has_pixels or (len(Settings(recording).stretches) > 1 and not last_only):
        return replay(recording, None, "zemlin", voltage_kv=kv, pixel_size_nm=pixel_size_nm, cs_nm=cs_nm)
    own, given = recording.setup, {"voltage_kv": kv, "pixel_size_nm": pixel_size_nm}
    setup = replace(own, voltage_kv=kv or own.voltage_kv, pixel_size_nm=pixel_size_nm or own.pixel_size_nm)
    sources = {name: "option" if value else "recording" for name, value in given.items()}
    return structs.replace(fit(last_tableau(recording, setup)), sources=sources)


def _anisotropy(percent: float | None, degrees: float | None) -> complex:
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
