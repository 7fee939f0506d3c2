"""The Zemlin tableau as a picture: each diffractogram at its tilt, half measured and half fitted."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy import ndimage

from agent.report.canvas import RED, render
from agent.report.pictures import flattened, stretched
from agent.zemlin import Diffractogram, Panel, TableauSeries, spread_out
from protocols.arrays import Reals
from tracker.rings.phase import phase_basis
from tracker.rings.spectrum import AXIS_WIDTH

MAX_PANELS = 17
MIN_SPACING = 0.3  # of the largest tilt: closer panels would be too small to read
MAX_RINGS = 12  # finer ones would alias in the picture
PNG_INCHES = 10.0
SIDE, SINGLE_SIDE = 260, 700  # pixels


def tableau_png(series: TableauSeries, panels: Sequence[Panel]) -> bytes:
    return render(tableau_drawing(series, panels), (PNG_INCHES, PNG_INCHES), dpi=130)


def tableau_drawing(series: TableauSeries, panels: Sequence[Panel]) -> Callable[[Figure], None]:
    """For a square figure."""
    tilts = [panel.tilt for panel in panels]
    shown = spread_out(dict(enumerate(tilts)), MAX_PANELS, MIN_SPACING * max(map(abs, tilts)))
    discs, reach_per_nm = {}, 0.0
    for index, (_, spectrum) in enumerate(replace(series, summed=panels[0].summed).spectra()):
        if index in shown and spectrum is not None:
            reach = _reach([panels[k] for k in shown], spectrum)
            discs[index] = _disc(spectrum, panels[index], reach, SIDE if len(shown) > 1 else SINGLE_SIDE)
            reach_per_nm = reach / spectrum.wavelength_nm
    return partial(_draw, panels={k: panels[k] for k in shown}, discs=discs, reach_per_nm=reach_per_nm)


def _draw(figure: Figure, panels: Mapping[int, Panel], discs: Mapping[int, Reals], reach_per_nm: float) -> None:
    axes = figure.add_axes((0.13, 0.09, 0.85, 0.82))
    places = {index: 1e3 * complex(panel.tilt) for index, panel in panels.items()}
    radius = 0.48 * min((abs(a - b) for a, b in combinations(places.values(), 2)), default=1.0)
    for index, place in places.items():
        x, y = place.real, place.imag
        if index in discs:
            axes.imshow(discs[index], "gray", vmin=0, vmax=1, extent=(x - radius, x + radius, y + radius, y - radius))
        if panels[index].problem:
            axes.add_patch(Circle((x, y), radius, fill=False, edgecolor=RED, linewidth=2))
    xs, ys, margin = np.real(list(places.values())), np.imag(list(places.values())), 1.05 * radius
    axes.set(xlim=(xs.min() - margin, xs.max() + margin), ylim=(ys.max() + margin, ys.min() - margin), aspect="equal")
    axes.set(xlabel="beam tilt x (mrad)", ylabel="beam tilt y (mrad)")
    if len(places) == 1:
        axes.set_axis_off()
    words = [f"Power spectra out to {reach_per_nm:.2g} nm⁻¹." if discs else "The frames are blank."]
    if any(panel.rings is not None for panel in panels.values()):
        words.append("Left half fitted, right half measured.")
    if any(panel.problem for panel in panels.values()):
        words.append("Red rim: not used.")
    axes.set_title(" ".join(words), wrap=True)


def _reach(panels: Sequence[Panel], spectrum: Diffractogram) -> float:
    """One angle for all panels: as far as the rings were fitted, and can be drawn."""
    reaches = []
    for panel in panels:
        if panel.rings is not None:
            angles = np.linspace(0, panel.band, 200)
            phase = panel.rings @ phase_basis(angles + 0j, spectrum.wavelength_nm)
            reaches.append(angles[1:][np.cumsum(abs(np.diff(phase))) < MAX_RINGS * np.pi].max())
    return float(np.median(reaches)) if reaches else spectrum.nyquist


def _disc(spectrum: Diffractogram, panel: Panel, reach: float, side: int) -> Reals:
    axis = np.linspace(-reach, reach, side)
    angles = axis + 1j * axis[:, None]
    mirrored = np.where(angles.real < 0, -angles, angles)  # a power spectrum has a centre of symmetry
    power = np.where(np.isnan(spectrum.power), np.nanmax(spectrum.power), spectrum.power)
    blur = max(0.8, reach / spectrum.finest / side)
    rows, columns = abs(mirrored.imag) / spectrum.step.imag, mirrored.real / spectrum.step.real
    places = [mirrored.imag < 0, rows - AXIS_WIDTH, columns - AXIS_WIDTH]
    level = ndimage.gaussian_filter(np.log(power + 1e-20), (0, blur, blur))
    level = ndimage.map_coordinates(level, places, order=1, mode="nearest")
    greys = stretched(flattened(level, abs(angles) / reach * side / 2), 2, 99.5)
    if panel.rings is not None:
        fitted = np.sin(np.tensordot(panel.rings, phase_basis(angles, spectrum.wavelength_nm), 1)) ** 2
        greys = np.where(angles.real < 0, 0.1 + 0.75 * fitted, greys)
    return np.where(abs(angles) <= reach, greys, np.nan)
