"""Measured beside predicted contrast, for a few frames at different tilts."""

from __future__ import annotations

from matplotlib.figure import FigureBase

from agent.display.contrast import split_spectrum
from agent.events import Prediction
from agent.report.before_after import draw_spectrum, spectrum_reach
from agent.report.run import Run, tilt_mrad
from agent.zemlin import spread_out

COLUMNS, MOST_FRAMES = 3, 6
ROW_INCHES = 3.6


def predictions(run: Run) -> list[Prediction]:
    """By the final fit, for good frames whose tilts are far apart."""
    recording, setup = run.recording, run.recording.setup
    known = {each.index: each.ctf_nm for each in run.frames if each.ctf_nm and not each.flagged}
    tilts = {each.index: tilt_mrad(each) for each in run.frames if each.index in known and recording.keeps(each.index)}
    return [
        Prediction(index, pixels, known[index], setup.voltage_kv, setup.pixel_size_nm)
        for index in sorted(spread_out(tilts, MOST_FRAMES) if tilts else [])
        if (pixels := recording.pixels(index)) is not None
    ]


def rows_for(shown: list[Prediction]) -> int:
    return -(-len(shown) // COLUMNS)


def draw_contrast(figure: FigureBase, run: Run, shown: list[Prediction]) -> None:
    rows, pixel_nm = rows_for(shown), run.recording.setup.pixel_size_nm
    margins = {"left": 0.01, "right": 0.99, "top": 1 - 0.09 / rows, "bottom": 0.01, "wspace": 0.04, "hspace": 0.11}
    panels = figure.subplots(rows, COLUMNS, squeeze=False, gridspec_kw=margins).ravel()
    tilts, reach = {each.index: tilt_mrad(each) for each in run.frames}, spectrum_reach(pixel_nm)
    backing = {"facecolor": "black", "alpha": 0.6, "linewidth": 0, "pad": 2}
    for axes in panels:
        axes.set_axis_off()
    for axes, each in zip(panels, shown, strict=False):
        tilt = tilts[each.index]
        axes.set_title(f"Frame {each.index}, tilt ({tilt.real:z.1f}, {tilt.imag:z.1f}) mrad".replace("-", "−"))
        draw_spectrum(axes, split_spectrum(each, reach * pixel_nm), reach)
        for x, side, word in ((0.03, "left", "predicted"), (0.97, "right", "measured")):
            axes.text(x, 0.97, word, color="white", ha=side, va="top", bbox=backing, transform=axes.transAxes)
