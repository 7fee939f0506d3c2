"""The state-space model of van Hulst et al. (arXiv 2601.20561), on states divided by their prior sigmas.

The state is the aberration vector, the rotation (angle × defocus), the x drift's derivatives, then the y drift's.
"""

from __future__ import annotations

from math import factorial

import numpy as np
from numpy.typing import ArrayLike

from agent.config import Config, ProcessNoise
from protocols.aberrations import components, slots, tilt_expansion, tilt_monomials
from protocols.arrays import Reals

# With no data sheet, Cs may be anything from a corrected column's zero to a wide pole gap's 6 mm.
UNKNOWN_CS_NM, UNKNOWN_CS_SIGMA_NM = 1.5e6, 2e6


class StateModel:
    """Gives C(tilt), A(dt) and Q(dt). `scale` turns a state into nm; measurements stay in nm.

    `cs_nm` is the prior's mean of c40, or None if it is not known. `process_noise` None means none at all.
    """

    def __init__(self, config: Config, cs_nm: float | None, process_noise: ProcessNoise | None) -> None:
        self.order, self.drift_order = config.model.order, config.model.drift_order
        parts, prior = components(self.order), config.prior
        drift = ["drift", "drift2", *(f"drift{k}" for k in range(3, self.drift_order + 1))][: self.drift_order]
        drift_sigmas = [prior.drift_nm_s, prior.drift_nm_s2, *[prior.drift_nm_s3] * self.drift_order][: len(drift)]
        self.names = [*(part.name for part in parts), "rotation", *drift, *drift]
        self.size = len(self.names)
        self.slots = slots(self.order)
        self.aberrations = slice(0, len(parts))
        self.rotation = len(parts)
        # Per axis: the position, then its derivatives.
        self.motion = np.array(
            [[axis, *range(len(parts) + 1 + axis * len(drift), self.size)][: len(drift) + 1] for axis in (0, 1)]
        )
        sigmas = [getattr(prior, f"{part.name}_nm", prior.higher_order_nm) for part in parts]
        self.scale: Reals = np.array([*sigmas, prior.rotation_nm, *drift_sigmas, *drift_sigmas], float)
        self.prior_mean: Reals = np.zeros(self.size)
        if where := self.slots.get("c40"):
            if cs_nm is None:
                self.scale[where] = np.maximum(self.scale[where], UNKNOWN_CS_SIGMA_NM)
            self.prior_mean[where] = (UNKNOWN_CS_NM if cs_nm is None else cs_nm) / self.scale[where]
        self._terms = self._observation_terms()
        self._transition_terms = self._taylor_terms()
        self._noise_terms = self._walk_terms(process_noise)

    def observation(self, tilts: ArrayLike) -> Reals:
        """C at complex `tilts`: shape (*tilts.shape, 2, size)."""
        return self._combine(tilt_monomials(self.order, tilts))

    def observation_gradient(self, tilts: ArrayLike) -> tuple[Reals, Reals]:
        """The derivatives of C by the tilt's x and by its y."""
        i, j = tilt_expansion(self.order)[0].T
        t = np.asarray(tilts, complex)[..., None]
        by_x = i * t.real ** np.maximum(i - 1, 0) * t.imag**j
        by_y = j * t.real**i * t.imag ** np.maximum(j - 1, 0)
        return self._combine(by_x), self._combine(by_y)

    def transition(self, dt: float) -> Reals:
        """A over `dt` seconds, which may be negative."""
        return self._polynomial(self._transition_terms, dt)

    def process_noise(self, dt: float) -> Reals:
        """Q over `dt` seconds."""
        return self._polynomial(self._noise_terms, abs(dt))

    def _polynomial(self, terms: Reals, dt: float) -> Reals:
        value: Reals = dt ** np.arange(len(terms), dtype=float) @ terms.reshape(len(terms), -1)
        return value.reshape(self.size, self.size)

    def _combine(self, monomials: Reals) -> Reals:
        return (monomials @ self._terms).reshape(*monomials.shape[:-1], 2, self.size)

    def _observation_terms(self) -> Reals:
        powers, expansion = tilt_expansion(self.order)
        terms = np.zeros((len(powers), 2, self.size))
        terms[:, :, self.aberrations] = expansion[:, :2]
        terms[powers.tolist().index([0, 1]), 0, self.rotation] = -1
        terms[powers.tolist().index([1, 0]), 1, self.rotation] = 1
        return (terms * self.scale).reshape(len(powers), -1)

    def _taylor_terms(self) -> Reals:
        terms = np.zeros((self.drift_order + 1, self.size, self.size))
        terms[0] = np.eye(self.size)
        for power in range(1, self.drift_order + 1):
            terms[power, self.motion[:, :-power], self.motion[:, power:]] = 1 / factorial(power)
        return terms * self.scale / self.scale[:, None]

    def _walk_terms(self, walks: ProcessNoise | None) -> Reals:
        """Q by powers of dt. A random walk q of the velocity integrates to q²·[[dt³/3, dt²/2], [dt²/2, dt]]."""
        terms = np.zeros((4, self.size, self.size))
        if walks is not None:
            terms[1] = np.diag([getattr(walks, f"{name}_nm", 0.0) ** 2 for name in self.names])
            if self.drift_order:
                position, velocity, q = self.motion[:, 0], self.motion[:, 1], walks.drift_nm_s**2
                terms[1, velocity, velocity] = q
                terms[2, position, velocity] = terms[2, velocity, position] = q / 2
                terms[3, position, position] = q / 3
        return terms / np.outer(self.scale, self.scale)
