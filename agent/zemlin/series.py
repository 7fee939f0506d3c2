"""The Zemlin method on a series of frames under one setting of the knobs."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice

from agent.config import Prior
from agent.results import FrameResult, Result, Value
from agent.zemlin.movies import fractions
from agent.zemlin.refusals import RingsRefused, Unsolved
from agent.zemlin.tableau import DECISIVE, SIGN_ASSUMED, TILTS_DOUBTED, Panel, Tableau
from protocols.aberrations import wavelength_nm
from protocols.arrays import Pixels, Reals
from tracker.rings.fit import RingFit, find_rings, measurable_defocus_nm
from tracker.rings.phase import AMPLITUDE, AMPLITUDE_CONTRAST, FOCUS, ring_prior
from tracker.rings.spectrum import Diffractogram, diffractogram

UNTILTED = ("c20", "c22")  # all that one diffractogram is asked for
THOROUGH_UP_TO = 3  # diffractograms; more make up in number for a quicker fit
COMPARED_FRAMES = 5  # of an untilted series, to see that its mean stands for all of them
STEADY_RAD = 0.5  # of ring phase, between a frame and the mean; the faintest rings that count are good to about 0.15
LEAST_PLATE_DEG = 15  # a phase this far below zero is a plate with no charge yet, and is not reported as nearly 180°
TOO_FAINT = ("no_rings", "few_rings")

SUMMED = "the frames are too faint one by one, so they were summed, without alignment"
MIRRORED = (
    "the rings fit the mirror image of these tilts far better, so the images' rows or columns are flipped against the "
    "table; negate the tilts along that axis"
)
MAY_BE_MIRRORED = (
    "these tilts cannot show whether the images' rows or columns are flipped against the table, which would give a "
    "wrong coma; tilts along a diagonal as well would show it"
)


@dataclass(frozen=True)
class TableauSeries:
    """`frames` is read once for a measurement, and once more for a picture."""

    frames: Iterable[Pixels]
    tilts: Sequence[complex]  # of each frame, in rad
    times_s: Sequence[float]
    voltage_kv: float
    pixel_size_nm: float  # the mean over directions
    anisotropy: complex = 0j  # of the magnification, from `tracker.rings.spectrum.anisotropy_of`
    summed: bool = False  # whether the frames at one tilt are added up, and not their power spectra

    @property
    def groups(self) -> list[list[int]]:
        """Consecutive frames at one tilt make one diffractogram."""
        return [list(indices) for _, indices in groupby(range(len(self.tilts)), self.tilts.__getitem__)]

    def spectra(self) -> Iterator[tuple[complex, Diffractogram | None]]:
        frames = iter(self.frames)
        for group in self.groups:
            images = fractions(islice(frames, len(group)), len(group), whole=self.summed)
            yield self.tilts[group[0]], self.spectrum_of(images)

    def spectrum_of(self, frames: Iterable[Pixels]) -> Diffractogram | None:
        return diffractogram(frames, self.pixel_size_nm, wavelength_nm(self.voltage_kv), self.anisotropy)


def measure_series(
    series: TableauSeries, cs_nm: float, prior: Prior, *, phase_plate: bool = False, own_tilts: bool = False
) -> tuple[Result, list[Panel]]:
    """The result, which may be that there is no estimate, and one panel for each of the series' groups.

    `own_tilts` are those of a run, which are known to be on the camera's axes.
    """
    result, panels = _measure(series, cs_nm, prior, phase_plate, own_tilts)
    if result.cause in TOO_FAINT and len(series.groups) < len(series.tilts):
        # Drift blurs a sum, so it comes second.
        of_sums, their_panels = _measure(replace(series, summed=True), cs_nm, prior, phase_plate, own_tilts)
        if of_sums.aberrations:
            of_sums.warnings.append(SUMMED)
            return of_sums, [replace(panel, summed=True) for panel in their_panels]
    return result, panels


def _measure(
    series: TableauSeries, cs_nm: float, prior: Prior, phase_plate: bool, own_tilts: bool
) -> tuple[Result, list[Panel]]:
    tableau, groups = Tableau(cs_nm, prior, phase_plate=phase_plate), series.groups
    cause, limits = None, ""
    for tilt, spectrum in series.spectra():
        limits = _limits(spectrum) if spectrum else limits
        tableau.add(spectrum, tilt, thorough=len(groups) <= THOROUGH_UP_TO)
    aberrations: dict[str, Value] = {}
    warnings = []
    against_mirror = tableau.evidence_against_mirror() if tableau.with_rings > 1 and not own_tilts else math.inf
    try:
        if len(groups) == 1 and not series.summed:
            _require_steady(series, tableau.unsolved()[0].rings, cs_nm, phase_plate)
        solution = tableau.solve()
        if against_mirror < -DECISIVE:
            raise Unsolved("wrong_tilts", MIRRORED)
    except Unsolved as error:
        panels, message, cause = tableau.unsolved(), str(error), error.cause
        message += limits if isinstance(error, RingsRefused) and cause in TOO_FAINT else ""
    else:
        panels, aberrations = solution.panels, solution.aberrations
        message = f"from the Thon rings in {sum(not p.problem for p in panels)} of {len(panels)} diffractograms"
        if not any(series.tilts):
            aberrations = {name: aberrations[name] for name in UNTILTED}
            several = "the sum of the frames" if series.summed else "the mean power spectrum"
            message = "from the Thon rings in " + (several if len(series.tilts) > 1 else "one image")
        elif "c31" not in aberrations:
            warnings.append("these tilts do not determine coma; use larger ones, in at least three directions")
        elif against_mirror < DECISIVE:
            warnings.append(MAY_BE_MIRRORED)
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


def _require_steady(series: TableauSeries, mean: Reals | None, cs_nm: float, phase_plate: bool) -> None:
    """The mean of frames at different tilts or foci has no rings, or rings that belong to none of them."""
    if len(series.tilts) == 1:
        return
    spectra = (
        series.spectrum_of([each]) for each in islice(series.frames, 0, None, -(-len(series.tilts) // COMPARED_FRAMES))
    )
    found = (find_rings(each, ring_prior(cs_nm), phase_plate=phase_plate) for each in spectra if each)
    if not (fits := [fit for fit in found if isinstance(fit, RingFit)]):
        return
    usual = fits[0].vector if mean is None else mean
    apart = [min(abs(sign * fit.vector - usual)[FOCUS].max() for sign in (1, -1)) / fit.nm_per_rad for fit in fits]
    if 3 * sum(rad >= STEADY_RAD for rad in apart) > len(fits):
        raise Unsolved(
            "rings_differ",
            "the Thon rings change from frame to frame, so their mean says nothing. For one fit of each image, pass "
            "--each to `tiltloop zemlin`. If the beam was tilted, give the tilts with --tilts",
        )


def _frame(series: TableauSeries, index: int, panel: Panel) -> FrameResult:
    tilt_mrad, time_s = 1e3 * complex(panel.tilt), float(series.times_s[index])
    return FrameResult(index, time_s, tilt_mrad.real, tilt_mrad.imag, flagged=bool(panel.problem), reason=panel.problem)
