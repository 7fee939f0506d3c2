"""The probability that an aberration is outside its tolerance."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

_SIGMAS = np.linspace(-6, 6, 121)
_WEIGHTS = np.exp(-(_SIGMAS**2) / 2) / np.exp(-(_SIGMAS**2) / 2).sum()


def chance_outside(error: complex, sigma: complex, tolerance: float) -> float:
    """For a Gaussian about `error`, whose sigmas along x and y are the parts of `sigma`."""
    if sigma.imag > sigma.real:
        error, sigma = complex(error.imag, error.real), complex(sigma.imag, sigma.real)
    across = error.imag + sigma.imag * _SIGMAS
    half_chord, along = np.sqrt(np.maximum(0, tolerance**2 - across**2)), max(sigma.real, 1e-12 * tolerance)
    return float(_WEIGHTS @ (ndtr((error.real - half_chord) / along) + ndtr((-error.real - half_chord) / along)))


def least_tolerance(error: complex, sigma: complex, chance: float) -> float:
    """The tolerance that is missed with this `chance`."""
    widest = abs(error) + 10 * abs(sigma) + 1e-9
    return float(brentq(lambda each: chance_outside(error, sigma, each) - chance, 1e-9 * widest, widest, rtol=1e-3))
