"""The field of image shifts: the coma and the astigmatism at each, before and after the knobs cancel them."""

from __future__ import annotations

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm

from agent.report.canvas import GREEN, RED, Plot
from agent.report.run import Run
from agent.results import USUAL_NAMES, ImageShift

SHADES = LinearSegmentedColormap.from_list("beyond", ["#fff3dc", "#e69f00"])
WORST = 30.0  # tolerances: the darkest shade


def image_shift(run: Run) -> list[Plot]:
    if not (run.result and (found := run.result.image_shift) and found.added_nm_per_um):
        return []
    tolerance = run.recording.config.tolerance.by_name()
    return [
        Plot(
            f"{USUAL_NAMES[name].capitalize()} against image shift, {'after' if after else 'before'} compensation",
            partial(_draw_field, found=found, name=name, tolerance_nm=tolerance[name], after=after),
        )
        for name in ("c31", "c22")
        for after in (False, True)
    ]


def _draw_field(axes: Axes, found: ImageShift, name: str, tolerance_nm: float, after: bool) -> None:
    """Before, the fitted size. After, twice the worst sigma, which grows with the shift."""
    centre, radius = complex(*found.positions[0].shift_um), found.extent_um
    shifts = np.outer(np.linspace(0, radius, 60), np.exp(1j * np.linspace(0, 2 * np.pi, 121)))
    by_x, by_y = (complex(*each) for each in found.added_nm_per_um[name])
    size = 2 * found.sigma_nm[name] * abs(shifts) / radius if after else abs(by_x * shifts.real + by_y * shifts.imag)
    x, y, levels = (centre + shifts).real, (centre + shifts).imag, np.geomspace(1, WORST, 8)
    axes.contourf(x, y, size / tolerance_nm, [-1, 1], colors=[GREEN], alpha=0.25)
    if size.max() > tolerance_nm:
        axes.contourf(x, y, (size / tolerance_nm).clip(0.5, WORST), levels, cmap=SHADES, norm=LogNorm(1, WORST))
    for position in found.positions:
        if position.passed_over:
            axes.plot(*position.shift_um, "x", color=RED, markersize=7)
        elif position.compensated == after:
            axes.plot(*position.shift_um, "o", color="black")
            if added := position.added.get(name):
                label = f"{abs(added.value):.{0 if abs(added.value) >= 10 else 1}f}"
                axes.annotate(label, position.shift_um, (0, 4), textcoords="offset points", ha="center", size=8.5)
    reach, most = 1.35 * radius, f"{size.max():,.{0 if size.max() >= 10 else 1}f}"
    axes.set(xlim=(centre.real - reach, centre.real + reach), ylim=(centre.imag + reach, centre.imag - reach))
    axes.set(aspect="equal", xlabel="image shift x (µm)", ylabel="y (µm)")
    axes.set_title(f"{USUAL_NAMES[name].capitalize()} {'after: 2σ =' if after else 'before: ≤'} {most} nm")
