"""How well a few earlier frames predict the last one, in one band of frequencies.

With its odd phase removed, a frame holds Y = ψ⁺·E⁺·exp(−ie) + ψ⁻·E⁻·exp(ie) + noise at each frequency: two sidebands
of the specimen, damped by E⁺ and E⁻, at an even phase e. The specimen is Gaussian. Where both sidebands pass, two
frames have the covariance

    C = coherence · [shared · cos(e − e′) − rings · cos(e + e′)].

The first part needs only the difference of the frames' aberrations. The second is that of the Thon rings. A thick
specimen looks different at another tilt, which lowers the coherence. The last frame is regressed on the others,
μ = b·Y, and a change of the covariance moves that prediction by ∂μ = u·∂C·α, with u = (−b, 1) and α = C⁻¹·Y over the
earlier frames.

Only what one frame predicts of another counts. The shape of a single frame's noise can then mislead nothing.
Arrays are (frames, tiles, frequencies).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from protocols.arrays import Complexes, Reals
from tracker.contrast.imaging import Imaging
from tracker.contrast.phase import DEFOCUS, EVEN, TERMS, Sampling, joined, phasor
from tracker.contrast.tiles import Band

SEEN = 3.0  # sigmas: a band with less in common would claim to confirm whatever phases it was given
LEAST_NOISE = 0.04  # of a frame's power: the model is of first order in the specimen's strength
SPOT = 5.0  # times the usual power: such a coefficient is a lattice's or an edge's, and counts for no more than this
_RUNS = [slice(each[0], each[-1] + 1) for each in np.split(np.arange(TERMS), np.flatnonzero(np.diff(EVEN)) + 1)]


@dataclass(frozen=True, eq=False)
class Geometry:
    """Of the frames that are compared."""

    sampling: Sampling
    imaging: Imaging
    phases: Reals  # (frames, terms), in the units of the shapes, without the tiles' offsets
    offsets: Complexes  # in pixels
    tilts: Complexes  # rad
    overlap: Reals  # (frames, frames, tiles)
    places_nm: Complexes  # of the tiles


class BandModel:
    """The covariance of the frames' coefficients at a band's first few frequencies, and the regression that it gives.

    `rings` says whether the Thon rings may count. Nothing more is set if the frames have nothing `in_common`.
    """

    def __init__(self, band: Band, spectra: Complexes, geometry: Geometry, *, rings: bool) -> None:
        sampling, imaging, phases = geometry.sampling, geometry.imaging, geometry.phases.astype(np.float32)
        self._geometry, self._frequency = geometry, band.frequency[: spectra.shape[2]]
        self._shapes = shapes = band.shapes[:, : spectra.shape[2]]
        g, tilts = self._frequency / np.float32(sampling.pixel_nm), geometry.tilts.astype(np.complex64)[:, None, None]
        self._along = along = (tilts.conj() * g).real  # g·t: cycles per nm of height
        heights = (geometry.places_nm * imaging.slope.conjugate()).real.astype(np.float32)[:, None]
        self._per_height = shapes[DEFOCUS] * np.float32(sampling.rad_per_unit[DEFOCUS])
        even = (phases[:, EVEN] @ shapes[EVEN])[:, None] + heights * self._per_height
        self._turn = phasor((phases[:, ~EVEN] @ shapes[~EVEN])[:, None] + 2 * np.pi * heights * along)
        self._data = data = spectra * self._turn
        # On a slope the two sidebands come from different heights, and the tilt moves them apart.
        apart_nm = sampling.wavelength_nm * float(phases[-1, DEFOCUS] / sampling.rad_per_unit[DEFOCUS])
        stretched = even - 2 * np.pi * apart_nm * (g * imaging.slope.conjugate()).real * along

        (plus, minus), self._by_envelope = imaging.sidebands(g, tilts, sampling.wavelength_nm)
        self._by_depth = -2 * np.pi**2 * np.square(along[:, None] - along)
        coherence = np.exp((imaging.depth_nm2 * self._by_depth).clip(-20)) / 2
        pp, mm, pm, mp = (
            coherence * a[:, None] * b for a, b in ((plus, plus), (minus, minus), (plus, minus), (minus, plus))
        )
        difference, total = stretched[:, None] - stretched, even[:, None] + even
        cos, sin, cos_rings, sin_rings = np.cos(difference), np.sin(difference), np.cos(total), np.sin(total)
        overlap = geometry.overlap[..., None]
        alike, self._ringed = (
            joined((pp + mm) * cos, (mm - pp) * sin),
            joined(-(pm + mp) * cos_rings, (pm - mp) * sin_rings),
        )

        self._power = power = np.square(np.abs(data))
        usual = np.minimum(power, SPOT * power.mean(axis=2, keepdims=True)).mean(axis=2, keepdims=True) + 1e-30
        # A tile that is nearly all dark has far fewer independent coefficients than it seems to.
        least = LEAST_NOISE * usual.mean()
        self._usual = usual = usual + least
        self._trust = trust = np.square(np.minimum(1, SPOT / ((power / usual).mean(axis=0) + 1e-9)))
        shared, visibility = _specimen_power(data, usual, trust, (alike, self._ringed * rings), overlap)
        self.in_common, self.rings = bool(shared.any()), bool(visibility)
        if not self.in_common:
            return
        self._scale = shared * overlap
        self._covariance = covariance = self._scale * (alike + visibility * self._ringed)
        # ∂C[k, l]/∂e[k]
        self._by_even = self._scale * joined(
            visibility * (pm + mp) * sin_rings - (pp + mm) * sin, visibility * (pm - mp) * cos_rings + (mm - pp) * cos
        )
        own = np.einsum("kk...->k...", covariance.real)
        self._noise = noise = np.maximum(usual - own.mean(axis=2, keepdims=True), LEAST_NOISE * usual)
        inverse = _inverse(own[:-1] + noise[:-1], covariance[0, 1])
        self._b, self._alpha = (covariance[-1, :-1, None] * inverse).sum(axis=0), (inverse * data[:-1]).sum(axis=1)
        self._residual = data[-1] - (self._b * data[:-1]).sum(axis=0)
        variance = noise[-1] + np.maximum(0, own[-1] - (self._b * covariance[:-1, -1]).real.sum(axis=0))
        misfit = np.square(np.abs(self._residual)) / variance
        self._variance = (
            variance * (trust * misfit).sum(axis=1, keepdims=True) / trust.sum(axis=1, keepdims=True) + least
        )

    @property
    def gain(self) -> float:
        """Of log-likelihood, per coefficient, from knowing the earlier frames."""
        if not self.in_common:
            return 0.0
        before, after = self._power[-1] / self._usual[-1], np.square(np.abs(self._residual)) / self._variance
        return float((self._trust * (np.log(self._usual[-1] / self._variance) + before - after)).mean())

    def equations(self) -> Reals:
        """Each tile's normal equations: for the frames' terms, then the imaging's numbers, with the residual last."""
        b, alpha, along, geometry = self._b, self._alpha, self._along, self._geometry
        u, parts = np.concatenate([-b, np.ones_like(b[:1])]), b * self._data[:-1]
        predicted = parts.sum(axis=0)

        def moved(change: Complexes) -> Complexes:
            by: Complexes = ((u[:, None] * change).sum(axis=0) * alpha).sum(axis=0)
            return by

        in_row = u * (self._by_even[:, :-1] * alpha).sum(axis=1)
        in_column = np.concatenate([alpha * (self._by_even[:-1].conj() * u).sum(axis=1), np.zeros_like(alpha[:1])])
        by_even, by_odd = in_row + in_column, 1j * np.concatenate([parts, -predicted[None]])
        # By the log of a frame's mean envelope, and by half of the log of its sidebands' ratio.
        by_mean = np.concatenate([2 * self._noise[:-1] * b * alpha - parts, predicted[None]])
        by_ratio = 1j * (in_row - in_column)
        by_height = by_even.sum(axis=0) * self._per_height + 2 * np.pi * (by_odd * along).sum(axis=0)
        places, radius = geometry.places_nm.astype(np.complex64)[:, None], np.abs(self._frequency)
        offsets = geometry.offsets.astype(np.complex64)[:, None, None]
        on_camera = self._turn * phasor(2 * np.pi * (offsets.conj() * self._frequency).real)
        # Each tile and band may differ from the model in these ways, and none of them may pass for an aberration.
        nuisance = [
            *parts,  # the strength of each earlier frame's contrast
            predicted * (radius - radius.mean()),  # its fall across the band
            (b * alpha).sum(axis=0),  # the noise
            moved(self._scale[:, :-1] * self._ringed[:, :-1]) * self.rings,  # the rings' visibility
            (by_ratio * along).sum(axis=0),  # a further damping of one sideband, as by the beam's convergence
            (u * on_camera).sum(axis=0) * (alpha * on_camera[:-1].conj()).sum(axis=0),  # the camera's fixed pattern
        ]
        imaging = [
            by_height * places.real,
            by_height * places.imag,
            moved(self._covariance[:, :-1] * self._by_depth[:, :-1]),
            *((by_mean * ((p + m) / 2) + by_ratio * ((p - m) / 2)).sum(axis=0) for p, m in self._by_envelope),
        ]

        weight, first, last = np.sqrt(2 * self._trust / self._variance), len(nuisance), len(nuisance) + len(u) * TERMS
        jacobian = np.empty((len(weight), last + len(imaging) + 1, len(radius)), np.complex64)
        for at, column in (*enumerate(nuisance), *enumerate([*imaging, self._residual], last)):
            np.multiply(column, weight, out=jacobian[:, at])
        pairs, shapes = jacobian.view(np.float32), np.repeat(self._shapes, 2, axis=1)
        by_phase = [(each * weight).view(np.float32) for each in (by_odd, by_even)]
        for k, start in enumerate(range(first, last, TERMS)):
            for run in _RUNS:
                column = by_phase[int(EVEN[run.start])][k][:, None]
                np.multiply(column, shapes[run], out=pairs[:, start + run.start : start + run.stop])
        return _without(pairs @ pairs.mT, first)


