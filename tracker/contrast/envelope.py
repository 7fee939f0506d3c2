"""What damps each sideband of a tilted beam: the focus spread, the beam's convergence and the objective aperture."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from protocols.arrays import Complexes, Reals

EDGE = 0.5e-3  # rad: the aperture's edge is taken to be this soft, as it is seldom well centred
STEP = 1.5  # between the values that are tried
WORTHWHILE = 3.0  # a gain in log-likelihood that moves the focus spread or the convergence
APERTURE_EVIDENCE = 25.0  # likewise, to believe in an aperture
APERTURES = 8


@dataclass(frozen=True)
class Envelope:
    """One sigma of the focus spread and of the convergence, and the aperture's radius. Angles are in rad."""

    focus_spread_nm: float = 4.0
    convergence: float = 20e-6
    aperture: float = inf

    def sidebands(self, angle: Complexes, tilts: Complexes, aberrations: Reals, wavelength_nm: float) -> Reals:
        """E⁺ and E⁻ at scattering angles `angle`: (2, frames, frequencies).

        `aberrations` has a row for each frame: the effective defocus, astigmatism, coma and Cs, as complex numbers.
        """
        angle, tilts = angle.astype(np.complex64), tilts.astype(np.complex64)[:, None]
        c20, c22, c31, c40 = aberrations.astype(np.complex64).T[..., None]
        square, along = np.square(np.abs(angle)), tilts.real * angle.real + tilts.imag * angle.imag
        # The slope of the wavefront is how far a ray lands from the direct beam.
        odd = (c20 + c40 * square) * angle + c22 * angle.conj()
        even = c31 * (2 * square / 3) + c31.conj() * (angle**2 / 3)
        both = np.empty((2, *along.shape), np.float32)
        for damping, sign in zip(both, (1, -1), strict=True):
            paths = np.square(self.focus_spread_nm * (square / 2 + sign * along))
            paths += np.square(self.convergence * np.abs(even + sign * odd))
            np.exp(np.maximum(-2 * (np.pi / wavelength_nm) ** 2 * paths, -15), out=damping)
            if self.aperture < inf:
                outside = np.sqrt(np.abs(square + 2 * sign * along + np.square(np.abs(tilts)))) - self.aperture
                damping *= np.clip(0.5 - outside / (2 * EDGE), 1e-3, 1)
        return both

    def improved(self, log_likelihood: Callable[[Envelope], float], tilt: float, angle: float) -> Envelope:
        """A likelier envelope nearby. `tilt` and `angle` are the largest tilt and scattering angle in the frames."""
        best, score = self, log_likelihood(self)
        for name in ("focus_spread_nm", "convergence"):
            for factor in (STEP, 1 / STEP):
                began = best
                while (value := log_likelihood(other := replace(best, **{name: getattr(best, name) * factor}))) > (
                    score + WORTHWHILE
                ):
                    best, score = other, value
                if best is not began:
                    break
        # Within the scattering angles an aperture only ends the spectrum, and it shows where the tilt moves its edge.
        radii = tilt + angle * np.arange(0.5, APERTURES) / APERTURES
        scores = {radius: log_likelihood(replace(best, aperture=radius)) for radius in {*radii.tolist(), best.aperture}}
        scores[inf] = scores.get(inf, log_likelihood(replace(best, aperture=inf))) + APERTURE_EVIDENCE
        return replace(best, aperture=max(scores, key=scores.__getitem__))
