"""The wave aberration and what a beam tilt does to it. Lengths in nm, angles in rad.

W(θ) = Σ Re[c_mn · conj(θ)^((m+n)/2) · θ^((m−n)/2)] / m, with θ = λg, χ = 2πW/λ and transfer exp(−iχ).
"c31" names order m = 3, foldness n = 1. As a real vector, the coefficients stand in the order of
`components`: by order, then foldness, then real and imaginary part (c_m0 is real).
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from math import comb, sqrt
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from protocols.arrays import Indices, Reals

Aberrations: TypeAlias = Mapping[str, complex]
USABLE_CS_NM = 1e5  # below it, the tilt that would remove any noticeable coma is beyond every limit


class Component(NamedTuple):
    """One real number of an aberration vector."""

    order: int
    foldness: int
    unit: complex  # 1 for the real part, 1j for the imaginary part

    @property
    def name(self) -> str:
        return f"c{self.order}{self.foldness}"


def wavelength_nm(voltage_kv: float) -> float:
    """hc / sqrt(E·(E + 2mc²)), with energies in keV."""
    return 1.23984198 / sqrt(voltage_kv * (voltage_kv + 2 * 510.99895))


@cache
def components(order: int) -> tuple[Component, ...]:
    return tuple(
        Component(m, n, unit)
        for m in range(1, order + 1)
        for n in range(m % 2, m + 1, 2)
        for unit in ((1, 1j) if n else (1,))
    )


@cache
def slots(order: int) -> Mapping[str, slice]:
    """Where each aberration stands in the vector."""
    names = [part.name for part in components(order)]
    return {name: slice(names.index(name), names.index(name) + names.count(name)) for name in names}


def to_vector(aberrations: Aberrations, order: int) -> Reals:
    return np.array([(complex(aberrations.get(part.name, 0)) / part.unit).real for part in components(order)])


def from_vector(vector: Reals, order: int) -> dict[str, complex]:
    return {name: complex(*vector[where]) for name, where in slots(order).items()}


def basis(order: int, angles: ArrayLike) -> Reals:
    """W at complex `angles` for one unit of each component: shape (components, *angles.shape)."""
    theta = np.asarray(angles, complex)
    square = theta.real**2 + theta.imag**2
    return np.array(
        [(unit * theta.conj() ** n).real * square ** ((m - n) // 2) / m for m, n, unit in components(order)]
    )


def wavefront(aberrations: Aberrations, angles: ArrayLike) -> Reals:
    """W in nm at complex `angles`."""
    order = _highest_order(aberrations)
    return np.tensordot(to_vector(aberrations, order), basis(order, angles), 1)


@cache
def tilt_expansion(order: int) -> tuple[Indices, Reals]:
    """The effective-aberration equation (van Hulst et al., arXiv 2601.20561) as a polynomial in the tilt x + iy.

    Returns `powers` (k, 2) and `terms` (k, n, n), such that
    effective = Σ_k x^powers[k, 0] · y^powers[k, 1] · terms[k] @ baseline.
    """
    parts = components(order)
    powers = [(i, j) for i in range(order) for j in range(order - i)]
    terms = np.zeros((len(powers), len(parts), len(parts)))
    for row, (m_out, n_out, unit_out) in enumerate(parts):
        alpha, gamma = (m_out + n_out) // 2, (m_out - n_out) // 2
        for column, (m, n, unit) in enumerate(parts):
            beta, delta = (m + n) // 2, (m - n) // 2
            factor = (0.5 if alpha == gamma else 1.0) * m_out / m / unit_out
            for value, a, b in ((unit, beta, delta), (unit.conjugate(), delta, beta)):
                if weight := comb(a, alpha) * comb(b, gamma):
                    for power, coefficient in _monomials(a - alpha, b - gamma).items():
                        terms[powers.index(power), row, column] += (factor * weight * value * coefficient).real
    return np.array(powers), terms


def _monomials(conjugated: int, plain: int) -> dict[tuple[int, int], complex]:
    """conj(t)^conjugated · t^plain, by powers of x and y."""
    found: dict[tuple[int, int], complex] = {}
    for i in range(conjugated + 1):
        for j in range(plain + 1):
            power = (conjugated + plain - i - j, i + j)
            found[power] = found.get(power, 0) + comb(conjugated, i) * comb(plain, j) * (-1j) ** i * 1j**j
    return found


def tilt_monomials(order: int, tilts: ArrayLike) -> Reals:
    """The powers of `tilt_expansion` at complex `tilts`: shape (*tilts.shape, k)."""
    powers, _ = tilt_expansion(order)
    t = np.asarray(tilts, complex)[..., None]
    values: Reals = t.real ** powers[:, 0] * t.imag ** powers[:, 1]
    return values


def tilt_matrix(order: int, tilt: complex) -> Reals:
    """Maps an aberration vector to the effective one about a tilted beam. Its first two rows are the paper's Ψ."""
    _, terms = tilt_expansion(order)
    return (tilt_monomials(order, tilt) @ terms.reshape(len(terms), -1)).reshape(terms.shape[1:])


def effective(aberrations: Aberrations, tilt: complex) -> dict[str, complex]:
    """The aberrations that a beam tilted by `tilt` sees. Its c11 is the image shift."""
    order = _highest_order(aberrations)
    return from_vector(tilt_matrix(order, tilt) @ to_vector(aberrations, order), order)


@cache
def distortions(order: int) -> Reals:
    """The derivatives of an aberration vector as angles θ grow by ε times θ, iθ, conj(θ) and i·conj(θ): (4, n, n)."""
    angles, step = np.outer(np.linspace(0.3, 1, order), np.exp(1j * np.arange(4 * order))).ravel(), 1e-5
    orders = np.array([part.order for part in components(order)])
    changes = (
        (basis(order, angles + step * by) - basis(order, angles - step * by)) / (2 * step)
        for by in (angles, 1j * angles, angles.conj(), 1j * angles.conj())
    )
    matrices = np.array([np.linalg.lstsq(basis(order, angles).T, each.T)[0] for each in changes])
    return np.where(orders[:, None] == orders, matrices.round(6), 0.0)


def _highest_order(aberrations: Aberrations) -> int:
    return max((int(name[1]) for name in aberrations), default=1)
