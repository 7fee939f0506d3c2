"""The Zemlin method on a series of frames under one setting of the knobs."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice

from agent.config import Prior
from agent.results import FrameResult, Result, Value
from agent.zemlin.refusals import RingsRefused
from agent.zemlin.tableau import SIGN_ASSUMED, TILTS_DOUBTED, Panel, Tableau
from protocols import NoEstimate
from protocols.aberrations import wavelength_nm
from protocols.arrays import Pixels
from tracker.rings.evidence import Refusal
from tracker.rings.fit import RingFit, find_rings, measurable_defocus_nm
from tracker.rings.phase import AMPLITUDE, AMPLITUDE_CONTRAST, FOCUS, ring_prior
from tracker.rings.spectrum import Diffractogram, diffractogram

UNTILTED = ("c20", "c22")  # all that one diffractogram is asked for
THOROUGH_UP_TO = 3  # diffractograms; more make up in number for a quicker fit
COMPARED_FRAMES = 5  # of an untilted series, to see that its mean stands for all of them
STEADY_RAD = 0.5  # of ring phase, between a frame and the mean; the faintest rings that count are good to about 0.15
LEAST_PLATE_DEG = 15  # a phase this far below zero is a plate with no charge yet, and is not reported as nearly 180°


@dataclass(frozen=True)
class TableauSeries:
    """`frames` is read once for a measurement, and once more for a picture."""

    frames: Iterable[Pixels]
    tilts: Sequence[complex]  # of each frame, in rad
    times_s: Sequence[float]
    voltage_kv: float
    pixel_size_nm: float  # the mean over directions
    anisotropy: complex = 0j  # of the magnification, from `tracker.rings.spectrum.anisotropy_of`

    @property
    def groups(self) -> list[list[int]]:
        """Consecutive frames at one tilt make one diffractogram."""
        return [list(indices) for _, indices in groupby(range(len(self.tilts)), self.tilts.__getitem__)]

    def spectra(self) -> Iterator[tuple[complex, Diffractogram | None]]:
        frames = iter(self.frames)
        for group in self.groups:
            yield self.tilts[group[0]], self.spectrum_of(islice(frames, len(group)))

    def spectrum_of(self, frames: Iterable[Pixels]) -> Diffractogram | None:
        return diffractogram(frames, self.pixel_size_nm, wavelength_nm(self.voltage_kv), self.anisotropy)


def measure_series(
    series: TableauSeries, cs_nm: float, prior: Prior, *, phase_plate: bool = False
) -> tuple[Result, list[Panel]]:
    """The result, which may be that there is no estimate, and one panel for each of the series' groups."""
    tableau, groups = Tableau(cs_nm, prior, phase_plate=phase_plate), series.groups
    cause, limits = None, ""
    for tilt, spectrum in series.spectra():
        limits = _limits(spectrum) if spectrum else limits
        tableau.add(spectrum, tilt, thorough=len(groups) <= THOROUGH_UP_TO)
    aberrations: dict[str, Value] = {}
    warnings = []
    try:
        solution = tableau.solve()
        if len(groups) == 1:
            _require_steady(series, solution.panels[0], cs_nm, phase_plate)
    except NoEstimate as error:
        panels, message = tableau.unsolved(), str(error)
        if isinstance(error, RingsRefused):
            cause = error.refusal.name.lower()
            message += limits if error.refusal in (Refusal.NO_RINGS, Refusal.FEW_RINGS) else ""
    else:
        panels, aberrations = solution.panels, solution.aberrations
        message = f"from the Thon rings in {sum(not p.problem for p in panels)} of {len(panels)} diffractograms"
        if not any(series.tilts):
            aberrations = {name: aberrations[name] for name in UNTILTED}
            message = "from the Thon rings in " + ("the mean power spectrum" if len(series.tilts) > 1 else "one image")
        elif "c31" not in aberrations:
            warnings.append("these tilts do not determine coma; use larger ones, in at least three directions")
        if phase_plate:
            message += f"; {_plate_phase(panels)}"
        if not solution.sign_is_known:
            warnings.append(SIGN_ASSUMED)
        if not solution.tilts_are_plausible:
            warnings.append(TILTS_DOUBTED)
    frames = [_frame(series, k, panel) for group, panel in zip(groups, panels, strict=True) for k in group]
    return Result(
        "measured" if aberrations else "no_estimate",
        message,
        method="zemlin",
        aberrations=aberrations,
        initial_aberrations=aberrations,
        frames=frames,
        voltage_kv=series.voltage_kv,
        pixel_size_nm=series.pixel_size_nm,
        warnings=warnings,
        cause=cause,
    ), panels


def _limits(spectrum: Diffractogram) -> str:
    least, most = (f"{float(f'{nm:.2g}'):,.0f}" for nm in measurable_defocus_nm(spectrum))
    return (
        f". Pixels of this size give too few rings below about {least} nm of defocus, "
        f"and images of this size cannot resolve the rings above about {most} nm"
    )


def _plate_phase(panels: Sequence[Panel]) -> str:
    """Beyond a film's usual amplitude contrast. The rings repeat after 180°."""
    phases = [p.rings[AMPLITUDE] - AMPLITUDE_CONTRAST[0] for p in panels if p.rings is not None and not p.problem]
    degrees = [round(math.degrees(phase) + LEAST_PLATE_DEG) % 180 - LEAST_PLATE_DEG for phase in phases]
    low, high = min(degrees), max(degrees)
    return f"the phase plate adds {low}°" + (f" to {high}°" if high > low else "")


def _require_steady(series: TableauSeries, mean: Panel, cs_nm: float, phase_plate: bool) -> None:
    """The mean of a tilt series or a focal series has rings too, which belong to none of its frames."""
    if len(series.tilts) == 1 or mean.rings is None:
        return
    step, agree = -(-len(series.tilts) // COMPARED_FRAMES), []
    for pixels in islice(series.frames, 0, None, step):
        spectrum = series.spectrum_of([pixels])
        if spectrum and isinstance(fit := find_rings(spectrum, ring_prior(cs_nm), phase_plate=phase_plate), RingFit):
            apart_nm = min(abs(sign * fit.vector - mean.rings)[FOCUS].max() for sign in (1, -1))
            agree.append(bool(apart_nm < STEADY_RAD * fit.nm_per_rad))
    if 3 * agree.count(False) > len(agree):
        raise NoEstimate(
            "the Thon rings change from frame to frame, so their mean says nothing. "
            "If the beam was tilted, give the tilts with --tilts; otherwise give the frames of one focus"
        )


def _frame(series: TableauSeries, index: int, panel: Panel) -> FrameResult:
    tilt_mrad, time_s = 1e3 * complex(panel.tilt), float(series.times_s[index])
    return FrameResult(index, time_s, tilt_mrad.real, tilt_mrad.imag, flagged=bool(panel.problem), reason=panel.problem)
