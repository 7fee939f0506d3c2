"""Which earlier frames a new one is compared with, and the correlation peak that first ties it to them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from agent.estimation.changes import Kind
from agent.estimation.links import Link
from agent.estimation.smoother import Fit
from agent.estimation.window import Step
from protocols.arrays import Reals
from tracker.contrast.comparison import Effort
from tracker.contrast.correlation import Correlator, Spectrum
from tracker.contrast.phase import ORDERS, SHIFT
from tracker.contrast.tiles import RADII, Tiles, Tiling

CLEARLY = 1.2  # one reading of a frame must match by this many times better than another to replace it


@dataclass(frozen=True, eq=False)
class Exposure:
    """A frame that is yet to be placed."""

    step: Step
    contrast: Reals
    spectrum: Spectrum
    level: float


@dataclass(frozen=True, eq=False)
class View:
    """A frame of an area, as later ones are compared with it."""

    step: Step
    spectrum: Spectrum
    level: float
    tiles: Tiles
    shift_nm: complex  # from the area's first frame

    @staticmethod
    def of(exposure: Exposure, tiling: Tiling, shift_nm: complex) -> View:
        tiles = tiling.cut(exposure.contrast, shift_nm / tiling.sampling.pixel_nm)
        return View(exposure.step, exposure.spectrum, exposure.level, tiles, shift_nm)


def references(step: Step, views: Mapping[int, View], fit: Fit, field_nm: Reals) -> tuple[int, ...]:
    """The latest frame, and the one with the nearest tilt: a thick specimen looks most alike there.

    Frames that are expected to share less than half of the field, (x, y), with this one are passed over.
    """
    spoiled = {each.frame for each in fit.changes if each.kind is Kind.UNSETTLED}
    steps = [each.step for each in views.values()]
    usable = [each for each in steps if not each.trial and each.frame not in spoiled] or steps
    shifts_nm = fit.terms_of([each.frame for each in (step, *usable)])[:, SHIFT]
    apart = np.abs((shifts_nm[1:] - shifts_nm[0]) / field_nm).max(axis=1)
    *earlier, latest = (each for each, by in zip(usable, apart, strict=True) if by <= max(0.5, apart.min()))
    nearest = sorted(earlier, key=lambda each: abs(each.optics.probe_tilt - step.optics.probe_tilt))[:1]
    return tuple(each.frame for each in (*nearest, latest))


def matched(
    exposure: Exposure, others: Mapping[int, View], fit: Fit, correlator: Correlator, pattern: float
) -> Link | None:
    """By a peak with one of the `others`, the last first. `pattern` is as `Correlator.peak` takes it."""
    frames, lens = (*others, exposure.step.frame), ORDERS != 1

    def link(other: int, of_terms: float = 1.0, of_errors: float = 1.0) -> Link | None:
        terms, errors = fit.terms_of([other, frames[-1]]), fit.term_errors([other, frames[-1]])
        terms[:, lens], errors[:, lens] = of_terms * terms[:, lens], of_errors * errors[:, lens]
        peak = correlator.peak(exposure.spectrum, others[other].spectrum, terms, errors, pattern)
        return Link(frames, peak, other) if peak else None

    # Near focus only fine detail has contrast. It is then worth hoping that the lens is nearly as expected.
    found = next(filter(None, map(link, frames[-2::-1])), None) or link(frames[-2], of_errors=0.1)
    # The method `shift` also takes pictures that only move, with no sign of a lens.
    plain = link(frames[-2], 0.0, 0.0) if fit.window.model.setup.method == "shift" else None
    if plain and (not found or plain.peak.height > CLEARLY * found.peak.height):
        return replace(plain, tried=Effort(len(RADII), len(RADII), 0, final=True))
    return found


def is_out_of_place(link: Link, fit: Fit) -> bool:
    """Whether the peak is over five sigmas from where the fit expects it."""
    pair = link.matched, link.frames[-1]
    (expected,), (spread,) = (np.diff(each[:, SHIFT], axis=0) for each in (fit.terms_of(pair), fit.term_errors(pair)))
    missed = np.array([link.peak.shift_nm]).view(float) - expected
    return bool(missed @ np.linalg.solve(spread @ spread.T + link.peak.sigma_nm**2 * np.eye(2), missed) > 5**2)
