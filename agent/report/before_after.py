"""Images, power spectra and phase plates, one row for each end of the run, and the parts that were used."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgb
from scipy import ndimage

from agent.display.contrast import predicted_rings
from agent.report import pictures
from agent.report.canvas import Plot
from agent.report.run import Run, View, tilt_mrad
from agent.results import USUAL_NAMES
from protocols.aberrations import wavelength_nm
from protocols.arrays import Pixels, Reals

RINGS_PX = 512
UNUSED = "#e66100"  # as on the live page
SPECTRUM_REACH_PER_NM = 5.5  # past gold's 200 ring, at 4.9
APERTURE_MRAD = 10.0
PLATE_BLUR_PX = 1.5  # fringes too fine for a screen would make a moiré of false rings


def before_after(run: Run) -> list[Plot]:
    """Three for each end of the run, or none if there is nothing to show."""
    if not any(view.frame or view.aberrations for view in run.views):
        return []
    return [
        Plot(f"{view.label}: {name}", partial(draw, run=run, view=view), is_image=True)
        for view in run.views
        for name, draw in (("image", _draw_image), ("power spectrum", _draw_rings), ("phase plate", _draw_phase_plate))
    ]


def parts_used(run: Run) -> list[Plot]:
    weights = run.recording.result.tile_weights if run.recording.result else []
    plot = Plot("The parts of the frame that were used", partial(_draw_tiles, run=run, weights=weights), is_image=True)
    return [plot] if any(weights) else []


def _pixels(run: Run, view: View) -> Pixels | None:
    return run.recording.pixels(view.frame.index) if view.frame else None


def _draw_image(axes: Axes, run: Run, view: View) -> None:
    if view.frame is None or (pixels := _pixels(run, view)) is None:
        axes.set_title(view.label)
        _draw_absence(axes, "no frame was taken\nafter the last correction" if view.unseen else "no image was kept")
        return
    state = f"tilted {abs(tilt_mrad(view.frame)):.1f} mrad" if view.is_tilted else "untilted"
    axes.set_title(f"{view.label}: frame {view.frame.index}, {state}{', flagged' * view.frame.flagged}")
    _draw_frame(axes, pixels, run.recording.setup.pixel_size_nm)


def _draw_frame(axes: Axes, pixels: Pixels, pixel_size_nm: float) -> None:
    height, width = (size * pixel_size_nm for size in pixels.shape)
    axes.imshow(pictures.image(pixels), cmap="gray", vmin=0, vmax=1, extent=(0, width, height, 0))
    _draw_scale_bar(axes, width, "nm")


def _draw_rings(axes: Axes, run: Run, view: View) -> None:
    setup = run.recording.setup
    reach = spectrum_reach(setup.pixel_size_nm)
    if view.rings_are_calculated:
        even = {name: value.value for name, value in view.aberrations.items() if int(name[1]) % 2 == 0}
        rings = predicted_rings({"c40": setup.cs_nm or 0.0} | even, setup.voltage_kv, RINGS_PX, 2 * reach / RINGS_PX)
        axes.set_title(f"{view.label}: calculated rings, untilted")
        draw_spectrum(axes, rings, reach)
    elif (pixels := _pixels(run, view)) is not None:
        axes.set_title(f"{view.label}: power spectrum{', tilted' * view.is_tilted}")
        draw_spectrum(axes, pictures.power_spectrum(pixels, reach * setup.pixel_size_nm), reach)


def _draw_tiles(axes: Axes, run: Run, weights: list[list[float]]) -> None:
    """Over the last good frame."""
    kept = [frame for frame in run.frames if run.recording.keeps(frame.index)]
    last = min(reversed(kept), key=lambda frame: frame.flagged, default=None)
    if last and (pixels := run.recording.pixels(last.index)) is not None:
        axes.set_title(f"Frame {last.index}")
        _draw_frame(axes, pixels, run.recording.setup.pixel_size_nm)
    else:
        axes.imshow(np.full(np.shape(weights), 0.85), cmap="gray", vmin=0, vmax=1)
    tint = np.zeros((*np.shape(weights), 4))
    tint[..., :3], tint[..., 3] = to_rgb(UNUSED), 0.7 * (1 - np.clip(weights, 0, 1))
    axes.imshow(tint, extent=axes.images[0].get_extent(), interpolation="nearest")


def spectrum_reach(pixel_size_nm: float) -> float:
    """In nm⁻¹."""
    return min(SPECTRUM_REACH_PER_NM, 0.5 / pixel_size_nm)


def draw_spectrum(axes: Axes, greys: Reals, reach: float) -> None:
    axes.imshow(greys, cmap="gray", vmin=0, vmax=1, extent=(-reach, reach, reach, -reach))
    _draw_scale_bar(axes, 2 * reach, "nm⁻¹")


def _draw_phase_plate(axes: Axes, run: Run, view: View) -> None:
    if not view.aberrations:
        _draw_absence(axes, "no reliable estimate,\nso no phase plate")
        return
    axes.set_position((0.0, 0.0, 0.82, 0.91))  # leaves room for the colour bar
    errors = {name: value.value - run.target(name) for name, value in view.aberrations.items() if name in USUAL_NAMES}
    phase = pictures.phase_plate(errors, 1e-3 * APERTURE_MRAD, wavelength_nm(run.recording.setup.voltage_kv))
    shown = ScalarMappable(Normalize(-math.pi, math.pi), colormaps["twilight_shifted"].with_extremes(bad="white"))
    axes.imshow(ndimage.gaussian_filter(shown.to_rgba(phase, bytes=True), (PLATE_BLUR_PX, PLATE_BLUR_PX, 0)))
    axes.set_title(f"{view.label}: phase error to {APERTURE_MRAD:g} mrad")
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
