"""The bounded set of frames whose contrast is fitted, and the way from a rough estimate into a narrow optimum."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from protocols.arrays import Complexes, Pixels, Reals
from tracker.contrast.fit import FINAL_COUNT, SEARCH_COUNT, ContrastFit, ContrastFrame, Imaging, Terms
from tracker.contrast.measurement import ContrastMeasurement
from tracker.contrast.slope import levelled
from tracker.contrast.tiles import HIGHEST, Tiling
from tracker.transfer import PhaseModel

MOST_FRAMES, LEAST_FRAMES = 36, 4
LEAST_SIDE = 96  # pixels
SAFE_RAD = 0.5  # one sigma of a phase: beyond it, Newton's method may make for the wrong optimum
FIRST_REACH = 0.3  # cycles per pixel, at most: a tracked shift may be half a pixel off
LEAST_REACH = 0.05
LEAST_WIDENING, MOST_WIDENING = 1.3, 1.62  # from one pass to the next
LEVEL = 0.04  # a specimen whose slope is further than this from the one allowed for is levelled anew
RELEARN_EVERY = 1.7  # the envelope is learned again when the frames, the tilts or the rings have grown by this factor


@dataclass(frozen=True)
class FrameOptics:
    """What the caller believes of some frames, by the declared pixel size."""

    aberrations: Reals  # effective, a row for each frame, in nm
    tilts: Complexes  # rad
    covariance: Reals  # (frames, 3, frames, 3): of their defocus and astigmatism

    @property
    def defocus_sigma_nm(self) -> float:
        """Of the worst frame, astigmatism included."""
        return float(np.abs(np.einsum("kiki->k", self.covariance)).max() ** 0.5)

    @property
    def difference_sigmas_nm(self) -> Reals:
        """Likewise of each frame, against the mean of the frames."""
        traces = np.einsum("kili->kl", self.covariance)
        sigmas: Reals = np.abs(traces.diagonal() - 2 * traces.mean(axis=0) + traces.mean()) ** 0.5
        return sigmas


# Takes the frames' indices and a measurement, which replaces the previous one. Without one, nothing changes.
Estimator = Callable[[Sequence[int], ContrastMeasurement | None], FrameOptics]


class ContrastWindow:
    def __init__(self, model: PhaseModel) -> None:
        self._model = model
        self._terms: Terms | None = None
        self._shape: tuple[int, ...] = ()
        self._images: dict[int, tuple[Hashable, Reals]] = {}
        self._levelled: dict[int, Reals] = {}
        self._learned_at = (0, 0.0, 0.0)
        self.imaging = Imaging()

    @property
    def largest_angle(self) -> float:
        """Of the scattering that is fitted, in rad."""
        return self._terms.edge if self._terms else 0.0

    def add(self, index: int, pixels: Pixels, setting: Hashable) -> None:
        """When the window is full, the oldest frame of the commonest `setting` goes, so that a focus step stays in."""
        if min(pixels.shape) < LEAST_SIDE:
            return
        if self._terms is None or pixels.shape != self._shape:
            tiling = Tiling(pixels.shape, self._model.pixel_size_nm)
            self._terms, self._shape = (
                Terms(tiling, self._model.order, self._model.wavelength_nm),
                pixels.shape,
            )
            self._images.clear()
        self._images[index] = setting, self._terms.tiling.reduced(pixels)
        if len(self._images) > MOST_FRAMES:
            settings = [each for each, _ in self._images.values()]
            commonest = max(settings, key=settings.count)
            del self._images[next(index for index, (each, _) in self._images.items() if each == commonest)]

    def leave_out(self, index: int) -> None:
        self._images.pop(index, None)

    def forget(self, before: int) -> None:
        self._images = {index: each for index, each in self._images.items() if index >= before}

    def fit(self, shifts: Mapping[int, complex], estimate: Estimator) -> ContrastMeasurement | None:
        """Of the frames that have a shift, in pixels. None if there are too few, or too little is known to begin."""
        exposures = [ContrastFrame(k, image, shifts[k]) for k, (_, image) in self._images.items() if k in shifts]
        if len(exposures) < LEAST_FRAMES or self._terms is None:
            return None
        terms = self._terms
        optics = estimate(indices := [each.index for each in exposures], None)
        # A frame of which far less is known than of the others waits until its shift has said more.
        sigmas = optics.difference_sigmas_nm
        known = [terms.reach(each, SAFE_RAD) >= LEAST_REACH or each < 3 * np.median(sigmas) for each in sigmas]
        if not all(known) and sum(known) >= LEAST_FRAMES:
            exposures = list(compress(exposures, known))
            optics = estimate(indices := [each.index for each in exposures], None)
        fit, optics = self._search(terms, exposures, optics, estimate)
        if abs(fit.imaging.slope - self.imaging.levelled) > LEVEL:
            self.imaging, self._levelled = replace(fit.imaging, levelled=fit.imaging.slope), {}
            fit, optics = self._search(terms, exposures, optics, estimate)
        grown = (
            indices[-1] + 1,
            float(np.abs(optics.tilts).max()),
            min(HIGHEST, terms.reach(optics.defocus_sigma_nm, SAFE_RAD)),
        )
        if learn := any(now >= RELEARN_EVERY * then for now, then in zip(grown, self._learned_at, strict=True)):
            self._learned_at = grown
        measurement = fit.finish(optics.aberrations, HIGHEST, learn=learn)
        self.imaging = fit.imaging
        return measurement

    def _search(
        self, terms: Terms, exposures: Sequence[ContrastFrame], optics: FrameOptics, estimate: Estimator
    ) -> tuple[ContrastFit, FrameOptics]:
        """Passes over ever higher frequencies, each about the estimate that the last one gave."""
        indices, reach = [each.index for each in exposures], 0.0
        if slope := self.imaging.levelled:
            self._levelled = {
                each.index: self._levelled[each.index]
                if each.index in self._levelled
                else levelled(each.image, slope, tilt)
                for each, tilt in zip(exposures, optics.tilts, strict=True)
            }
            exposures = [replace(each, image=self._levelled[each.index]) for each in exposures]
        fit = ContrastFit(terms, exposures, optics.tilts, optics.aberrations, self.imaging)
        while reach < HIGHEST:
            safe = terms.reach(optics.difference_sigmas_nm.max(), SAFE_RAD)
            least, most = (LEAST_WIDENING * reach, MOST_WIDENING * reach) if reach else (LEAST_REACH, FIRST_REACH)
            reach = min(HIGHEST, most, max(least, safe))
            # Newton's last step has to be short. What is left of a long one would pass for disagreement between bands.
            count = SEARCH_COUNT if reach < HIGHEST else FINAL_COUNT // 3
            # Thon rings have many optima, so they count only as far out as the defocus is known.
            optics = estimate(
                indices, fit.search(optics.aberrations, reach, terms.reach(optics.defocus_sigma_nm, SAFE_RAD), count)
            )
        return fit, optics
