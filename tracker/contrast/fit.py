"""One fit of a window's contrast: passes over ever higher frequencies, each about the caller's latest aberrations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import pi

import numpy as np

from protocols.aberrations import basis, components, slots
from protocols.arrays import Complexes, Indices, Reals
from tracker.contrast.envelope import Envelope
from tracker.contrast.likelihood import FrameCoefficients, Powers, SpecimenPosterior, Sums
from tracker.contrast.measurement import (
    ABERRATIONS,
    CONSTANT,
    MEASURED,
    SHIFT,
    TERMS,
    ContrastMeasurement,
    NormalEquations,
)
from tracker.contrast.slope import false_coma_nm, levelled_aberrations, slope_from
from tracker.contrast.spectrum import RingSpectrum
from tracker.contrast.tiles import HIGHEST, Tiling

# Frequencies of each tile: for a pass that only moves the estimate, for the last pass, and for the information.
SEARCH_COUNT, FINAL_COUNT, INFORMATION_COUNT = 1200, 16_000, 192
# Coarser contrast helps to find the optimum, and is then left out: it comes from thickness and diffraction.
COARSEST_NM = 3.0
BANDS = 8  # of equal information
BLOCK = 1000  # frequencies at a time stay in the processor's cache
AMPLITUDE_CONTRAST, AMPLITUDE_CONTRAST_SIGMA = 0.1, 0.3  # rad
STRONGEST = 0.5  # rad: a larger angle is a phase plate's, and says nothing of the specimen
PHASE_PLATES = (0.0, pi / 4, pi / 2, 3 * pi / 4)
PHASE_PLATE_EVIDENCE = 25.0  # in log-likelihood
UNMATCHED = 0.4  # of the median frame's agreement with what the other frames predict


@dataclass(frozen=True)
class Imaging:
    """What the frames have shown of the imaging, other than the aberrations. One fit starts from the last one's."""

    envelope: Envelope = Envelope()  # noqa: RUF009 (frozen)
    phase_plate: float = 0.0  # rad, roughly
    amplitude_contrast: float = AMPLITUDE_CONTRAST  # rad, beyond that
    slope: complex = 0j  # defocus per length along x and y
    levelled: complex = 0j  # the slope whose stretch has been taken out of the images


@dataclass(frozen=True)
class ContrastFrame:
    index: int
    image: Reals  # as `Tiling.reduced` gives it
    shift: complex  # in pixels of the camera, as tracked


class Terms:
    """The terms of the phase at a tiling's frequencies, in units that are 1 rad or so at the highest one."""

    def __init__(self, tiling: Tiling, order: int, wavelength_nm: float) -> None:
        self.tiling, self.order, self.wavelength_nm, self.slots = tiling, order, wavelength_nm, slots(order)
        self.angle: Complexes = tiling.frequency * wavelength_nm / tiling.pixel_size_nm
        self.edge = HIGHEST * wavelength_nm / tiling.pixel_size_nm
        orders = np.array([part.order for part in components(order)])
        self.rad_per_nm: Reals = 2 * pi / wavelength_nm * self.edge**orders
        shapes = basis(order, tiling.frequency / HIGHEST)
        self.shapes: Reals = np.insert(shapes, CONSTANT, 1.0, axis=0).astype(np.float32)
        self.even = np.insert(orders % 2 == 0, CONSTANT, True)

    def reach(self, defocus_sigma_nm: float, phase_rad: float) -> float:
        """The frequency, in cycles per binned pixel, at which this error of defocus is this phase."""
        at_edge = defocus_sigma_nm * self.rad_per_nm[ABERRATIONS.start] / 2
        return float(HIGHEST * np.sqrt(phase_rad / max(at_edge, 1e-12)))


