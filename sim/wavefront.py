"""The wave aberration as a polynomial, re-expanded by the binomial theorem and not by the estimator's equations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from math import comb

import numpy as np

from protocols.arrays import Complexes, Reals
from protocols.errors import BadInput

ORDER = 6
# c_mn multiplies conj(θ)^a · θ^b, with m = a + b and n = a − b.
_POWERS = {f"c{m}{n}": ((m + n) // 2, (m - n) // 2) for m in range(1, ORDER + 1) for n in range(m % 2, m + 1, 2)}
_DEGREES = np.arange(ORDER + 1)
_BINOMIALS = np.array([[comb(n, k) for k in _DEGREES] for n in _DEGREES], float)


@dataclass(frozen=True)
class Wavefront:
    """W(θ) = Σ terms[a, b] · conj(θ)^a · θ^b, in nm. W is real, so `terms` is Hermitian."""

    terms: Complexes

    @classmethod
    def of(cls, aberrations: Mapping[str, complex]) -> Wavefront:
        half = np.zeros((ORDER + 1, ORDER + 1), complex)
        for name, value in aberrations.items():
            if name not in _POWERS:
                raise BadInput(f"{name!r} is not an aberration; the simulator has {', '.join(_POWERS)}")
            a, b = _POWERS[name]
            half[a, b] = value / (2 * (a + b))
        return cls(half + half.conj().T)

    def __add__(self, other: Wavefront) -> Wavefront:
        return Wavefront(self.terms + other.terms)

    def __mul__(self, other: Wavefront) -> Wavefront:
        """The product, without its terms above `ORDER`."""
        terms = np.zeros_like(self.terms)
        for a, b in zip(*other.terms.nonzero(), strict=True):
            terms[a:, b:] += other.terms[a, b] * self.terms[: ORDER + 1 - a, : ORDER + 1 - b]
        return Wavefront(terms * (_DEGREES[:, None] + _DEGREES <= ORDER))

    def derivative(self, along: complex) -> Wavefront:
        """θ ↦ ∇W(θ) · along."""
        half = np.zeros_like(self.terms)
        half[:, :-1] = along * self.terms[:, 1:] * _DEGREES[1:]
        return Wavefront(half + half.conj().T)

    def about(self, tilt: complex) -> Wavefront:
        """θ ↦ W(tilt + θ) − W(tilt)."""
        expand = _BINOMIALS * complex(tilt) ** np.maximum(0, _DEGREES[:, None] - _DEGREES)
        terms = expand.conj().T @ self.terms @ expand
        terms[0, 0] = 0
        return Wavefront(terms)

    def aberrations(self) -> dict[str, complex]:
        return {
            name: complex((a + b) * (self.terms[a, b].real if a == b else 2 * self.terms[a, b]))
            for name, (a, b) in _POWERS.items()
        }

    def cartesian(self) -> Reals:
        """The coefficients [i, j] of y^i · x^j."""
        return np.tensordot(self.terms, _cartesian_monomials(), 2).real


@cache
def _cartesian_monomials() -> Complexes:
    """[a, b, i, j]: the coefficient of y^i · x^j in (x − iy)^a · (x + iy)^b."""
    table = np.zeros((ORDER + 1,) * 4, complex)
    for a in range(ORDER + 1):
        for b in range(ORDER + 1 - a):
            by_power_of_y = np.convolve((_BINOMIALS[a] * (-1j) ** _DEGREES), (_BINOMIALS[b] * 1j**_DEGREES))
            for i in range(a + b + 1):
                table[a, b, i, a + b - i] = by_power_of_y[i]
    return table
