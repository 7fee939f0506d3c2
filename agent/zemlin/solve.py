"""The aberrations that explain the rings of all tilts: the effective-aberration equation, by least squares.

A fit gives its ring vector only up to a sign, and may be plain wrong. So each fit is read three ways (as it is,
negated, or as an outlier), and the few best readings of the whole tableau are carried along, each a Kalman filter.

The state is the aberrations up to order 4, the amplitude contrast, the errors in scale and direction of the tilts,
and a constant 1 that carries known offsets.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from agent.config import Prior
from protocols.aberrations import Aberrations, components, tilt_matrix, to_vector
from protocols.arrays import Reals
from tracker.rings.fit import RingFit
from tracker.rings.phase import AMPLITUDE, CS, EVEN, FOCUS, FREE_PHASE_RAD, ORDER, Gaussian, ring_prior

ABERRATIONS = len(components(ORDER))
TILTS, ONE = slice(ABERRATIONS + 1, ABERRATIONS + 3), ABERRATIONS + 3
TILT_ERROR = 0.02  # one sigma of the tilts' relative scale, and of their direction in rad
OUTLIER_COST = 10.0  # −2·log of the odds that a fit is wrong
READINGS = 8
HOPELESS = 60.0  # a reading this much worse in χ² than the best is dropped
# What the weak-phase model misses in one frame, as rad of ring phase. Multiple scattering in a thick film acts
# as a change of amplitude contrast and of Cs.
MODEL_ERROR_RAD = 0.02
# Focus that changes from frame to frame, as rad of ring phase. The level that explains the fits best is taken.
UNSTEADINESS_RAD = (0.005, 0.02, 0.06, 0.2)


@dataclass(frozen=True)
class Reading:
    """One way to read the fits so far."""

    state: Gaussian
    signs: tuple[int, ...] = ()  # of each fit; 0 for an outlier
    cost: float = 0.0  # −2·log evidence


def state_prior(cs_nm: float, prior: Prior) -> Gaussian:
    rings = ring_prior(cs_nm)
    mean, sigma = np.zeros(ONE + 1), np.zeros(ONE + 1)
    mean[ONE], sigma[TILTS] = 1, TILT_ERROR
    sigma[:ABERRATIONS] = [getattr(prior, f"{part.name}_nm") for part in components(ORDER)]
    mean[[*EVEN, ABERRATIONS]], sigma[[*EVEN, ABERRATIONS]] = rings.mean, rings.sigma
    return Gaussian(mean, np.diag(sigma**2))


def ring_matrix(tilt: complex, cs_nm: float, offset: Aberrations) -> Reals:
    """Maps the state to the ring vector at this tilt, for a frame whose aberrations were larger by `offset`."""
    matrix = np.zeros((AMPLITUDE + 1, ONE + 1))
    matrix[:AMPLITUDE, :ABERRATIONS] = tilt_matrix(ORDER, tilt)[EVEN]
    matrix[:, ONE] = matrix[:, :ABERRATIONS] @ to_vector(offset, ORDER)
    matrix[AMPLITUDE, ABERRATIONS] = 1
    # Cs adds 2·Cs·|t|² to c20 and Cs·t² to c22. These are their derivatives by the log of t, and by its azimuth.
    induced = cs_nm * tilt**2
    matrix[FOCUS, TILTS] = 2 * np.array(
        [[2 * abs(induced), 0], [induced.real, -induced.imag], [induced.imag, induced.real]]
    )
    return matrix


def predict(reading: Reading, matrix: Reals) -> Gaussian:
    return Gaussian(matrix @ reading.state.mean, matrix @ reading.state.covariance @ matrix.T)


def solve(prior: Gaussian, fits: Sequence[tuple[Reals, RingFit]]) -> list[Reading]:
    """The best readings, best first, of fits that each come with their `ring_matrix`."""
    solutions = []
    for unsteadiness in UNSTEADINESS_RAD:
        readings = [Reading(prior)]
        for matrix, fit in fits:
            readings = extend(readings, matrix, fit, unsteadiness)
        solutions.append(readings)
    return min(solutions, key=lambda readings: readings[0].cost)


def extend(readings: Sequence[Reading], matrix: Reals, fit: RingFit, unsteadiness: float) -> list[Reading]:
    slack = np.zeros(AMPLITUDE + 1)
    slack[FOCUS] = unsteadiness * fit.nm_per_rad
    slack[CS], slack[AMPLITUDE] = (
        MODEL_ERROR_RAD * fit.cs_nm_per_rad,
        FREE_PHASE_RAD if fit.free_phase else MODEL_ERROR_RAD,
    )
    noise = np.eye(len(fit.values)) + (fit.rows * slack**2) @ fit.rows.T
    rows = fit.rows @ matrix
    branches = []
    for reading in readings:
        mean, covariance = reading.state.mean, reading.state.covariance
        root = np.linalg.cholesky(rows @ covariance @ rows.T + noise)
        whiten = solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
        gain = (whiten @ rows @ covariance).T @ whiten
        kept = np.eye(len(mean)) - gain @ rows
        narrowed = kept @ covariance @ kept.T + gain @ noise @ gain.T  # Joseph form
        for sign in (1, -1):
            surprise = sign * fit.values - rows @ mean
            cost = reading.cost + np.sum((whiten @ surprise) ** 2) + 2 * np.log(np.diag(root)).sum()
            branches.append(Reading(Gaussian(mean + gain @ surprise, narrowed), (*reading.signs, sign), cost))
    outlier = OUTLIER_COST + _cost_alone(fit, noise)
    branches += [Reading(reading.state, (*reading.signs, 0), reading.cost + outlier) for reading in readings]
    branches.sort(key=lambda reading: reading.cost)
    return [reading for reading in branches[:READINGS] if reading.cost < branches[0].cost + HOPELESS]


def _cost_alone(fit: RingFit, noise: Reals) -> float:
    """Of a fit that has nothing to do with the other frames."""
    spread = fit.rows @ fit.prior.covariance @ fit.rows.T + noise
    surprise = fit.values - fit.rows @ fit.prior.mean
    return float(surprise @ np.linalg.solve(spread, surprise) + np.linalg.slogdet(spread)[1])