class ContrastFit:
    """Aberrations are the frames' effective ones, a row each, in nm by the declared pixel size. So are the tilts."""

    def __init__(
        self, terms: Terms, exposures: Sequence[ContrastFrame], tilts: Complexes, aberrations: Reals, imaging: Imaging
    ) -> None:
        self._terms, self._tilts, self._aberrations, self.imaging = terms, tilts, aberrations, imaging
        self._tiling = tiling = terms.tiling
        self._indices = np.array([each.index for each in exposures])
        shifts = np.array([each.shift for each in exposures]) / tiling.binning
        shifts -= complex(np.median(shifts.real), np.median(shifts.imag))
        shifts -= (shifts * imaging.levelled.conjugate()).real * tilts
        self._spectra, self._cover, centres = tiling.spectra(
            [each.image for each in exposures], np.round(shifts).tolist()
        )
        self._weights: Reals = np.ones(len(exposures), np.float32)
        self._centres_nm = centres * tiling.pixel_size_nm
        self._fields_apart_nm = float(np.std(shifts)) * tiling.pixel_size_nm
        # A tile that lies higher moves further with the tilt.
        unlevelled = (self._centres_nm * (imaging.slope - imaging.levelled).conjugate()).real
        left_nm = (shifts - np.round(shifts)) * tiling.pixel_size_nm + unlevelled * tilts
        self._shifts: Reals = np.stack([left_nm.real, left_nm.imag], axis=-1) * terms.rad_per_nm[0]
        self._equations: NormalEquations | None = None
        self._matched = np.ones(len(exposures), bool)
        self._worth: Reals = tiling.radius**2
        self._rings_show = tiling.radius < 0

    def search(self, aberrations: Reals, reach: float, ring_reach: float, count: int) -> ContrastMeasurement:
        """From `count` of the frequencies up to `reach`. Thon rings count up to `ring_reach`."""
        self._follow(aberrations)
        self._rings_show = self._tiling.radius < ring_reach
        chosen = self._choose(reach, count)
        frames = self._frames(chosen)
        spectrum = RingSpectrum(frames.sums, self._tiling.ring[chosen], self._rings_show[chosen])
        measurement = self._measure(chosen, [(slice(None), frames)], spectrum)
        self._weigh_frames(frames, spectrum.specimen)
        self._weigh_frequencies(chosen, spectrum.specimen)
        return measurement

    def finish(self, aberrations: Reals, reach: float, *, learn: bool) -> ContrastMeasurement:
        """From all useful frequencies, without the frames that the others do not predict.

        `learn` first looks for a better envelope and for a phase plate.
        """
        self._follow(aberrations)
        self._weights = self._weights * self._matched
        if learn:
            self._learn(self._choose(reach, SEARCH_COUNT // 2))
        chosen = self._choose(reach, FINAL_COUNT)
        blocks = [
            (at := slice(start, start + BLOCK), self._frames(chosen[at])) for start in range(0, len(chosen), BLOCK)
        ]
        sums = Sums.joined([each.sums for _, each in blocks])
        return self._measure(chosen, blocks, RingSpectrum(sums, self._tiling.ring[chosen], self._rings_show[chosen]))

    def _heights(self) -> Reals:
        heights: Reals = (self._centres_nm * self.imaging.slope.conjugate()).real
        return heights

    def _follow(self, aberrations: Reals) -> None:
        if self._equations:
            step = ((aberrations - self._aberrations) * self._terms.rad_per_nm)[:, ABERRATIONS]
            shifts, (constant,) = self._equations.following(step)
            self._shifts, was = self._shifts + shifts, self.imaging
            shifts_nm = self._shifts @ np.array([1, 1j]) / self._terms.rad_per_nm[0]
            slope = was.levelled + slope_from(shifts_nm, self._centres_nm, self._tilts, self._cover * self._weights)
            self.imaging = replace(was, amplitude_contrast=float(was.amplitude_contrast + constant), slope=slope)
        self._aberrations = aberrations

    def _choose(self, reach: float, count: int) -> Indices:
        """Up to `count` frequencies, drawn the more densely where they are worth more."""
        within = max(int(np.searchsorted(self._tiling.radius, reach)), min(64, len(self._worth)))
        coarsest = min(HIGHEST / 4, self._tiling.pixel_size_nm / COARSEST_NM) * (reach >= HIGHEST)
        first = int(np.searchsorted(self._tiling.radius, coarsest))
        if within - first <= count:
            return np.arange(first, within)
        share = np.sqrt(_density(self._tiling.radius[first:within], self._worth[first:within]))
        for _ in range(4):
            share = np.minimum(1, share * count / share.sum())
        return first + np.flatnonzero(np.diff(np.floor(share.cumsum()), prepend=0))

    def _frames(self, chosen: Indices, imaging: Imaging | None = None) -> FrameCoefficients:
        terms, imaging = self._terms, imaging or self.imaging
        row = self._aberrations
        row = levelled_aberrations(row, terms.order, imaging.levelled, self._tilts) if imaging.levelled else row
        row = np.insert(row * terms.rad_per_nm, CONSTANT, 0.0, axis=1)
        phases = np.repeat(row[None], len(self._shifts), axis=0)
        # Amplitude contrast acts as a little underfocus does.
        phases[..., SHIFT], phases[..., CONSTANT] = self._shifts, -imaging.phase_plate - imaging.amplitude_contrast
        phases[..., ABERRATIONS.start] += self._heights() * terms.rad_per_nm[ABERRATIONS.start]
        shapes = terms.shapes[:, chosen]
        even, odd = (phases[..., kind].astype(np.float32) @ shapes[kind] for kind in (terms.even, ~terms.even))
        parts = (self._aberrations[:, terms.slots[name]] for name in ("c20", "c22", "c31", "c40"))
        lens = np.column_stack([each @ np.array([1, 1j])[: each.shape[1]] for each in parts])
        plus, minus = imaging.envelope.sidebands(terms.angle[chosen], self._tilts, lens, terms.wavelength_nm) / 2
        root = np.sqrt(self._cover * self._weights)[..., None]
        return FrameCoefficients(
            self._spectra.take(chosen, axis=2) * root, even, odd, (plus + minus) * root, (plus - minus) * root
        )

    def _measure(
        self, chosen: Indices, blocks: Sequence[tuple[slice, FrameCoefficients]], spectrum: RingSpectrum
    ) -> ContrastMeasurement:
        terms, specimen, imaging = self._terms, spectrum.specimen, self.imaging
        worth = _worth(self._tiling.radius[chosen], specimen) * spectrum.weights.mean(axis=0)
        band = np.minimum((worth.cumsum() - worth / 2) / worth.sum() * BANDS, BANDS - 1).astype(int)
        gradient, even = np.zeros((len(self._cover), BANDS, len(self._weights), TERMS)), terms.even[:TERMS]
        for at, frames in blocks:
            part = specimen if len(blocks) == 1 else SpecimenPosterior(frames.sums, _part(specimen.powers, at))
            by_even, by_odd = (each * spectrum.weights[:, None, at] for each in frames.gradient(part))
            shapes = terms.shapes[:TERMS, chosen[at]].T
            for each in np.unique(band[at]):
                within = slice(*np.searchsorted(band[at], [each, each + 1]))
                gradient[:, each][..., even] += by_even[..., within] @ shapes[within][:, even]
                gradient[:, each][..., ~even] += by_odd[..., within] @ shapes[within][:, ~even]
        shared = np.zeros((*self._cover.shape, TERMS, 1))
        shared[..., CONSTANT, 0] = -1
        self._equations = NormalEquations(
            gradient / self._tiling.redundancy,
            self._information(chosen, worth, spectrum) / self._tiling.redundancy,
            shared,
            np.array([imaging.amplitude_contrast - AMPLITUDE_CONTRAST]),
            np.array([AMPLITUDE_CONTRAST_SIGMA]),
        )
        shares = np.outer(self._cover @ self._weights, np.bincount(band, worth, BANDS))
        rows, residual, parts = self._equations.whitened(shares / max(shares.sum(), 1e-30))
        rows = rows.reshape(len(rows), len(self._weights), MEASURED) * terms.rad_per_nm[ABERRATIONS]
        used = self._weights > 0
        at_nm, height_nm = self._aberrations[used, ABERRATIONS], abs(imaging.slope) * self._fields_apart_nm
        coma_nm = false_coma_nm(float(at_nm[:, 0].mean()), imaging.slope, imaging.levelled)
        return ContrastMeasurement(
            tuple(self._indices[used].tolist()),
            at_nm,
            rows[:, used],
            residual,
            parts,
            height_nm,
            coma_nm,
            imaging.slope,
            self._strong_sigma_nm(chosen, worth),
        )

    def _strong_sigma_nm(self, chosen: Indices, worth: Reals) -> float:
        """The model is of first order in the specimen's strength, which shows as its angle of amplitude contrast.

        What it leaves out is a phase of about that angle squared, and this passes for defocus.
        """
        angle = (self.imaging.phase_plate + self.imaging.amplitude_contrast + pi / 2) % pi - pi / 2
        square = worth.sum() / (worth / self._tiling.radius[chosen] ** 2).sum() / HIGHEST**2
        rad_per_nm = square * self._terms.rad_per_nm[ABERRATIONS.start] / 2
        return float(angle**2 / rad_per_nm) if abs(angle) < STRONGEST else 0.0

    def _information(self, chosen: Indices, worth: Reals, spectrum: RingSpectrum) -> Reals:
        """It varies smoothly with the frequency, so a sample gives it. (tiles, frames·TERMS, frames·TERMS)."""
        density = _density(self._tiling.radius[chosen], worth)
        places = (np.arange(INFORMATION_COUNT) + 0.5) / INFORMATION_COUNT * density.sum()
        drawn = np.searchsorted(density.cumsum(), places)
        counts = (density.sum() / INFORMATION_COUNT / density[drawn] * spectrum.weights[:, drawn]).astype(np.float32)
        blocks = self._frames(chosen[drawn]).information(_part(spectrum.specimen.powers, drawn))
        tiles, _, frames, _ = blocks[0].shape
        shapes, even = self._terms.shapes[:TERMS, chosen[drawn]], self._terms.even[:TERMS]
        whole = np.zeros((tiles, TERMS, TERMS, frames, frames))
        for block, (first, second) in zip(blocks, ((even, even), (even, ~even), (~even, ~even)), strict=True):
            products = (shapes[first][:, None] * shapes[second]).reshape(-1, len(drawn)) * counts[:, None]
            summed = (products @ block.reshape(tiles, len(drawn), -1)).reshape(tiles, first.sum(), -1, frames, frames)
            whole[:, first[:, None] & second] = summed.reshape(tiles, -1, frames, frames)
        whole[:, ~even[:, None] & even] = whole.transpose(0, 2, 1, 4, 3)[:, ~even[:, None] & even]
        return whole.transpose(0, 3, 1, 4, 2).reshape(tiles, frames * TERMS, frames * TERMS)

    def _weigh_frames(self, frames: FrameCoefficients, specimen: SpecimenPosterior) -> None:
        """By each one's residual noise. A frame that the others do not predict has phases that were not found."""
        leverage, predicted, noise = frames.leverage(specimen), frames.predicted(specimen), specimen.powers.noise
        free = np.maximum(1 - leverage, 1e-3) * (self._cover > 0)[..., None]
        left = (np.square(np.abs(frames.data - predicted)) / noise).sum(axis=(0, 2)) / (free.sum(axis=(0, 2)) + 1e-9)
        weights = self._weights / np.maximum(left, 1e-3)
        self._weights = np.clip(weights / np.median(weights), 0.01, 3).astype(np.float32)
        by_others, upper = predicted - leverage * frames.data, np.s_[..., predicted.shape[2] // 3 :]
        seen = ((by_others.conj() * frames.data).real / noise)[upper].sum(axis=(0, 2))
        expected = (np.square(np.abs(by_others)) / (noise * (free + 1e-9)))[upper].sum(axis=(0, 2)) + 1e-9
        self._matched = seen / expected + 3 / np.sqrt(expected) > UNMATCHED * np.median(seen / expected)

    def _weigh_frequencies(self, chosen: Indices, specimen: SpecimenPosterior) -> None:
        radius = self._tiling.radius
        self._worth = np.interp(radius, radius[chosen], _worth(radius[chosen], specimen))

    def _learn(self, chosen: Indices) -> None:
        def log_likelihood(imaging: Imaging) -> float:
            sums = self._frames(chosen, imaging).sums
            return RingSpectrum(sums, self._tiling.ring[chosen], self._rings_show[chosen]).log_likelihood

        now, largest_angle = self.imaging, float(abs(self._terms.angle[chosen[-1]]))
        rings_show = self._rings_show[chosen].mean() > 0.5  # only they tell a phase that all frames share
        plates = (replace(now, phase_plate=each, amplitude_contrast=AMPLITUDE_CONTRAST) for each in PHASE_PLATES)
        others = [each for each in plates if each.phase_plate != now.phase_plate and rings_show]
        now = max([now, *others], key=lambda each: log_likelihood(each) + PHASE_PLATE_EVIDENCE * (each is now))
        envelope = now.envelope.improved(
            lambda other: log_likelihood(replace(now, envelope=other)), float(abs(self._tilts).max()), largest_angle
        )
        self.imaging = replace(now, envelope=envelope)


def _part(powers: Powers, at: slice | Indices) -> Powers:
    return Powers(powers.phase[at], powers.amplitude[at], powers.noise[at])


def _worth(radius: Reals, specimen: SpecimenPosterior) -> Reals:
    """About what each frequency says of a frame's defocus."""
    powers, sums = specimen.powers, specimen.sums
    signal = (powers.phase + powers.amplitude) / powers.noise * (sums.h11 + sums.h22).mean(axis=0) / 2
    worth: Reals = radius**4 * signal**2 / (1 + signal) + 1e-20
    return worth


def _density(radius: Reals, worth: Reals) -> Reals:
    """What each frequency says of defocus, of a shift and of a constant phase, each as its share, and a floor."""
    density: Reals = np.sum([each / each.sum() for each in (worth, worth / radius**2, worth / radius**4, radius**0)], 0)
    return density
