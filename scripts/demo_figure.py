"""Draws docs/images/demo.png from a recording. CONTRIBUTING.md has the commands."""

from __future__ import annotations

import argparse
import io
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from agent.recording import open_recording
from agent.report import charts
from agent.report.before_after import before_after
from agent.report.canvas import GREY, PANEL_INCHES, draw_plot, render
from agent.report.run import Run, gather

DPI, COLOURS = 84, 256  # noisy images compress badly, so the file stays small by these


def draw(figure: Figure, run: Run) -> None:
    places = figure.subfigures(4, 3, height_ratios=(1.1, 1.1, 0.9, 0.06), wspace=0.03, hspace=0.02)[:3]
    for place, plot in zip(places.flat, [*before_after(run), *charts.convergence(run)], strict=True):
        draw_plot(place, plot)
    figure.text(0.01, 0.005, "Dashed: sigma. Green: tolerance. Orange: corrections.", color=GREY)
    figure.text(0.99, 0.005, "simulated", color=GREY, style="italic", ha="right")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path)
    parser.add_argument("out", type=Path)
    options = parser.parse_args()
    run = gather(open_recording(options.recording))
    picture = Image.open(io.BytesIO(render(partial(draw, run=run), (3.1 * PANEL_INCHES, 3.2 * PANEL_INCHES), dpi=DPI)))
    picture.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=100, dither=Image.Dither.NONE).save(
        options.out, optimize=True
    )


if __name__ == "__main__":
    main()
