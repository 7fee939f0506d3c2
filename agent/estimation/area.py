"""The frames of one area: each is found, compared with a few earlier ones, and fitted with them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import inf

import numpy as np

from agent.estimation.changes import SIZES, Change, Kind
from agent.estimation.dynamics import TRIM, ColumnModel
from agent.estimation.links import SAFE_RAD, Link, needed_count, search_count
from agent.estimation.smoother import Fit
from agent.estimation.specimen import nm_per_rad, specimen_errors
from agent.estimation.window import Factor, Prior, Step, Window
from protocols import Knob
from protocols.arrays import Reals
from tracker.contrast.comparison import Comparison, Effort, Frames, compare, with_aperture
from tracker.contrast.correlation import Correlator, Spectrum
from tracker.contrast.imaging import Imaging
from tracker.contrast.phase import ASTIGMATISM, DEFOCUS, NYQUIST, ORDERS, SHIFT
from tracker.contrast.thon import find_rings
from tracker.contrast.tiles import RADII, Tiles, Tiling

WINDOW, KEPT = 16, 10  # frames: when the smoother has the one number, it keeps the other
IN_MEMORY = 6  # the latest frames, whose spectra are kept
MOST_PASSES = 8


@dataclass(frozen=True, eq=False)
class Exposure:
    """A frame that is yet to be placed."""

    step: Step
    contrast: Reals
    spectrum: Spectrum
    level: float


@dataclass(frozen=True, eq=False)
class View:
    """A frame of the area, as later ones are compared with it."""

    step: Step
    spectrum: Spectrum
    level: float
    tiles: Tiles
    shift_nm: complex  # from the area's first frame


@dataclass(frozen=True, eq=False)
class Area:
    """It never changes, so trying a frame on it costs nothing but time."""

    correlator: Correlator
    tiling: Tiling
    fit: Fit
    imaging: Imaging
    views: Mapping[int, View] = field(default_factory=dict)
    links: Mapping[int, Link] = field(default_factory=dict)
    pattern: float = inf  # the camera's, as far as the frames have shown it

    @staticmethod
    def opened(
        tools: tuple[Correlator, Tiling], model: ColumnModel, prior: Prior, imaging: Imaging, first: Exposure
    ) -> Area:
        fit = Fit(Window(model, prior, first.step.optics, (first.step,)), prior.mean[None])
        area = Area(*tools, fit, imaging)
        return replace(area, views={first.step.frame: area._view(first, 0j)})

    @property
    def latest(self) -> Comparison | None:
        return next((each.comparison for each in reversed(list(self.links.values())) if each.comparison), None)

    @property
    def nm_per_rad(self) -> Reals:
        # The first bands alone would put it so low that the errors of the terms would swamp all the higher ones.
        whole = (each.comparison for each in self.links.values() if each.tried.bands == len(RADII))
        radii = [each.radius for each in whole if each] or [NYQUIST]
        return nm_per_rad(self.tiling.sampling, float(np.median(radii)))

    def added(self, exposure: Exposure) -> Area | None:
        """With this frame, or None if it does not show the area."""
        area, step = self._shortened() if len(self.fit.window.steps) >= WINDOW else self, exposure.step
        fit, last = area.fit.extended(step), area.fit.window.steps[-1]
        found = area._captured(fit, exposure)
        rivals = []
        # A frame that is predicted far less well than the last one may have other aberrations than were thought.
        if found is None or (area.latest and found._gain(step.frame) < area.latest.gains.sum() / 2):
            moved = max(abs(step.optics[knob] - last.optics[knob]) / TRIM[knob] for knob in Knob)
            rivals.append((*fit.changes, Change(Kind.DISTURBANCE, step.frame, max(SIZES[3], 2 * moved))))
        # Only this frame can show whether a change at the last one has lasted.
        if new := [each for each in fit.changes if each.kind is Kind.DISTURBANCE and each.frame == last.frame]:
            rivals.append(tuple(replace(each, kind=Kind.UNSETTLED) if each in new else each for each in fit.changes))
        # What is carried may no longer hold. The first shift alone cannot tell that from a jump of the stage.
        if found and found.fit.changes and not area.links:
            rivals.append((Change(Kind.HEIGHT, last.frame, SIZES[-1]),))
        for changes in rivals:
            other = area._captured(replace(fit, changes=changes), exposure)
            if other and (found is None or other._gain(step.frame) > 1.2 * max(0.0, found._gain(step.frame))):
                found = other
        return replace(found, fit=found.fit.with_changes()) if found else None

    def _captured(self, fit: Fit, exposure: Exposure) -> Area | None:
        frame, others = exposure.step.frame, self._references(exposure.step, fit)
        # Near focus only fine detail has contrast. It is then worth hoping that the lens is nearly as expected.
        for other, doubt in (*((each, 1.0) for each in reversed(others)), (others[-1], 0.1)):
            terms, errors = fit.terms_of([other, frame]), fit.term_errors([other, frame])
            errors[:, ORDERS > 1] *= doubt
            if peak := self.correlator.peak(exposure.spectrum, self.views[other].spectrum, terms, errors, self.pattern):
                break
        else:
            return None
        missed, spread = (
            np.array([peak.shift_nm]).view(float) - (terms[1] - terms[0])[SHIFT],
            (errors[1] - errors[0])[SHIFT],
        )
        if missed @ np.linalg.solve(spread @ spread.T + peak.sigma_nm**2 * np.eye(2), missed) > 25:
            # So that it bends no aberration until its cause is found.
            fit = replace(fit, changes=(*fit.changes, Change(Kind.STAGE_JUMP, frame, SIZES[-1])))
        views = {each: self.views[each] for each in sorted({*list(self.views)[1 - IN_MEMORY :], *others})}
        views[frame] = self._view(exposure, self.views[other].shift_nm + peak.shift_nm)
        links = {**self.links, frame: Link((*others, frame), peak, other)}
        return replace(self, views=views, links=links, pattern=peak.pattern)._refitted(fit)._with_rings()._refined()

    def _view(self, exposure: Exposure, shift_nm: complex) -> View:
        tiles = self.tiling.cut(exposure.contrast, shift_nm / self.tiling.sampling.pixel_nm)
        return View(exposure.step, exposure.spectrum, exposure.level, tiles, shift_nm)

    def _references(self, step: Step, fit: Fit) -> tuple[int, ...]:
        """The latest frame, and the one with the nearest tilt: a thick specimen looks most alike there."""
        spoiled = {each.frame for each in fit.changes if each.kind is Kind.UNSETTLED}
        usable = [each.step for each in self.views.values() if not each.step.trial and each.step.frame not in spoiled]
        *earlier, latest = usable or [each.step for each in self.views.values()]
        nearest = sorted(earlier, key=lambda each: abs(each.optics.probe_tilt - step.optics.probe_tilt))[:1]
        return tuple(each.frame for each in (*nearest, latest))

    def _with_rings(self) -> Area:
        """With what the Thon rings say, if the estimate is too wide to find them by Newton's method."""
        fit, newest, even = self.fit, self.links[max(self.links)], slice(DEFOCUS, ASTIGMATISM.stop)
        # An older frame may be far enough from focus to have rings, where the newest is not.
        for frame in newest.rings.frames if newest.rings else reversed(newest.frames):
            errors, (terms,) = fit.term_errors([frame]), fit.terms_of([frame])
            if self.tiling.sampling.phase_errors(errors, RADII[-3:-2])[1][0] < SAFE_RAD / 2:
                break
            if found := find_rings(self.tiling, self.views[frame].tiles, terms, errors[0, even] @ errors[0, even].T):
                link = replace(newest, rings=Factor((frame,), found, by_contrast=True))
                area = replace(self, links={**self.links, newest.frames[-1]: link})._refitted(fit)
                return area if newest.rings else area._with_rings()  # once more, and so more finely
        return self

    def _refined(self) -> Area:
        """Passes over ever higher frequencies, each about the estimate that the last one gave."""
        area = self
        for _ in range(MOST_PASSES):
            recent = (each for each in area.links.values() if set(each.frames) <= area.views.keys())
            if not (efforts := {link: effort for link in recent if (effort := area._effort(link))}):
                break
            links, imaging = dict(area.links), area.imaging
            for link, effort in ({k: each for k, each in efforts.items() if not each.final} or efforts).items():
                frames = area._frames(link)
                if link.tried.ring_bands < len(RADII) - 1 <= effort.ring_bands and area._tilts_further():
                    imaging = with_aperture(frames, imaging, replace(effort, count=search_count(area.latest)))
                found = compare(frames, imaging, replace(self.imaging, aperture=imaging.aperture), effort)
                links[link.frames[-1]] = replace(link, comparison=found, tried=effort)
                imaging = found.imaging if found else imaging
            area = replace(area, links=links, imaging=imaging)._refitted(area.fit)
        return area

    def _effort(self, link: Link) -> Effort | None:
        """What the estimate now allows of a comparison. None if the one that there is will do."""
        frames, model, latest = self._frames(link), self.fit.window.model, self.latest
        if link.tried.ring_bands < len(RADII):
            bands, ring_bands, safe = link.reach(frames, self.fit.term_errors(link.frames), self.imaging.slope_sigma)
            if safe and not link.tried.bands and latest and ring_bands >= latest.effort.ring_bands:
                return Effort(bands, ring_bands, needed_count(latest, model), final=True)  # there is nothing to search
            if bands > link.tried.bands or ring_bands > link.tried.ring_bands:
                return Effort(bands, ring_bands, search_count(latest))
        # The first pair is compared again with the third frame, which usually brings the rings.
        return None if link.comparison and len(self.links) == 1 else link.repeated(frames, model)

    def _refitted(self, fit: Fit) -> Area:
        """With this area's factors, from where `fit` ends."""
        window = fit.window
        factors = [each for link in self.links.values() for each in link.factors(window.steps[0].frame)]
        specimen = specimen_errors(fit, self.tiling.sampling, self.nm_per_rad, self.imaging.depth_nm2)
        return replace(self, fit=fit.next(factors=factors, specimen=specimen))

    def _shortened(self) -> Area:
        fit = self.fit.from_place(len(self.fit.window.steps) - KEPT)
        first = fit.window.steps[0].frame
        links = {frame: each for frame, each in self.links.items() if frame > first}
        views = {frame: each for frame, each in self.views.items() if frame >= first}
        area = replace(self, links=links, views=views)._refitted(fit)
        return replace(area, fit=replace(area.fit, about=fit.about, levels=fit.levels))

    def _frames(self, link: Link) -> Frames:
        optics, tiles = (
            [self.views[each].step.optics for each in link.frames],
            [self.views[each].tiles for each in link.frames],
        )
        tilts = np.array([each.probe_tilt + each.beam_tilt - optics[-1].beam_tilt for each in optics], complex)
        return Frames(self.tiling, tiles, self.fit.terms_of(link.frames), tilts)

    def _tilts_further(self) -> bool:
        """Whether the newest frame, or the one before it, has the largest tilt so far."""
        sizes = [abs(each.optics.probe_tilt) for each in self.fit.window.steps]
        return max(sizes[-2:]) > 1.02 * max(sizes[:-2], default=0.0)

    def _gain(self, frame: int) -> float:
        found = self.links[frame].comparison
        return float(found.gains.sum()) if found else 0.0
