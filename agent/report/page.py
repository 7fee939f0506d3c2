"""Fills the page's template, which escapes all text."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from agent.files.saving import check_output_path, save_bytes
from agent.recording import open_recording
from agent.report import charts, contrast, pictures, tables
from agent.report.before_after import ROW_INCHES, draw_before_after, has_pictures
from agent.report.canvas import WIDTH_INCHES, figure_uri, picture_uri
from agent.report.run import Run, gather
from agent.report.second_opinion import second_opinion
from agent.report.tableau import tableau_drawing
from agent.results import KnobChange, Outcome
from agent.zemlin import last_tableau, measure_series
from protocols import BadInput

MAX_THUMBNAILS, THUMBNAIL_SIDE = 24, 96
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
    result, cards = recording.result, tables.cards(run)
    heading, tone = _VERDICTS[result.status if result else None]
    if result and result.status == "not_converged" and cards and all(card.within for card in cards):
        heading, tone = "Alignment not confirmed", "unsure"
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    page = environment.from_string(files("agent.report").joinpath("page.html").read_text("utf-8")).render(
        heading=heading,
        tone=tone,
        run=run,
        result=result,
        restorable=bool(run.corrections) and not (result and result.left_changed == KnobChange()),
        cards=cards,
        usual=tables.usual_names(run),
        ours=tables.our_notation(run),
        corrections=tables.corrections(run),
        shares=tables.shares(run),
        facts=tables.facts(run),
        opinion=second_opinion(run),
        **_figures(run),
        **_flagged(run),
    )
    save_bytes(out, page.encode(errors="replace"))


def _figures(run: Run) -> dict[str, str | None]:
    figures: dict[str, str | None] = dict.fromkeys(("before_after", "contrast", "convergence", "tracking", "tableau"))
    if has_pictures(run):
        figures["before_after"] = figure_uri(partial(draw_before_after, run=run), ROW_INCHES * len(run.views), "jpeg")
    if run.estimated and (shown := contrast.predictions(run)):
        height = contrast.ROW_INCHES * contrast.rows_for(shown)
        figures["contrast"] = figure_uri(partial(contrast.draw_contrast, run=run, shown=shown), height, "jpeg")
    if run.estimates and (run.final or run.corrections):  # live estimates that led nowhere mean nothing
        figures["convergence"] = figure_uri(partial(charts.draw_convergence, run=run), charts.ROW_INCHES)
    if run.by_rings:
        if run.recording.has_pixels and (cs_nm := run.recording.setup.cs_nm) is not None:
            with suppress(BadInput):  # frames too small for rings, as the verdict says
                series = last_tableau(run.recording)
                _, panels = measure_series(series, cs_nm, run.recording.config.prior)
                figures["tableau"] = figure_uri(tableau_drawing(series, panels), WIDTH_INCHES, "jpeg")
    elif run.frames:
        height = charts.ROW_INCHES * charts.tracking_rows(run)
        figures["tracking"] = figure_uri(partial(charts.draw_tracking, run=run), height)
    return figures


def _flagged(run: Run) -> dict[str, Any]:
    flagged = [frame for frame in run.frames if frame.flagged]
    thumbnails = []
    for frame in flagged[:MAX_THUMBNAILS]:
        pixels = run.recording.pixels(frame.index)
        thumbnails.append((frame, None if pixels is None else picture_uri(pictures.image(pixels, THUMBNAIL_SIDE))))
    return {"thumbnails": thumbnails, "more_flagged": flagged[MAX_THUMBNAILS:]}
