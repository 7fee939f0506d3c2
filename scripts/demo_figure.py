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
from agent.report.before_after import ROW_INCHES, draw_before_after
from agent.report.canvas import GREY, render
from agent.report.run import Run, gather

DPI, COLOURS = 84, 256  # noisy images compress badly, so the file stays small by these


def draw(figure: Figure, run: Run) -> None:
    above, below = figure.subfigures(2, 1, height_ratios=(2 * ROW_INCHES, charts.ROW_INCHES))
    draw_before_after(above, run)
    charts.draw_convergence(below, run)
    below.text(0.99, 0.04, "simulated", color=GREY, style="italic", ha="right")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path)
    parser.add_argument("out", type=Path)
    options = parser.parse_args()
    run = gather(open_recording(options.recording))
    picture = Image.open(io.BytesIO(render(partial(draw, run=run), 2 * ROW_INCHES + charts.ROW_INCHES, dpi=DPI)))
    picture.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=100, dither=Image.Dither.NONE).save(
        options.out, optimize=True
    )


if __name__ == "__main__":
    main()
