"""The run frame by frame. No text from a user or a server is drawn into a figure."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from agent.report.canvas import BLUE, GREEN, GREY, ORANGE, RED
from agent.report.run import Run, tilt_mrad
from agent.results import USUAL_NAMES

ROW_INCHES = 3.1
FLOOR = 0.05  # of the tolerance: where the logarithmic axes end
MAX_MARKED = 60  # more corrections than this would only paint the chart over


def draw_convergence(figure: FigureBase, run: Run) -> None:
    tolerances = run.recording.config.tolerance.by_name()
    margins = {"left": 0.085, "right": 0.99, "top": 0.9, "bottom": 0.25, "wspace": 0.27}
    panels = figure.subplots(1, 3, gridspec_kw=margins)
    for axes, (name, usual) in zip(panels, USUAL_NAMES.items(), strict=True):
        known = {each.index: each.aberrations[name] for each in run.estimates if name in each.aberrations}
        floor = FLOOR * tolerances[name]
        axes.axhspan(floor / 2, tolerances[name], color=GREEN, alpha=0.15, linewidth=0)
        axes.plot(list(known), [value.sigma for value in known.values()], color=GREY, linestyle="--", linewidth=1.2)
        distances = {
            index: max(floor, distance)
            for index, value in known.items()
            if (distance := run.off_target(name, value)) > value.sigma or value.sigma < tolerances[name]
        }  # the rest is the prior, or what a correction was meant to do, and would look like a perfect alignment
        axes.plot(list(distances), list(distances.values()), ".-", color=BLUE)
        axes.set(yscale="log", title=f"{usual.capitalize()}, {name}")
        axes.set_ylim(bottom=0.8 * floor)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        axes.yaxis.set_minor_locator(NullLocator())
        _frame_axis(axes, run)
    panels[0].set_ylabel("nm")
    keys = [
        Line2D([], [], color=BLUE, marker=".", label="estimated distance from the target"),
        Line2D([], [], color=GREY, linestyle="--", label="its sigma"),
        Patch(color=GREEN, alpha=0.15, linewidth=0, label="within tolerance"),
        Line2D([], [], color=ORANGE, label="correction"),
        Line2D([], [], color=RED, linestyle=":", label="correction, later taken back"),
    ]
    shown = 3 + bool(run.corrections) + any(correction.taken_back for correction in run.corrections)
    figure.legend(handles=keys[:shown], loc="lower center", ncols=shown)


def tracking_rows(run: Run) -> int:
    """The second row, of drift and residuals, needs a frame that was tracked."""
    return 1 + any(not frame.flagged and frame.shift_x_nm is not None for frame in run.frames)


def draw_tracking(figure: FigureBase, run: Run) -> None:
    rows = tracking_rows(run)
    margins = {"left": 0.075, "right": 0.99, "top": 1 - 0.1 / rows, "bottom": 0.16 / rows}
    panels = figure.subplots(rows, 2, width_ratios=(1, 1.9), gridspec_kw={**margins, "wspace": 0.22, "hspace": 0.36})
    for draw, axes in zip((_draw_pattern, _draw_peaks, _draw_drift, _draw_residuals), panels.flat, strict=False):
        draw(axes, run)


def _draw_pattern(axes: Axes, run: Run) -> None:
    tilts = np.array([tilt_mrad(frame) for frame in run.frames])
    flagged = np.array([frame.flagged for frame in run.frames])
    order = np.linspace(0, 1, len(tilts))[~flagged]
    axes.plot(tilts.real, tilts.imag, color=GREY, alpha=0.25, linewidth=0.6, zorder=0)
    axes.scatter(tilts.real[~flagged], tilts.imag[~flagged], s=22, c=order, cmap="Blues", vmin=-0.5, vmax=1)
    axes.plot(tilts.real[flagged], tilts.imag[flagged], "x", color=RED, markersize=6)
    reach = 1.1 * max(abs(tilts).max(), 1.0)
    axes.set(xlim=(-reach, reach), ylim=(reach, -reach), aspect="equal", xlabel="x (mrad)", ylabel="y (mrad)")
    axes.set_title("Tilt pattern (later is darker)")


def _draw_peaks(axes: Axes, run: Run) -> None:
    for flagged, marker, color, label in ((False, "o", BLUE, "used"), (True, "x", RED, "flagged")):
        if frames := [frame for frame in run.frames if frame.flagged == flagged]:
            peaks = [frame.peak for frame in frames]
            axes.plot([frame.index for frame in frames], peaks, marker, color=color, label=label, clip_on=False)
    axes.set(title="Peak height", ylabel="correlation with the template")
    axes.set_ylim(min(0, *(frame.peak for frame in run.frames)), max(1, *(frame.peak for frame in run.frames)))
    _frame_axis(axes, run)
    _legend(axes)


def _draw_drift(axes: Axes, run: Run) -> None:
    path = run.image_path()
    axes.set(title="Drift", xlabel="time (s)", ylabel="image position (nm)")
    _draw_xy(axes, list(path), list(path.values()), "-")


def _draw_residuals(axes: Axes, run: Run) -> None:
    residuals = {
        frame.index: 1e3 * complex(frame.residual_x_nm, frame.residual_y_nm)
        for frame in run.frames
        if frame.residual_x_nm is not None and frame.residual_y_nm is not None and not frame.flagged
    }
    axes.set(title="Residual shift", ylabel="measured − model (pm)")
    if residuals:
        axes.axhline(0, color=GREY, linewidth=0.6)
        rms = np.sqrt(np.mean(np.abs(list(residuals.values())) ** 2) / 2)
        axes.set_title(f"Residual shift: {rms:.1f} pm rms per axis")
    _frame_axis(axes, run)
    _draw_xy(axes, list(residuals), list(residuals.values()), "o")


def _draw_xy(axes: Axes, along: list[float], points: list[complex], style: str) -> None:
    if not points:
        axes.clear()
        axes.set_axis_off()
        return
    axes.plot(along, np.real(points), style, color=BLUE, label="x")
    axes.plot(along, np.imag(points), style, color=GREEN, label="y", markerfacecolor="none")
    _legend(axes)


def _frame_axis(axes: Axes, run: Run) -> None:
    for correction in run.corrections[:MAX_MARKED]:
        color, style = (RED, ":") if correction.taken_back else (ORANGE, "-")
        axes.axvline(run.first_frame_after(correction) - 0.5, color=color, linestyle=style, linewidth=1.2, zorder=1)
    axes.set(xlabel="frame", xlim=(-0.8, max(2, len(run.frames)) - 0.2))
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _legend(axes: Axes) -> None:
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0, handlelength=1, columnspacing=1)
