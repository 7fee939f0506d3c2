"""The run frame by frame. No text from a user or a server is drawn into a figure."""

from __future__ import annotations

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from agent.display.outcome import without_priors, worth_a_point
from agent.report.canvas import BLUE, GREEN, GREY, ORANGE, RED, Plot
from agent.report.run import Run, tilt_mrad
from agent.results import USUAL_NAMES

FLOOR = 0.05  # of the tolerance: where the logarithmic axes end
MAX_MARKED = 60  # more corrections than this would only paint the chart over


def convergence(run: Run) -> list[Plot]:
    if not (run.estimates and (run.final or run.corrections)):  # live estimates that led nowhere mean nothing
        return []
    return [
        Plot(f"{usual.capitalize()} against frame", partial(_draw_convergence, run=run, name=name))
        for name, usual in USUAL_NAMES.items()
    ]


def tracking(run: Run) -> list[Plot]:
    """Drift and residuals need a frame that was tracked."""
    drawings = {"Tilt pattern": _draw_pattern, "Peak heights": _draw_peaks}
    if run.image_path():
        drawings["Drift"] = _draw_drift
    if _residuals_pm(run):
        drawings["Residual shifts"] = _draw_residuals
    return [Plot(alt, partial(draw, run=run)) for alt, draw in drawings.items() if run.frames and not run.by_rings]


def _draw_convergence(axes: Axes, run: Run, name: str) -> None:
    config = run.recording.config
    tolerance, prior_nm = config.tolerance.by_name()[name], {name: getattr(config.prior, f"{name}_nm")}
    measured = ((each.index, without_priors(each.aberrations, prior_nm)) for each in run.estimates)
    known, floor = {index: values[name] for index, values in measured if name in values}, FLOOR * tolerance
    axes.axhspan(floor / 2, tolerance, color=GREEN, alpha=0.15, linewidth=0)
    axes.plot(list(known), [value.sigma for value in known.values()], color=GREY, linestyle="--", linewidth=1.2)
    distances = {
        index: max(floor, distance)
        for index, value in known.items()
        if worth_a_point(distance := run.off_target(name, value), value.sigma, tolerance)
    }
    axes.plot(list(distances), list(distances.values()), ".-", color=BLUE)
    axes.set(yscale="log", title=f"{USUAL_NAMES[name].capitalize()}, {name}", ylabel="distance from the target (nm)")
    axes.set_ylim(bottom=0.8 * floor)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axes.yaxis.set_minor_locator(NullLocator())
    _frame_axis(axes, run)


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
    axes.set(title="Peak", ylabel="correlation")
    axes.set_ylim(min(0, *(frame.peak for frame in run.frames)), max(1, *(frame.peak for frame in run.frames)))
    _frame_axis(axes, run)
    _legend(axes)


def _draw_drift(axes: Axes, run: Run) -> None:
    path = run.image_path()
    axes.set(title="Drift", xlabel="time (s)", ylabel="image position (nm)")
    _draw_xy(axes, list(path), list(path.values()), "-")


def _residuals_pm(run: Run) -> dict[float, complex]:
    return {
        frame.index: 1e3 * complex(frame.residual_x_nm, frame.residual_y_nm)
        for frame in run.frames
        if frame.residual_x_nm is not None and frame.residual_y_nm is not None and not frame.flagged
    }


def _draw_residuals(axes: Axes, run: Run) -> None:
    residuals = _residuals_pm(run)
    rms = np.sqrt(np.mean(np.abs(list(residuals.values())) ** 2) / 2)
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.set(title="Residual shift", ylabel="measured − model (pm)")
    _frame_axis(axes, run)
    axes.set_xlabel(f"frame ({rms:.1f} pm rms per axis)")
    _draw_xy(axes, list(residuals), list(residuals.values()), "o")


def _draw_xy(axes: Axes, along: list[float], points: list[complex], style: str) -> None:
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
    axes.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=2,
        borderaxespad=0,
        handlelength=1,
        columnspacing=0.6,
        handletextpad=0.3,
    )
