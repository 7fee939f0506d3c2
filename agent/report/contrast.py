"""Measured beside predicted contrast, for a few frames at different tilts."""

from __future__ import annotations

from functools import partial

from matplotlib.axes import Axes

from agent.display.contrast import split_spectrum
from agent.events import Prediction
from agent.report.before_after import draw_spectrum, spectrum_reach
from agent.report.canvas import Plot
from agent.report.run import Run, tilt_mrad
from agent.zemlin import spread_out

MOST_FRAMES = 6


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


def contrast(run: Run) -> list[Plot]:
    return [
        Plot(
            f"Predicted beside measured power spectrum of frame {each.index}", partial(_draw, run=run, shown=each), True
        )
        for each in (predictions(run) if run.estimated else [])
    ]


def _draw(axes: Axes, run: Run, shown: Prediction) -> None:
    tilt, reach = (
        next(tilt_mrad(each) for each in run.frames if each.index == shown.index),
        spectrum_reach(shown.pixel_size_nm),
    )
    axes.set_title(f"Frame {shown.index}, tilt ({tilt.real:z.1f}, {tilt.imag:z.1f}) mrad".replace("-", "−"))
    draw_spectrum(axes, split_spectrum(shown, reach * shown.pixel_size_nm), reach)
    backing = {"facecolor": "black", "alpha": 0.6, "linewidth": 0, "pad": 2}
    for x, side, word in ((0.03, "left", "predicted"), (0.97, "right", "measured")):
        axes.text(x, 0.97, word, color="white", ha=side, va="top", bbox=backing, transform=axes.transAxes)
