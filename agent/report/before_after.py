"""Images, power spectra and phase plates, one row for each end of the run."""

from __future__ import annotations

import math

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import FigureBase
from scipy import ndimage

from agent.report import pictures
from agent.report.run import Run, View, tilt_mrad
from agent.results import USUAL_NAMES
from protocols.aberrations import wavelength_nm
from protocols.arrays import Pixels, Reals

ROW_INCHES = 3.35
SPECTRUM_REACH_PER_NM = 5.5  # past gold's 200 ring, at 4.9
APERTURE_MRAD = 10.0
PLATE_BLUR_PX = 1.5  # fringes too fine for a screen would make a moiré of false rings


def has_pictures(run: Run) -> bool:
    return any(view.frame or view.aberrations for view in run.views)


def draw_before_after(figure: FigureBase, run: Run) -> None:
    rows, setup = len(run.views), run.recording.setup
    margins = {
        "left": 0.01,
        "right": 0.92,
        "top": 1 - 0.09 / rows,
        "bottom": 0.03 / rows,
        "wspace": 0.04,
        "hspace": 0.13,
    }
    for view, row in zip(run.views, figure.subplots(rows, 3, squeeze=False, gridspec_kw=margins), strict=True):
        for axes in row:
            axes.set_axis_off()
        pixels = run.recording.pixels(view.frame.index) if view.frame else None
        if view.frame and pixels is not None:
            state = f"tilted {abs(tilt_mrad(view.frame)):.1f} mrad" if view.is_tilted else "untilted"
            row[0].set_title(f"{view.label}: frame {view.frame.index}, {state}{', flagged' * view.frame.flagged}")
            row[1].set_title("Power spectrum")
            _draw_frame(row[0], row[1], pixels, setup.pixel_size_nm)
        else:
            row[0].set_title(view.label)
            _draw_absence(row[0], "no image was kept")
        if view.aberrations:
            _draw_phase_plate(row[2], run, view)
        else:
            _draw_absence(row[2], "no reliable estimate,\nso no phase plate")


def _draw_frame(left: Axes, right: Axes, pixels: Pixels, pixel_size_nm: float) -> None:
    height, width = (size * pixel_size_nm for size in pixels.shape)
    left.imshow(pictures.image(pixels), cmap="gray", vmin=0, vmax=1, extent=(0, width, height, 0))
    _draw_scale_bar(left, width, "nm")
    reach = spectrum_reach(pixel_size_nm)
    draw_spectrum(right, pictures.power_spectrum(pixels, reach * pixel_size_nm), reach)


def spectrum_reach(pixel_size_nm: float) -> float:
    """In nm⁻¹."""
    return min(SPECTRUM_REACH_PER_NM, 0.5 / pixel_size_nm)


def draw_spectrum(axes: Axes, greys: Reals, reach: float) -> None:
    axes.imshow(greys, cmap="gray", vmin=0, vmax=1, extent=(-reach, reach, reach, -reach))
    _draw_scale_bar(axes, 2 * reach, "nm⁻¹")


def _draw_phase_plate(axes: Axes, run: Run, view: View) -> None:
    errors = {name: value.value - run.target(name) for name, value in view.aberrations.items() if name in USUAL_NAMES}
    phase = pictures.phase_plate(errors, 1e-3 * APERTURE_MRAD, wavelength_nm(run.recording.setup.voltage_kv))
    shown = ScalarMappable(Normalize(-math.pi, math.pi), colormaps["twilight_shifted"].with_extremes(bad="white"))
    axes.imshow(ndimage.gaussian_filter(shown.to_rgba(phase, bytes=True), (PLATE_BLUR_PX, PLATE_BLUR_PX, 0)))
    axes.set_title(f"Phase error out to {APERTURE_MRAD:g} mrad")
    bar = axes.figure.colorbar(shown, cax=axes.inset_axes((1.05, 0.15, 0.045, 0.7)))
    bar.set_ticks([-math.pi, 0, math.pi], labels=["−π", "0", "π"])


def _draw_scale_bar(axes: Axes, width: float, unit: str) -> None:
    decade = 10 ** math.floor(math.log10(width / 3.5))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= width / 3.5 or step == 1)
    axes.plot([0.04, 0.04 + length / width], [0.04, 0.04], color="white", linewidth=3, transform=axes.transAxes)
    backing = {"facecolor": "black", "alpha": 0.6, "linewidth": 0, "pad": 2}
    axes.text(0.04, 0.075, f"{length:g} {unit}", color="white", bbox=backing, transform=axes.transAxes)


def _draw_absence(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, color="dimgrey", ha="center", va="center", transform=axes.transAxes)
