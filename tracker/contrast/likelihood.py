"""The likelihood of several frames' Fourier coefficients, with the specimen integrated out.

With its odd phase removed, frame k holds F = P·h1 + A·h2 + noise at each frequency. P and A are the specimen's phase
and amplitude contrast, and each has a Gaussian prior. For an even phase e and sidebands damped by E⁺ and E⁻,

    h1 = m·sin e + i·d·cos e,    h2 = m·cos e − i·d·sin e,    m = (E⁺ + E⁻)/2,    d = (E⁺ − E⁻)/2.

Arrays are (tiles, frames, frequencies). Data and transfer are weighted so that a ring's noise is equal in all frames.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from protocols.arrays import Complexes, Reals


@dataclass(frozen=True)
class Powers:
    """Variances at each frequency: of P, of A and of the noise."""

    phase: Reals
    amplitude: Reals
    noise: Reals


@dataclass(frozen=True)
class Sums:
    """Over the frames, (tiles, frequencies): all that the likelihood needs of them."""

    h11: Reals
    h12: Complexes
    h22: Reals
    y1: Complexes
    y2: Complexes
    power: Reals
    frames: Reals  # how many take part, (tiles, 1)

    @staticmethod
    def joined(parts: Sequence[Sums]) -> Sums:
        """Of the same frames, at the frequencies of all `parts`."""
        columns = zip(*((each.h11, each.h12, each.h22, each.y1, each.y2, each.power) for each in parts), strict=True)
        h11, h12, h22, y1, y2, power = map(np.hstack, columns)
        return Sums(h11, h12, h22, y1, y2, power, parts[0].frames)


class SpecimenPosterior:
    """The posterior of P and A: their means, and their covariance [[pp, pa], [conj pa, aa]]."""

    def __init__(self, sums: Sums, powers: Powers) -> None:
        self.sums, self.powers = sums, powers
        a, d = sums.h11 + powers.noise / powers.phase, sums.h22 + powers.noise / powers.amplitude
        self._determinant = np.maximum(a * d - _square(sums.h12), 1e-6 * a * d)
        a, b, d = a / self._determinant, sums.h12 / self._determinant, d / self._determinant
        self.phase: Complexes = d * sums.y1 - b * sums.y2
        self.amplitude: Complexes = a * sums.y2 - b.conj() * sums.y1
        self.pp: Reals = d * powers.noise
        self.pa: Complexes = -b * powers.noise
        self.aa: Reals = a * powers.noise

    @cached_property
    def unexplained(self) -> Reals:
        """Fᴴ·C⁻¹·F for the frames' covariance C, times the noise."""
        sums = self.sums
        left: Reals = sums.power - (sums.y1.conj() * self.phase + sums.y2.conj() * self.amplitude).real
        return left

    @property
    def log_likelihood(self) -> Reals:
        """Of each coefficient, without the constant −frames·log π."""
        powers = self.powers
        volume = np.log(self._determinant * (powers.phase / powers.noise) * (powers.amplitude / powers.noise))
        value: Reals = -self.unexplained / powers.noise - volume - self.sums.frames * np.log(powers.noise)
        return value


