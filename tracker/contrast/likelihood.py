"""How well a few earlier frames predict the last one, in one band of frequencies.

With its odd phase removed, a frame holds Y = ψ⁺·E⁺·exp(−ie) + ψ⁻·E⁻·exp(ie) + noise at each frequency: two sidebands
of the specimen, damped by E⁺ and E⁻, at an even phase e. The specimen is Gaussian. Where both sidebands pass, two
frames of a thin, flat one have the covariance

    C = shared · [cos(e − e′) − visibility · cos(e + e′)].

The first part needs only the difference of the frames' aberrations. The second is that of the Thon rings. The last
frame is regressed on the others, μ = b·Y, and a change of the covariance moves that prediction by ∂μ = u·∂C·α, with
u = (−b, 1) and α = C⁻¹·Y over the earlier frames.

Only what one frame predicts of another counts. The shape of a single frame's noise can then mislead nothing.
Arrays are (frames, tiles, frequencies), and those of pairs are (frames, earlier frames, tiles, frequencies).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from protocols.arrays import Complexes, Reals
from tracker.contrast.imaging import NUMBERS, Imaging
from tracker.contrast.phase import DEFOCUS, EVEN, Sampling, phasor
from tracker.contrast.tiles import Band

SEEN = 3.0  # sigmas of what the frames have in common in a band
LEAST_NOISE = 0.04  # of a frame's power: the model is of first order in the specimen's strength
SPOT = 5.0  # times the usual power: such a coefficient is a lattice's or an edge's, and counts for no more than this
SAMPLE = 3000  # coefficients of a band give its information to 2 %. Only the gradient needs all of them
_SIDES = np.array([1, -1], np.float32)[:, None, None, None]


@dataclass(frozen=True, eq=False)
class Geometry:
    """Of the frames that are compared."""

    sampling: Sampling
    imaging: Imaging
    phases: Reals  # (frames, terms), in the units of the shapes, without the tiles' offsets
    uphill_nm: Reals  # likewise: the height that the specimen's slope gains along the lens's displacement of a ray
    offsets: Complexes  # in pixels
    tilts: Complexes  # rad, from the `standing` one
    standing: complex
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
        self._odd_per_nm = 2 * np.pi * (tilts.conj() * g).real  # of height
        self._even_per_nm = shapes[DEFOCUS] * np.float32(sampling.rad_per_unit[DEFOCUS])
        heights = (geometry.places_nm * imaging.slope.conjugate()).real.astype(np.float32)[:, None]
        self._turn = phasor((phases[:, ~EVEN] @ shapes[~EVEN])[:, None] + heights * self._odd_per_nm)
        self._data = data = spectra * self._turn

        envelopes, self._by_envelope = imaging.sidebands(g, tilts, geometry.standing, sampling.wavelength_nm)
        (pp, pm), (mp, mm) = self._sideband_products((phases[:, EVEN] @ shapes[EVEN])[:, None], envelopes)
        raised = phasor(2 * heights * self._even_per_nm)
        own_alike, own_rings = _diagonal(pp + mm).real, -2 * (_diagonal(mp) * raised).real
        pp, mm, pm, mp = pp[:, :-1], mm[:, :-1], pm[:, :-1] * -raised.conj(), mp[:, :-1] * -raised
        alike, self._ringed = pp + mm, pm + mp

        self._power = power = np.square(np.abs(data))
        usual = np.minimum(power, SPOT * power.mean(axis=2, keepdims=True)).mean(axis=2, keepdims=True) + 1e-30
        # A tile that is nearly all dark has far fewer independent coefficients than it seems to.
        least = LEAST_NOISE * usual.mean()
        self._usual = usual = usual + least
        self._trust = trust = np.square(np.minimum(1, SPOT / ((power / usual).mean(axis=0) + 1e-9)))
        overlap = geometry.overlap[..., None]
        shared, visibility = _specimen_power(data, usual, trust, (alike, self._ringed)[: 1 + rings], overlap)
        self.in_common, self.visibility = bool(shared.any()), visibility
        if not self.in_common:
            return
        own = own_alike + visibility * own_rings
        shared = np.minimum(shared, (usual / (own.mean(axis=2, keepdims=True) + 1e-3)).max(axis=0))
        own *= shared * _diagonal(overlap)
        self._scale = (shared * overlap[:, :-1]).astype(np.complex64)
        self._shape = alike + visibility * self._ringed
        # Their sum is ∂C[k, l]/∂e[k] over the scale, and their difference is that by e[l].
        self._by_even = 1j * visibility * (mp - pm), 1j * (mm - pp)
        covariance = self._scale * self._shape
        self._noise = noise = np.maximum(usual - own.mean(axis=2, keepdims=True), LEAST_NOISE * usual)
        inverse = _inverse(own[:-1] + noise[:-1], covariance[1, 0].conj())
        self._b, self._alpha = (covariance[-1, :, None] * inverse).sum(axis=0), (inverse * data[:-1]).sum(axis=1)
        variance = noise[-1] + np.maximum(0, own[-1] - (self._b * covariance[-1].conj()).real.sum(axis=0))
        predicted = (self._b * data[:-1]).sum(axis=0)
        self._residual, self._borne_out = data[-1] - predicted, _borne_out(predicted, data[-1], trust / variance)
        self.in_common = bool(self._borne_out)
        self._square = np.square(np.abs(self._residual))
        misfit = (trust * self._square / variance).sum(axis=1, keepdims=True) / trust.sum(axis=1, keepdims=True)
        self._variance = variance * misfit + least

    def _sideband_products(self, even: Reals, envelopes: Reals) -> Complexes:
        """For a unit of power at no height: (sideband, other sideband, frames, frames, 1, frequencies).

        Each sideband turns at its own rate with the height. So a thick specimen lowers the product of two, and a slope
        turns it, as the lens brings each to the tile from another height.
        """
        uphill_nm, shapes = self._geometry.uphill_nm.astype(np.float32), self._shapes
        even_nm, odd_nm = ((uphill_nm[:, kind] @ shapes[kind])[:, None] for kind in (EVEN, ~EVEN))
        rates, heights = self._odd_per_nm + _SIDES * self._even_per_nm, (even_nm + _SIDES * odd_nm) / 2
        first, second = np.s_[:, None, :, None], np.s_[None, :, None, :]
        apart, phases = rates[first] - rates[second], -_SIDES * even
        size = np.exp((np.square(apart) * (-self._geometry.imaging.depth_nm2 / 2)).clip(-20))
        size *= (envelopes / 2)[first] * envelopes[second]
        return phasor(phases[first] - phases[second] + apart * (heights[first] + heights[second]), size)

    @property
    def gain(self) -> float:
        """Of log-likelihood, per coefficient, from knowing the earlier frames."""
        if not self.in_common:
            return 0.0
        before, after = self._power[-1] / self._usual[-1], self._square / self._variance
        return float((self._trust * (np.log(self._usual[-1] / self._variance) + before - after)).mean())

    def equations(self) -> Reals:
        """Each tile's normal equations: for the frames' terms, then the imaging's numbers, with the residual last."""
        geometry, b, weight = self._geometry, self._b, np.sqrt(2 * self._trust / self._variance).astype(np.complex64)
        alpha, parts = self._alpha * weight, b * self._data[:-1] * weight
        u, predicted = np.concatenate([-b, np.ones_like(b[:1])]), parts.sum(axis=0)
        pairs = u[:, None] * alpha
        pairs *= self._scale  # ∂μ is its sum with a change of the covariance's shape

        by_rings, by_alike = (pairs * each for each in self._by_even)
        in_row, in_column = (by_rings + by_alike).sum(axis=1), np.zeros_like(u)
        in_column[:-1] = (by_rings - by_alike).sum(axis=0)
        by_even, by_odd = in_row + in_column, 1j * np.concatenate([parts, -predicted[None]])
        # By the log of a frame's mean envelope, and by half of the log of its sidebands' ratio.
        by_mean = np.concatenate([2 * self._noise[:-1] * b * alpha - parts, predicted[None]])
        by_ratio = 1j * (in_row - in_column)
        by_height = by_even.sum(axis=0) * self._even_per_nm + (by_odd * self._odd_per_nm).sum(axis=0)
        by_depth = (-np.square(self._odd_per_nm[:, None] - self._odd_per_nm[:-1]) / 2).astype(np.complex64)
        places, radius = geometry.places_nm.astype(np.complex64)[:, None], np.abs(self._frequency)
        offsets = geometry.offsets.astype(np.complex64)[:, None, None]
        on_camera = self._turn * phasor(2 * np.pi * (offsets.conj() * self._frequency).real)
        # Each tile and band may differ from the model in these ways, and none of them may pass for an aberration.
        nuisance = [
            *parts,  # the strength of each earlier frame's contrast
            predicted * (radius - radius.mean()),  # its fall across the band
            (b * alpha).sum(axis=0),  # the noise
            (pairs * self._ringed).sum(axis=(0, 1)) * bool(self.visibility),  # the rings' visibility
            (by_ratio * self._odd_per_nm).sum(axis=0),  # a further damping of one sideband, as by the convergence
            (u * on_camera).sum(axis=0) * (alpha * on_camera[:-1].conj()).sum(axis=0),  # the camera's fixed pattern
        ]
        imaging = [
            by_height * places.real,
            by_height * places.imag,
            (pairs * self._shape * by_depth).sum(axis=(0, 1)),
            *((by_mean * ((p + m) / 2) + by_ratio * ((p - m) / 2)).sum(axis=0) for p, m in self._by_envelope),
        ]
        imaging += [np.zeros_like(predicted)] * (NUMBERS - len(imaging))  # an aperture that no ray comes near
        found = _normal_equations(nuisance, (by_odd, by_even), self._shapes, imaging, self._residual * weight)
        return found * self._borne_out**2


