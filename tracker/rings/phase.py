"""Where Thon rings lie: the power of a weak phase object goes as sin²(phase).

phase = (2π/λ)·(the even part of the effective W) − the specimen's amplitude-contrast angle. It is linear in the
*ring vector*: the even components up to order 4 (c20, c22, c40, c42, c44), then that angle, to which a phase plate
adds. Negating the whole vector gives the same rings.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from protocols.aberrations import basis, components
from protocols.arrays import Complexes, Reals

ORDER = 4
EVEN = [k for k, part in enumerate(components(ORDER)) if part.order % 2 == 0]
FOCUS = slice(0, 3)  # defocus and astigmatism
CS, AMPLITUDE = 3, len(EVEN)

AMPLITUDE_CONTRAST = (0.07, 0.05)  # mean and sigma in rad: 0.04 to 0.14 is reported for carbon and ice
FREE_PHASE_RAD = np.pi  # the rings repeat after π, so this sigma leaves the phase free
CS_SIGMA = (0.1, 2e4)  # a share of the data sheet's value, plus what a corrector leaves, in nm
FOURTH_ORDER_SIGMA_NM = 1e4  # star aberration and fourfold astigmatism
UNKNOWN_FOCUS_NM = 1e4


@dataclass(frozen=True)
class Gaussian:
    """What is known of a vector."""

    mean: Reals
    covariance: Reals

    @property
    def sigma(self) -> Reals:
        return np.sqrt(np.diag(self.covariance))


def ring_prior(cs_nm: float) -> Gaussian:
    """What is known of a ring vector before any image, on a column of this nominal Cs."""
    mean, sigma = np.zeros(AMPLITUDE + 1), np.full(AMPLITUDE + 1, FOURTH_ORDER_SIGMA_NM)
    sigma[FOCUS] = UNKNOWN_FOCUS_NM
    mean[CS], sigma[CS] = cs_nm, CS_SIGMA[0] * abs(cs_nm) + CS_SIGMA[1]
    mean[AMPLITUDE], sigma[AMPLITUDE] = AMPLITUDE_CONTRAST
    return Gaussian(mean, np.diag(sigma**2))


def with_free_phase(prior: Gaussian) -> Gaussian:
    """The same prior, but for a constant phase that may be anything."""
    covariance = prior.covariance.copy()
    covariance[AMPLITUDE, AMPLITUDE] = FREE_PHASE_RAD**2
    return Gaussian(prior.mean, covariance)


def reaching(prior: Gaussian, defocus_nm: float, focus: slice | list[int] = FOCUS) -> Gaussian:
    """The same prior, but so wide in its entries `focus` that it does not pull on a defocus of this size."""
    covariance, where = prior.covariance.copy(), np.arange(len(prior.mean))[focus]
    covariance[where, where] = np.maximum(covariance[where, where], (2 * defocus_nm) ** 2)
    return Gaussian(prior.mean, covariance)


def phase_basis(angles: Complexes, wavelength_nm: float) -> Reals:
    """The phase per unit of each entry of the ring vector: shape (entries, *angles.shape)."""
    return np.concatenate([2 * np.pi / wavelength_nm * basis(ORDER, angles)[EVEN], np.full((1, *angles.shape), -1.0)])


def phase_slope(vector: Reals, angles: Complexes, wavelength_nm: float) -> Complexes:
    """The phase's gradient x + iy, per rad. It tells how fine the rings are, for which c42 and c44 do not matter."""
    radial = vector[0] + vector[CS] * (angles.real**2 + angles.imag**2)
    slope: Complexes = 2 * np.pi / wavelength_nm * (radial * angles + complex(*vector[1:3]) * angles.conj())
    return slope