def _specimen_power(
    data: Complexes, usual: Reals, trust: Reals, parts: tuple[Complexes, Complexes], overlap: Reals
) -> tuple[Reals, float]:
    """The power that the frames share in each tile, and the visibility of their rings, from the frames' products."""
    scale, sums, squares = usual.mean(axis=0), np.zeros((data.shape[1], 2)), np.zeros((data.shape[1], 2, 2))
    for k in range(len(data)):
        for other in range(k):
            product = data[k] * data[other].conj() * trust / scale
            shapes = np.stack([each[k, other] for each in parts], axis=1)
            weight = 2 * overlap[k, other] * np.square(2 * scale / (usual[k] + usual[other]))
            sums += weight * (shapes.view(np.float32) @ product.view(np.float32)[..., None])[..., 0]
            trusted = (shapes * trust[:, None]).view(np.float32)
            squares += (weight * overlap[k, other])[..., None] * (trusted @ shapes.view(np.float32).mT)
    covariance = np.linalg.inv(squares.sum(axis=0) + np.eye(2))
    both = covariance @ sums.sum(axis=0)
    visibility = float(both[1] / max(both)) if both[1] > SEEN * covariance[1, 1] ** 0.5 else 0.0
    mix = np.array([1, visibility])
    seen, information = sums @ mix, squares @ mix @ mix + 1e-9
    mean = seen.sum() / information.sum()
    if mean * information.sum() ** 0.5 < SEEN:
        return 0 * scale, 0.0
    # Each tile has its own power as far as the tiles differ by more than chance.
    spread = max(0.0, float(np.square(seen - mean * information) @ (1 / information) - len(seen)) / information.sum())
    each = (mean + spread * seen) / (1 + spread * information)
    per_power = np.einsum("kk...->k...", parts[0].real + visibility * parts[1].real).mean(axis=2) + 1e-3
    largest = (usual[..., 0] / per_power).max(axis=0) / scale[:, 0]
    return np.clip(each, 1e-4, largest + 1e-4).astype(np.float32)[:, None] * scale, visibility


def _inverse(diagonal: Reals, corner: Complexes) -> Complexes:
    """Of Hermitian matrices of one or two rows, which stand in the first two axes."""
    if len(diagonal) == 1:
        return (1 / diagonal[None]).astype(np.complex64)
    a, d = diagonal
    scale = 1 / np.maximum(a * d - np.square(np.abs(corner)), LEAST_NOISE * a * d)
    corner = -scale * corner
    return np.array([[d * scale, corner], [corner.conj(), a * scale]])


def _without(equations: Reals, count: int) -> Reals:
    """With the first few unknowns left free."""
    equations = equations.astype(float)
    free, coupling = equations[:, :count, :count], equations[:, :count, count:]
    ridge = (1e-4 * np.einsum("tii->ti", free) + 1e-30)[..., None] * np.eye(count)
    rest: Reals = equations[:, count:, count:] - coupling.mT @ np.linalg.solve(free + ridge, coupling)
    return rest
