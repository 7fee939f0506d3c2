"""How the specimen is sampled: by the camera's pixels, which anisotropic magnification makes oblong."""

from __future__ import annotations

from cmath import rect
from dataclasses import dataclass
from functools import lru_cache
from math import log, pi, radians, sqrt, tanh

import numpy as np
from scipy import fft

from protocols.aberrations import wavelength_nm
from protocols.arrays import Complexes, Reals
from sim.scenario import Beam, Camera

_ELECTRON_REST_KV = 510.999


@dataclass(frozen=True)
class Grid:
    """A vector z in the specimen appears as (z + stretch · conj z) / √(1 − |stretch|²), which keeps areas."""

    shape: tuple[int, int]
    pixel_nm: float
    voltage_kv: float
    stretch: complex

    @classmethod
    def of(cls, shape: tuple[int, int], pixel_nm: float, beam: Beam, camera: Camera) -> Grid:
        """A grid of `shape` rows and columns, with the beam's voltage and the camera's anisotropy."""
        stretch = rect(tanh(log(1 + camera.anisotropy) / 2), 2 * radians(camera.anisotropy_deg))
        return cls(shape, pixel_nm, beam.voltage_kv, stretch)

    @property
    def wavelength_nm(self) -> float:
        return wavelength_nm(self.voltage_kv)

    @property
    def interaction(self) -> float:
        """The phase in rad that 1 V gives the beam over 1 nm."""
        relativity = (_ELECTRON_REST_KV + self.voltage_kv) / (2 * _ELECTRON_REST_KV + self.voltage_kv)
        return 2 * pi / (self.wavelength_nm * 1e3 * self.voltage_kv) * relativity

    def stretched(self, vectors: Complexes | complex) -> Complexes:
        """Displacements in the specimen as the camera sees them; equally, the camera's frequencies in the specimen."""
        return np.asarray((vectors + self.stretch * np.conj(vectors)) / sqrt(1 - abs(self.stretch) ** 2))

    def on_camera(self, coefficients: Reals) -> Reals:
        """Turn the coefficients [i, j] of y^i · x^j in the true scattering angle into those in the camera's."""
        if not self.stretch:
            return coefficients
        table = _substitution(complex(self.stretched(1)), complex(self.stretched(1j)), len(coefficients))
        return np.tensordot(coefficients, table, 2)

    def path_per_height(self, shape: tuple[int, int], tilt: complex) -> tuple[Reals, Reals]:
        """The phase in rad that 1 nm more defocus adds at each frequency of `shape`: a part by row, and one by column.

        The anisotropy of this small defocus is left out, so that the two parts just add.
        """
        beam = complex(self.stretched(tilt))
        y, x = (
            -pi * g * (self.wavelength_nm * g + 2 * along)
            for g, along in zip((fft.fftfreq(n, self.pixel_nm) for n in shape), (beam.imag, beam.real), strict=True)
        )
        return y.astype(np.float32), x.astype(np.float32)


def phasor(phase: Reals) -> Complexes:
    """exp(i · phase) in single precision."""
    result = np.empty(phase.shape, np.complex64)
    result.real, result.imag = np.cos(phase), np.sin(phase)
    return result


@lru_cache(8)
def _substitution(of_x: complex, of_y: complex, size: int) -> Reals:
    """[i, j, k, l]: the coefficient of y^k · x^l in Y^i · X^j, where X + iY = of_x · x + of_y · y."""
    table = np.zeros((size,) * 4)
    for i in range(size):
        for j in range(size - i):
            by_power_of_y = np.ones(1)
            for factor in [(of_x.imag, of_y.imag)] * i + [(of_x.real, of_y.real)] * j:
                by_power_of_y = np.convolve(by_power_of_y, factor)
            k = np.arange(i + j + 1)
            table[i, j, k, i + j - k] = by_power_of_y
    return table
