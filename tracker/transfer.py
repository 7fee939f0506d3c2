"""How the objective lens shapes one frame: F = (P·sin e + A·cos e)·exp(−i·o), with e even and o odd in frequency."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from protocols.aberrations import basis, components
from protocols.arrays import Complexes, Reals
from tracker.band import Band

# A frequency whose odd phase is this uncertain counts half. At 2 cycles/nm it stands for 4 pm, below any stage's noise.
DOUBTFUL_RAD = 0.05


@dataclass(frozen=True)
class PhaseModel:
    order: int
    wavelength_nm: float
    pixel_size_nm: float


@dataclass(frozen=True)
class Contrast:
    """One frame's factors at each coefficient. `undo` takes its spectrum to the specimen's frame of reference."""

    sine: Reals
    cosine: Reals
    undo: Complexes


class Transfer:
    """`aberrations` are always the effective ones about the tilted beam. None means no model: a plain template."""

    def __init__(self, band: Band, model: PhaseModel | None) -> None:
        self._band = band
        self._plain = np.ones(band.shape, np.float32), np.zeros(band.shape, np.float32)
        model = model or PhaseModel(1, 1.0, 1.0)
        orders = np.array([part.order for part in components(model.order)])
        self._even, self._odd = orders % 2 == 0, (orders % 2 == 1) & (orders > 1)
        # In units of the band's edge, so that float32 holds the ninth power of a milliradian.
        edge = float(band.fx[-1])
        terms = basis(model.order, (band.fx + 1j * band.fy[:, None]).ravel() / edge).astype(np.float32)
        self._to_rad = 2 * np.pi / model.wavelength_nm * (edge * model.wavelength_nm / model.pixel_size_nm) ** orders
        self._even_terms, self._odd_terms = terms[self._even], terms[self._odd]
        angle = np.hypot(band.fx, band.fy[:, None]) * model.wavelength_nm / model.pixel_size_nm
        self._per_coma: Reals = (2 * np.pi / model.wavelength_nm * angle**3 / 3).astype(np.float32)
        self._typical = np.sqrt(np.mean(terms**2, axis=1))

    def contrast(self, aberrations: Reals | None, shift: complex) -> Contrast:
        undo = self._band.ramp(shift)
        if aberrations is None:
            return Contrast(*self._plain, undo)
        phases = (aberrations * self._to_rad).astype(np.float32)
        even = (phases[self._even] @ self._even_terms).reshape(undo.shape)
        odd = (phases[self._odd] @ self._odd_terms).reshape(undo.shape)
        turn = np.empty_like(undo)
        turn.real, turn.imag = np.cos(odd), np.sin(odd)
        undo *= turn
        return Contrast(np.sin(even), np.cos(even), undo)

    def damped(self, weights: Reals, coma_sigma_nm: float) -> Reals:
        """Without the frequencies whose odd phase is in doubt. A wrong one moves the peak so as to confirm itself."""
        damped: Reals = weights / (1 + np.square(np.float32(coma_sigma_nm / DOUBTFUL_RAD) * self._per_coma))
        return damped

    def phase_error(self, difference: Reals) -> float:
        """About the rms phase over the band, in rad, of this difference of aberrations."""
        return float(np.linalg.norm((difference * self._to_rad * self._typical)[self._even | self._odd]))
