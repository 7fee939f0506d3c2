"""The frames of one area: each is found, compared with a few earlier ones, and fitted with them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf

import numpy as np

from agent.estimation.changes import SIZES, Change, Kind
from agent.estimation.dynamics import TRIM, ColumnModel
from agent.estimation.links import SAFE_RAD, Link, needed_count, search_count
from agent.estimation.matching import CLEARLY, Exposure, View, is_out_of_place, matched, references
from agent.estimation.smoother import Fit
from agent.estimation.specimen import nm_per_rad, specimen_errors
from agent.estimation.window import Factor, Prior, Window
from protocols import Knob
from protocols.arrays import Reals
from tracker.contrast.comparison import Comparison, Effort, Frames, compare, with_aperture
from tracker.contrast.correlation import Correlator
from tracker.contrast.imaging import Imaging
from tracker.contrast.phase import ASTIGMATISM, DEFOCUS, NYQUIST, ORDERS
from tracker.contrast.thon import find_rings
from tracker.contrast.tiles import RADII, Tiling

WINDOW, KEPT = 16, 10  # frames: when the smoother has the one number, it keeps the other
IN_MEMORY = 6  # the latest frames, whose spectra are kept
MOST_PASSES = 8


@dataclass(frozen=True, eq=False)
class Area:
    """It never changes, so trying a frame on it costs nothing but time."""

    correlator: Correlator
    tiling: Tiling
    fit: Fit
    imaging: Imaging
    views: Mapping[int, View] = field(default_factory=dict)
    links: Mapping[int, Link] = field(default_factory=dict)
    rings: Mapping[int, Factor] = field(default_factory=dict)  # what a search of each frame's Thon rings gave
    pattern: float = inf  # the camera's, as far as the frames have shown it

    @staticmethod
    def opened(
        tools: tuple[Correlator, Tiling], model: ColumnModel, prior: Prior, imaging: Imaging, first: Exposure
    ) -> Area:
        fit = Fit(Window(model, prior, first.step.optics, (first.step,)), prior.mean[None])
        return Area(*tools, fit, imaging, {first.step.frame: View.of(first, tools[1], 0j)})

    @property
    def latest(self) -> Comparison | None:
        return next((each.comparison for each in reversed(list(self.links.values())) if each.comparison), None)

    @property
    def nm_per_rad(self) -> Reals:
        return nm_per_rad(self.tiling.sampling, float(np.median([each.radius for each in self._whole] or [NYQUIST])))

    @property
    def visibility(self) -> float:
        """Of the Thon rings, from 0 to 1."""
        return float(np.mean([each.visibility for each in self._whole] or [0.0]))

    @property
    def _whole(self) -> list[Comparison]:
        """The first bands alone would make the errors of the terms so large that they swamp all the higher ones."""
        return [each.comparison for each in self.links.values() if each.comparison and each.tried.bands == len(RADII)]

    def added(self, exposure: Exposure) -> Area | None:
        """With this frame, or None if it does not show the area."""
        area, step = self._shortened() if len(self.fit.window.steps) >= WINDOW else self, exposure.step
        fit, last = area.fit.extended(step), area.fit.window.steps[-1]
        found = area._captured(fit, exposure)
        rivals, enough = [], float(np.median([each.gains.sum() for each in area._whole[-3:]] or [0.0])) / 2
        # A frame that is predicted far less well than the last ones may have other aberrations than were thought.
        if found is None or found._gain(step.frame) < enough:
            moved = {knob: 2 * abs(step.optics[knob] - last.optics[knob]) / TRIM[knob] for knob in Knob}
            rivals.append((*fit.changes, Change(Kind.HEIGHT, step.frame, max(SIZES[3], moved.pop(Knob.DEFOCUS)))))
            rivals.append((*fit.changes, Change(Kind.DISTURBANCE, step.frame, max(SIZES[3], *moved.values()))))
        # Only this frame can show whether a change at the last one has lasted.
        if new := [each for each in fit.changes if each.kind is Kind.DISTURBANCE and each.frame == last.frame]:
            rivals.append(tuple(replace(each, kind=Kind.UNSETTLED) if each in new else each for each in fit.changes))
        # What is carried may no longer hold. The first shift alone cannot tell that from a jump of the stage.
        if found and found.fit.changes and not area.links:
            rivals.append((Change(Kind.HEIGHT, last.frame, SIZES[-1]),))
        # Two readings that both miss differ by chance. The right one may still fall short, as the frames now differ.
        for changes in rivals:
            other = area._captured(replace(fit, changes=changes), exposure)
            if other and (not found or other._gain(step.frame) > max(enough / 2, CLEARLY * found._gain(step.frame))):
                found = other
        return replace(found, fit=found.fit.with_changes()) if found else None

    def _captured(self, fit: Fit, exposure: Exposure) -> Area | None:
        if not (linked := self._linked(fit, exposure)):
            return None
        area, pair = linked._with_rings(), linked.links[exposure.step.frame].frames[-2:]
        moved = (area.fit.terms_of(pair) - fit.terms_of(pair)) * (ORDERS == 2)
        if self.tiling.sampling.phase_errors(moved[..., None], RADII[-3:-2])[0][0] > SAFE_RAD:
            ringed = replace(self, rings=area.rings)._refitted(fit)  # the peak was found through another lens
            area = ringed._linked(ringed.fit, exposure) or area
        return area._refined()

    def _linked(self, fit: Fit, exposure: Exposure) -> Area | None:
        frame, field_nm = exposure.step.frame, np.array(self.tiling.shape[::-1]) * self.tiling.sampling.pixel_nm
        others = {each: self.views[each] for each in references(exposure.step, self.views, fit, field_nm)}
        if not (link := matched(exposure, others, fit, self.correlator, self.pattern)):
            return None
        if is_out_of_place(link, fit):  # so that it bends no aberration until its cause is found
            fit = replace(fit, changes=(*fit.changes, Change(Kind.STAGE_JUMP, frame, SIZES[-1])))
        views = {each: self.views[each] for each in sorted({*list(self.views)[1 - IN_MEMORY :], *others})}
        views[frame] = View.of(exposure, self.tiling, others[link.matched].shift_nm + link.peak.shift_nm)
        return replace(self, views=views, links={**self.links, frame: link}, pattern=link.peak.pattern)._refitted(fit)

    def _with_rings(self) -> Area:
        """With what the Thon rings say, if the estimate is too wide to find them by Newton's method."""
        area, even = self, slice(DEFOCUS, ASTIGMATISM.stop)
        for frame in (each for each in reversed(self.links[max(self.links)].frames) if each not in self.rings):
            for _ in range(2):  # the second search is finer
                errors, (terms,) = area.fit.term_errors([frame]), area.fit.terms_of([frame])
                if self.tiling.sampling.phase_errors(errors, RADII[-3:-2])[1][0] < SAFE_RAD / 2:
                    break
                covariance = errors[0, even] @ errors[0, even].T
                found = [
                    replace(area, rings={**area.rings, frame: Factor((frame,), each, by_contrast=True)})
                    for each in find_rings(self.tiling, self.views[frame].tiles, terms, covariance)
                ]
                if not (chosen := _clearly_best([each._refitted(area.fit) for each in found], Area._match)):
                    break
                area = chosen
        return area

    def _match(self) -> float:
        """How well the newest frame's coarse detail is predicted. Underfocus and overfocus give opposite contrast."""
        effort = Effort(len(RADII) // 2, len(RADII) // 2, search_count(None))
        return self._frames(self.links[max(self.links)]).gain(self.imaging, effort) / effort.count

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
                if effort.ring_bands >= len(RADII) - 1:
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
            (effort, safe), tried = link.reach(frames, self.imaging.slope_sigma), link.tried
            if safe and not tried.bands and latest and effort.ring_bands >= latest.effort.ring_bands:
                return replace(effort, count=needed_count(latest, model), final=True)  # there is nothing to search
            if effort.bands > tried.bands or effort.ring_bands > tried.ring_bands:
                return replace(effort, count=search_count(latest))
            if link.comparison and len(self.links) == 1:
                return None  # the third frame usually brings the rings
        return link.repeated(frames, model)

    def _refitted(self, fit: Fit) -> Area:
        """With this area's factors, from where `fit` ends."""
        window = fit.window
        factors = [each for link in self.links.values() for each in link.factors(window.steps[0].frame)]
        factors += self.rings.values()
        specimen = specimen_errors(fit, self.tiling.sampling, self.nm_per_rad, self.imaging.depth_nm2, self.visibility)
        return replace(self, fit=fit.next(factors=factors, specimen=specimen))

    def _shortened(self) -> Area:
        fit = self.fit.from_place(len(self.fit.window.steps) - KEPT)
        first = fit.window.steps[0].frame
        links = {frame: each for frame, each in self.links.items() if frame > first}
        views = {frame: each for frame, each in self.views.items() if frame >= first}
        rings = {frame: each for frame, each in self.rings.items() if frame > first}
        area = replace(self, links=links, views=views, rings=rings)._refitted(fit)
        return replace(area, fit=replace(area.fit, about=fit.about, levels=fit.levels))

    def _frames(self, link: Link) -> Frames:
        optics, tiles = (
            [self.views[each].step.optics for each in link.frames],
            [self.views[each].tiles for each in link.frames],
        )
        tilts = np.array([each.probe_tilt + each.beam_tilt - optics[-1].beam_tilt for each in optics], complex)
        drifts_nm = np.array([complex(*self.fit.trajectory[self.fit.window.place[each], :2]) for each in link.frames])
        terms, errors = self.fit.terms_of(link.frames), self.fit.term_errors(link.frames)
        return Frames(self.tiling, tiles, terms, errors, tilts, drifts_nm, optics[-1].beam_tilt)

    def _gain(self, frame: int) -> float:
        found = self.links[frame].comparison
        return float(found.gains.sum()) if found else 0.0


def _clearly_best(areas: Sequence[Area], gain: Callable[[Area], float]) -> Area | None:
    if len(areas) < 2:
        return areas[0] if areas else None
    (second, _), (first, at) = sorted((gain(each), k) for k, each in enumerate(areas))[-2:]
    return areas[at] if first > CLEARLY * max(second, 0.05) else None