class FrameCoefficients:
    """Spectra with the transfer that they are thought to have. `mean` and `half_difference` are m and d."""

    def __init__(self, spectra: Complexes, even: Reals, odd: Reals, mean: Reals, half_difference: Reals) -> None:
        self.data = spectra * _complex(np.cos(odd), np.sin(odd))
        self._sine, self._cosine = s, c = np.sin(even), np.cos(even)
        self._both_sidebands = mean * mean - half_difference * half_difference
        self.h1, self.h2 = _complex(mean * s, half_difference * c), _complex(mean * c, -half_difference * s)
        self._frames = np.count_nonzero(mean.any(axis=2), axis=1)[:, None].astype(mean.dtype)

    @cached_property
    def sums(self) -> Sums:
        h1, h2, data = self.h1.conj(), self.h2.conj(), self.data
        h11, h22, power = (_square(each).sum(axis=1) for each in (h1, h2, data))
        y1, y2, h12 = (h1 * data).sum(axis=1), (h2 * data).sum(axis=1), (h1 * self.h2).sum(axis=1)
        return Sums(h11, h12, h22, y1, y2, power, self._frames)

    def predicted(self, specimen: SpecimenPosterior) -> Complexes:
        """What the frames would hold without noise."""
        expected: Complexes = self.h1 * specimen.phase[:, None] + self.h2 * specimen.amplitude[:, None]
        return expected

    def leverage(self, specimen: SpecimenPosterior) -> Reals:
        """The share of each frame's prediction that comes from that frame itself."""
        h1, h2, (pp, pa, aa) = self.h1, self.h2, (each[:, None] for each in (specimen.pp, specimen.pa, specimen.aa))
        share: Reals = (_square(h1) * pp + _square(h2) * aa + 2 * (h1 * pa * h2.conj()).real) / specimen.powers.noise
        return share

    def gradient(self, specimen: SpecimenPosterior) -> tuple[Reals, Reals]:
        """The derivatives of the log-likelihood by each even phase and each odd phase."""
        s, c, predicted = self._sine, self._cosine, self.predicted(specimen)
        residual = (self.data - predicted).conj()
        by_even = (residual * (self.h2 * specimen.phase[:, None] - self.h1 * specimen.amplitude[:, None])).real
        spread = s * c * (specimen.pp - specimen.aa)[:, None] + (c * c - s * s) * specimen.pa.real[:, None]
        scale = 2 / specimen.powers.noise
        return (by_even - self._both_sidebands * spread) * scale, (residual * predicted).imag * scale

    def information(self, powers: Powers) -> tuple[Reals, Reals, Reals]:
        """Fisher's, tr(C⁻¹·∂C·C⁻¹·∂C), between the frames' phases: even by even, even by odd, and odd by odd.

        Each is (tiles, frequencies, frames, frames). The Gauss-Newton approximation would not do: it claims to know
        a phase that all frames share, which the specimen absorbs.
        """
        count, specimen = self.h1.shape[1], SpecimenPosterior(self.sums, powers)
        p, a = np.sqrt(powers.phase / powers.noise), np.sqrt(powers.amplitude / powers.noise)
        first = np.concatenate([self.h1, self.h2], axis=1) * p  # the transfer, then its derivative by e
        second = np.concatenate([self.h2, -self.h1], axis=1) * a
        rows = np.ascontiguousarray(np.stack([first, second], axis=-1).swapaxes(1, 2))
        columns = np.ascontiguousarray(rows.conj().swapaxes(2, 3))
        pa = specimen.pa / np.sqrt(powers.phase * powers.amplitude)
        entries = [specimen.pp / powers.phase, pa, pa.conj(), specimen.aa / powers.amplitude]
        uncertain = rows @ np.stack(entries, axis=-1).reshape(*pa.shape, 2, 2)
        known, shared = (rows - uncertain) @ columns, uncertain @ np.ascontiguousarray(columns[..., :count])
        own, turned = shared[:, :, :count], shared[:, :, count:]
        inverse = np.eye(count, dtype=own.dtype) - own.conj()
        even = (inverse * known[:, :, count:, count:] + turned * turned.swapaxes(2, 3)).real
        mixed = (turned * own.conj() - inverse * known[:, :, count:, :count]).imag
        odd = (inverse * known[:, :, :count, :count]).real - _square(own)
        return 2 * even, 2 * mixed, 2 * odd


def _square(values: Complexes) -> Reals:
    squares: Reals = np.square(np.abs(values))
    return squares


def _complex(real: Reals, imag: Reals) -> Complexes:
    joined = np.empty(real.shape, np.result_type(real.dtype, np.complex64))
    joined.real, joined.imag = real, imag
    return joined
