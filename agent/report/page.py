"""Fills the page's template, which escapes all text."""

from __future__ import annotations

from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from agent.display import image_shift as shift_words
from agent.display import outcome
from agent.display.remedies import after_a_kill, next_steps
from agent.files.saving import check_output_path, save_bytes
from agent.recording import open_recording
from agent.report import charts, pictures, tables
from agent.report.before_after import before_after, parts_used
from agent.report.canvas import figure_uri, picture_uri, plot_uri
from agent.report.contrast import contrast
from agent.report.image_shift import image_shift
from agent.report.run import Run, gather
from agent.report.second_opinion import second_opinion
from agent.report.tableau import tableau_drawing
from agent.results import Outcome
from agent.zemlin import last_tableau, measure_series
from protocols import BadInput

MAX_THUMBNAILS, THUMBNAIL_SIDE = 24, 96
TABLEAU_INCHES = 5.0
_VERDICTS: dict[Outcome | None, tuple[str, str]] = {  # the heading, and the class that colours it
    "converged": ("Aligned", "good"),
    "measured": ("Measured, not corrected", "neutral"),
    "not_converged": ("Not aligned", "bad"),
    "no_estimate": ("No reliable estimate", "bad"),
    "interrupted": ("Interrupted", "unsure"),
    "microscope_error": ("Stopped by the microscope", "bad"),
    None: ("Cut short", "unsure"),
}


def write_report(folder: Path, out: Path) -> None:
    recording = open_recording(folder)
    check_output_path(out, [folder], (".html", ".htm"))
    run = gather(recording)
    result, cards = run.result, tables.cards(run)
    heading, tone = _VERDICTS[result.status if result else None]
    if result and result.status == "not_converged" and cards and all(card.seems_within for card in cards):
        heading, tone = "Alignment not confirmed", "unsure"
    if run.of_image_shift and result and not result.exit_code:
        heading, tone = "Image shift calibrated", "good"
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    page = environment.from_string(files("agent.report").joinpath("page.html").read_text("utf-8")).render(
        heading=heading,
        tone=tone,
        run=run,
        result=result,
        next_steps=_next_steps(run),
        conclusions=[outcome.confirmation(result), outcome.coma_of(result), *outcome.proposal(result)]
        if result
        else [],
        parts_used=outcome.parts_used(result.tile_weights if result else []),
        cards=cards,
        usual=tables.usual_names(run),
        ours=tables.our_notation(run),
        corrections=tables.corrections(run),
        shares=tables.shares(run),
        facts=tables.facts(run),
        opinion=None if run.of_image_shift else second_opinion(run),
        **_image_shift(run),
        plots=_plots(run),
        tableau=_tableau(run),
        **_flagged(run),
    )
    save_bytes(out, page.encode(errors="replace"))


def _next_steps(run: Run) -> list[str]:
    undo = "`tiltloop restore` on this recording"
    if run.result is None:
        return after_a_kill(moved=bool(run.corrections), undo=undo)
    return next_steps(run.result, undo)


def _plots(run: Run) -> dict[str, list[tuple[str, str]]]:
    """Each one's alt text and picture, by section."""
    sections = (image_shift, before_after, parts_used, contrast, charts.convergence, charts.tracking)
    shown = sections[:1] if run.of_image_shift else sections
    return {
        each.__name__: [(plot.alt, plot_uri(plot)) for plot in each(run)] if each in shown else [] for each in sections
    }


def _image_shift(run: Run) -> dict[str, Any]:
    if not (run.result and (rows := shift_words.matrix_rows(run.result))):
        return {"matrices": None}
    return {
        "matrices": tables.Table(rows[0], rows[1:]),
        "shift_conclusions": shift_words.conclusions(run.result),
        "serialem": shift_words.for_serialem(run.result),
    }


def _tableau(run: Run) -> str | None:
    if run.by_rings and run.recording.has_pixels and (cs_nm := run.recording.setup.cs_nm) is not None:
        with suppress(BadInput):  # frames too small for rings, as the verdict says
            series = last_tableau(run.recording)
            _, panels = measure_series(series, cs_nm, run.recording.config.prior, own_tilts=True)
            return figure_uri(tableau_drawing(series, panels), (TABLEAU_INCHES, TABLEAU_INCHES), "jpeg")
    return None


def _flagged(run: Run) -> dict[str, Any]:
    flagged = [frame for frame in run.frames if frame.flagged]
    thumbnails = []
    for frame in flagged[:MAX_THUMBNAILS]:
        pixels = run.recording.pixels(frame.index)
        thumbnails.append((frame, None if pixels is None else picture_uri(pictures.image(pixels, THUMBNAIL_SIDE))))
    return {"thumbnails": thumbnails, "more_flagged": flagged[MAX_THUMBNAILS:]}