def _normal_equations(
    nuisance: list[Complexes], by_phase: tuple[Complexes, ...], shapes: Reals, others: list[Complexes], data: Complexes
) -> Reals:
    """By tile, with the `nuisance` left free. A frame's terms act by their `shapes` through its odd and even phase."""
    free, rest = (np.stack(each, axis=1, dtype=np.complex64).view(np.float32) for each in (nuisance, others))
    gram, residual = (free @ free.mT).astype(float), data.view(np.float32)[..., None]
    residual = residual - free.mT @ _solved(gram, free @ residual).astype(np.float32)
    missed = residual[..., 0].view(np.complex64).conj()
    odd, even = ((each * missed).real @ shapes.T for each in by_phase)
    by_term = np.where(EVEN, even, odd).transpose(1, 0, 2).reshape(len(data), -1)

    count = min(data.shape[1], max(SAMPLE // len(data), 10 * len(nuisance)))
    sampled = np.stack([each[..., :count] for each in by_phase]).view(np.float32).transpose(2, 1, 0, 3)
    terms = sampled[:, :, EVEN.astype(int)] * np.repeat(shapes[:, :count], 2, axis=1)
    jacobian = np.hstack([free[..., : 2 * count], terms.reshape(len(data), -1, 2 * count), rest[..., : 2 * count]])
    whole, first = (jacobian @ jacobian.mT).astype(float) * data.shape[1] / count, len(nuisance)
    coupling = whole[:, :first, first:]
    information = whole[:, first:, first:] - coupling.mT @ _solved(whole[:, :first, :first], coupling)
    return np.dstack([information, np.hstack([by_term, (rest @ residual)[..., 0]])])


def _specimen_power(
    data: Complexes, usual: Reals, trust: Reals, parts: tuple[Complexes, ...], overlap: Reals
) -> tuple[Reals, float]:
    """The power that the frames share in each tile, and the visibility of their rings, from the frames' products."""
    scale, sums, squares = usual.mean(axis=0), np.zeros((data.shape[1], 2)), np.zeros((data.shape[1], 2, 2))
    trusted = data * trust
    for k in range(len(data)):
        for other in range(k):
            product, shapes = trusted[k] * data[other].conj(), [each[k, other] for each in parts]
            weight = 2 * overlap[k, other, :, 0] * np.square(2 * scale / (usual[k] + usual[other]))[:, 0]
            for i, shape in enumerate(shapes):
                sums[:, i] += weight / scale[:, 0] * np.vecdot(shape, product).real
                weighted = shape * trust
                for j, second in enumerate(shapes):
                    squares[:, i, j] += weight * overlap[k, other, :, 0] * np.vecdot(weighted, second).real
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
    return each.clip(1e-4).astype(np.float32)[:, None] * scale, visibility


def _borne_out(predicted: Complexes, data: Complexes, weight: Reals) -> float:
    """The share of the prediction that the frame surely has. Wrong phases would else claim to confirm themselves."""
    weighted = predicted * weight
    seen, information = (2 * float(np.vdot(weighted, each).real) for each in (data, predicted))
    return min(1.0, seen / information - SEEN**2 / seen) if seen > SEEN * information**0.5 else 0.0


def _diagonal(pairs: np.ndarray) -> np.ndarray:
    own: np.ndarray = np.einsum("kk...->k...", pairs)
    return own


def _inverse(diagonal: Reals, corner: Complexes) -> Complexes:
    """Of Hermitian matrices of one or two rows, which stand in the first two axes."""
    if len(diagonal) == 1:
        return (1 / diagonal[None]).astype(np.complex64)
    a, d = diagonal
    scale = 1 / np.maximum(a * d - np.square(np.abs(corner)), LEAST_NOISE * a * d)
    corner = -scale * corner
    return np.array([[d * scale, corner], [corner.conj(), a * scale]])


def _solved(gram: Reals, values: Reals) -> Reals:
    """Least squares by tile, where some unknowns may do nothing, or the same as others."""
    ridge = (1e-4 * np.einsum("tii->ti", gram) + 1e-30)[..., None] * np.eye(gram.shape[1])
    return np.linalg.solve(gram + ridge, values)
