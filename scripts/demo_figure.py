"""Runs `tiltloop demo` and `tiltloop demo --night`, and draws the README's picture from them."""

from __future__ import annotations

import argparse
import io
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator, NullLocator
from PIL import Image

from agent.config import Config
from agent.recording import open_recording
from agent.report.before_after import before_after
from agent.report.canvas import BLUE, GREEN, GREY, ORANGE, render
from agent.report.run import Run, gather
from agent.results import Result

INCHES, DPI, COLOURS = (11.5, 5.4), 90, 64  # noisy spectra compress badly, so the file stays small by these
TITLES = {"c20": "Defocus error (nm)", "c22": "Astigmatism (nm)", "c31": "Beam tilt (mrad)"}
FLOOR = 0.02  # of the tolerance: where the logarithmic axes end


class Night(msgspec.Struct):
    stops: list[Result]


def demo(folder: Path, *options: str) -> bytes:
    command = [sys.executable, "-m", "agent", "demo", "--record", str(folder), "--publish", "off", "--json", *options]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout


def draw(figure: Figure, run: Run, stops: list[Result], night: Config) -> None:
    figure.set_layout_engine("constrained")
    top, bottom = figure.subfigures(2, 1, hspace=0.06)
    units = {"c20": 1.0, "c22": 1.0, "c31": 1e3 / (3 * (run.recording.setup.cs_nm or np.nan))}
    draw_cold_start(top, run, units)
    draw_night(bottom, stops, night, units)


def draw_cold_start(row: SubFigure, run: Run, units: dict[str, float]) -> None:
    row.suptitle("A cold start (simulated)", x=0.005, ha="left", weight="bold")
    before, after, *panels = row.subplots(1, 5, width_ratios=(0.8, 0.8, 1, 1, 1))
    spectra = [plot for plot in before_after(run) if plot.alt.endswith("power spectrum")]
    for axes, plot, view in zip((before, after), spectra, run.views, strict=True):
        plot.draw(axes)
        axes.set_title(view.label + " (calculated)" * view.rings_are_calculated)
        axes.set_anchor("N")
        axes.set_axis_off()
    for axes, name in zip(panels, TITLES, strict=True):
        tolerance = run.recording.config.tolerance.by_name()[name] * units[name]
        known = {each.index + 1: each.aberrations[name] for each in run.estimates}
        errors = [max(FLOOR * tolerance, run.off_target(name, each) * units[name]) for each in known.values()]
        axes.plot(list(known), errors, "o-", color=BLUE, label="estimate")
        axes.plot(list(known), [each.sigma * units[name] for each in known.values()], "--", color=GREY, label="sigma")
        finish(axes, name, "frame", tolerance)
    steps = [each for each in run.corrections if each.focus_step]
    if steps:
        place = run.first_frame_after(steps[0]) + 1, abs(steps[0].change.defocus_nm)
        panels[0].annotate("probing step", place, (5, 6), textcoords="offset points", color=GREY, ha="center")
        panels[0].set_ylim(top=5 * place[1])
    row.legend(*panels[0].get_legend_handles_labels(), loc="upper right", ncols=3, borderpad=0)


def draw_night(row: SubFigure, stops: list[Result], config: Config, units: dict[str, float]) -> None:
    row.suptitle("A night of stops, each on a new area (simulated)", x=0.005, ha="left", weight="bold")
    first, *panels = row.subplots(1, 4)
    numbers, truths = range(1, len(stops) + 1), [each.truth for each in stops if each.truth]
    first.bar(numbers, [len(each.frames) for each in stops], color=GREY)
    first.set(title="Frames", xlabel="stop")
    for axis in (first.xaxis, first.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    for axes, name in zip(panels, TITLES, strict=True):
        tolerance = config.tolerance.by_name()[name] * units[name]
        before, after = (
            np.maximum(FLOOR * tolerance, np.array(nm) * units[name])
            for nm in ([each.before[name] for each in truths], [each.after[name] for each in truths])
        )
        axes.plot(numbers, before, "o", color=ORANGE, markerfacecolor="none", markersize=7, label="truth on arrival")
        axes.plot(numbers, after, "o-", color=BLUE, label="on leaving")
        finish(axes, name, "stop", tolerance)
    row.legend(*panels[0].get_legend_handles_labels(), loc="upper right", ncols=3, borderpad=0)


def finish(axes: Axes, name: str, along: str, tolerance: float) -> None:
    axes.axhspan(FLOOR * tolerance / 2, tolerance, color=GREEN, alpha=0.15, linewidth=0, label="tolerance")
    axes.set(title=TITLES[name], xlabel=along, yscale="log")
    axes.set_ylim(bottom=0.8 * FLOOR * tolerance)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_locator(NullLocator())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    out = parser.parse_args().out
    with TemporaryDirectory() as name:
        cold, night = Path(name) / "cold", Path(name) / "night"
        demo(cold)
        stops = msgspec.json.decode(demo(night, "--night"), type=Night).stops
        run, config = gather(open_recording(cold)), open_recording(min(night.iterdir())).config
        png = render(partial(draw, run=run, stops=stops, night=config), INCHES, dpi=DPI)
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=100, dither=Image.Dither.NONE).save(out, optimize=True)


if __name__ == "__main__":
    main()
