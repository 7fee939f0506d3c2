"""A frame's tie to a few earlier ones, and how much of their spectra the estimate allows and the tolerances need."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from agent.estimation.dynamics import ColumnModel
from agent.estimation.window import Factor
from protocols.aberrations import USABLE_CS_NM
from tracker.contrast.comparison import Comparison, Effort, Equations, Frames
from tracker.contrast.correlation import Peak
from tracker.contrast.phase import COMA, DEFOCUS, SHIFT, TERMS
from tracker.contrast.tiles import MOST_IN_BAND, RADII

SAFE_RAD = 0.6  # one sigma of a phase: beyond it, Newton's method may make for the wrong optimum
MOVED_RAD = 0.15  # a comparison is made again when the estimate has moved a phase this far from it
SEARCH_COUNT = 600  # coefficients in each band, for a pass that only moves the estimate
USUAL_TILT = 0.01  # rad


@dataclass(frozen=True, eq=False)
class Link:
    """It rests on a correlation peak at first, and then on a comparison."""

    frames: tuple[int, ...]  # itself last
    peak: Peak
    matched: int  # the frame that the peak is with
    comparison: Comparison | None = None
    tried: Effort = field(default_factory=lambda: Effort(0, 0, 0, signed=False))

    @property
    def shift_sigma_nm(self) -> float:
        """A comparison's is the smaller, unless it had to allow for Thon rings that it could not follow."""
        rows = self.comparison.shifts.rows[:, -1, SHIFT] if self.comparison else np.zeros((0, 2))
        return min(self.peak.sigma_nm, float(np.linalg.eigvalsh(rows.T @ rows)[0].clip(1e-30)) ** -0.5)

    def factors(self, first: int) -> list[Factor]:
        """For a window that begins at the frame `first`."""
        found = self.comparison
        compared = [Factor(self.frames, found.contrast, by_contrast=True)] if found else []
        if found and self.shift_sigma_nm < self.peak.sigma_nm:
            groups = [[Factor(self.frames, found.shifts), *compared]]
        else:
            rows, shift = np.stack([-np.eye(2, TERMS), np.eye(2, TERMS)], axis=1), np.array([self.peak.shift_nm])
            equations = Equations(rows / self.peak.sigma_nm, shift.view(float) / self.peak.sigma_nm)
            groups = [[Factor((self.matched, self.frames[-1]), equations)], compared]
        groups = [each for each in groups if any(len(factor.equations.values) for factor in each)]
        kept = (each if each[0].frames[0] >= first else [Factor.from_frame(each, first)] for each in groups)
        return [factor for each in kept for factor in each]

    def reach(self, frames: Frames, slope_sigma: float) -> tuple[Effort, bool]:
        """What the estimate allows of a search, and whether all bands are safe."""
        sampling, tried = frames.tiling.sampling, self.tried
        height_nm, sloped = slope_sigma * max(frames.tiling.shape) * sampling.pixel_nm / 4, np.zeros_like(frames.terms)
        sloped[:, SHIFT], sloped[:, DEFOCUS] = height_nm * frames.tilts[:, None].view(float), height_nm
        # Newton's step is itself off by a share of its length.
        stepped = 0.3 * (frames.terms - (self.comparison.at if self.comparison else frames.terms))
        between, rings = sampling.phase_errors(np.dstack([frames.errors, stepped, sloped]), RADII)
        # A band whose phases are wrong shows nothing in common, so the next ones are tried even if they are not safe.
        bands = min(len(RADII), max(tried.bands + 3, int(np.count_nonzero(between < SAFE_RAD))))
        differ, off_focus = frames.signed
        may_ring = off_focus or bool(rings[len(RADII) // 2] < MOVED_RAD)
        ring_bands = min(bands, max(tried.ring_bands, int(np.count_nonzero(rings < SAFE_RAD / 1.5)) * may_ring))
        return Effort(bands, ring_bands, 0, signed=tried.signed or differ), bool(between[-1] < SAFE_RAD)

    def repeated(self, frames: Frames, model: ColumnModel) -> Effort | None:
        """For a last pass over the bands so far. None if there has been one, and the estimate is still near it."""
        if not (known := self.comparison):
            return None if self.tried.final else replace(self.tried, count=MOST_IN_BAND // 4, final=True)
        between, rings = frames.tiling.sampling.phase_errors(
            (frames.terms - known.at)[..., None], np.array([known.radius])
        )
        if self.tried.final and max(between[0], rings[0] * bool(known.visibility)) < MOVED_RAD:
            return None
        # Until the rings count, more coefficients than a search takes add nothing.
        count = needed_count(known, model) if self.tried.ring_bands > len(RADII) // 2 else search_count(known)
        return replace(self.tried, count=count, final=True)


def search_count(latest: Comparison | None) -> int:
    """Enough coefficients for a faint specimen to show in most bands."""
    gain = max(1e-9, float(np.median(latest.gains))) if latest else 1.0
    return int(np.clip(SEARCH_COUNT * 0.1 / gain, SEARCH_COUNT, MOST_IN_BAND // 8))


def needed_count(known: Comparison, model: ColumnModel) -> int:
    """As many coefficients as leave one frame's noise a small share of the tolerances."""
    tolerance, target_nm = model.config.tolerance, abs(model.config.target.defocus_nm)
    # A coma shows as a defocus of about itself times the tilt.
    aims = {DEFOCUS: min(tolerance.defocus_nm, tolerance.astigmatism_nm, tolerance.coma_nm * USUAL_TILT) / 10}
    # The pixel's scale, which the defocus needs, shows in the coma of 3·Cs·tilt.
    if (cs_nm := abs(model.setup.cs_nm or 0.0)) > USABLE_CS_NM and target_nm and not model.setup.carried:
        aims[COMA] = 3 * cs_nm * USUAL_TILT * tolerance.defocus_nm / target_nm / 10
    least = min(float(np.square(known.contrast.rows[:, -1, term]).sum()) * aim**2 for term, aim in aims.items())
    return int(np.clip(known.effort.count / (least + 1e-30), 2 * SEARCH_COUNT, MOST_IN_BAND))
