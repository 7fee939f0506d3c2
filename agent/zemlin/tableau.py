"""A Zemlin tableau: diffractograms at several beam tilts, and the aberrations that they show."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from agent.config import Prior
from agent.results import Value
from agent.zemlin.refusals import FRAME_REASONS, RingsRefused, Unsolved
from agent.zemlin.solve import (
    TILT_ERROR,
    TILTS,
    UNSTEADINESS_RAD,
    Reading,
    extend,
    predict,
    ring_matrix,
    solve,
    state_prior,
)
from protocols.aberrations import Aberrations, slots
from protocols.arrays import Reals
from tracker.rings.evidence import Refusal
from tracker.rings.fit import RingFit, find_rings, follow_rings
from tracker.rings.phase import EVEN, FOCUS, ORDER, Gaussian, reaching, ring_prior
from tracker.rings.spectrum import Diffractogram

SIGN_ASSUMED = (
    "the rings do not tell the sign of defocus, so underfocus is assumed; "
    "if this is overfocus, negate the defocus, the astigmatism and any coma"
)
TILTS_DOUBTED = (
    "the rings fit only if the beam was not tilted as stated; "
    "check the tilts' scale and direction, and that the beam settles before each exposure"
)
TILT_SIGMAS = 4.0  # of the tilts' error in scale and direction: beyond it they are not the stated ones
DECISIVE = 25.0  # in χ², for one sign of defocus over the other
MIN_AGREEING = 2 / 3  # of the frames with rings
MEASURED = 0.5  # an aberration is reported once its sigma is below this share of the prior's
# Of ring phase, for defocus and for astigmatism. All frames see one specimen, so its speckle does not average out, nor
# does its departure from a weak phase object, which moves the rings alike in all directions.
SHARED_ERROR_RAD = (0.03, 0.01, 0.01)


@dataclass(frozen=True)
class Panel:
    """One diffractogram of a solved tableau."""

    tilt: complex
    rings: Reals | None  # its own ring vector, with the sign resolved
    band: float = 0.0
    problem: str | None = None  # why it was not used
    summed: bool = False  # it is of the sum of its frames


@dataclass(frozen=True)
class Solution:
    aberrations: dict[str, Value]  # about the untilted beam; only those that the tilts determine
    repeatable: dict[str, Value]  # the same, without the error that all tableaus of this specimen share
    panels: list[Panel]  # in the order they were added
    sign_is_known: bool
    tilts_are_plausible: bool


class Tableau:
    """Each diffractogram is fitted as it is added, from what the earlier ones predict where that is possible."""

    def __init__(self, cs_nm: float, prior: Prior, *, phase_plate: bool = False) -> None:
        """With a `phase_plate`, each diffractogram has a constant phase of its own."""
        self._cs_nm, self._phase_plate = cs_nm, phase_plate
        self._rings = ring_prior(cs_nm)
        self._prior = state_prior(cs_nm, prior)
        self._readings = [Reading(self._prior)]
        self._tilts: list[complex] = []
        self._fits: dict[int, tuple[Reals, RingFit]] = {}
        self._refusals: dict[int, Refusal] = {}

    @property
    def with_rings(self) -> int:
        return len(self._fits)

    def add(
        self,
        spectrum: Diffractogram | None,
        tilt: complex,
        *,
        thorough: bool = False,
        offset: Aberrations | None = None,
    ) -> Panel:
        """None stands for a blank frame. `thorough` spends more time, for a spectrum that stands alone.

        `offset` is what other settings of the knobs added to this frame's aberrations.
        The panel is provisional: only `solve` settles its sign, and whether it agrees with the others.
        """
        index, matrix = len(self._tilts), ring_matrix(tilt, self._cs_nm, offset or {})
        self._tilts.append(tilt)
        if spectrum is not None:
            expected = predict(self._readings[0], matrix)
            followed = None if self._phase_plate else follow_rings(spectrum, expected, self._rings)
            fit = followed or find_rings(spectrum, self._rings, thorough=thorough, phase_plate=self._phase_plate)
            if isinstance(fit, Refusal):
                self._refusals[index] = fit
            else:
                self._prior = reaching(self._prior, fit.vector[0], EVEN[FOCUS])
                if not self._fits:
                    self._readings = [Reading(self._prior)]
                self._fits[index] = matrix, fit
                self._readings = extend(self._readings, matrix, fit, UNSTEADINESS_RAD[-1])
        return self._panel(index, 1 if index in self._fits else None)

    def solve(self, *, assume_overfocus: bool = False) -> Solution:
        """Raises NoEstimate. The assumption counts only where the rings do not tell the sign of defocus."""
        refusals = Counter(self._refusals.values())
        if refusals[Refusal.PHASE_PLATE] > len(self._fits):  # then the others are likely to have been misread
            raise RingsRefused(Refusal.PHASE_PLATE)
        if not self._fits:
            commonest = max(refusals, key=lambda each: (refusals[each], each.value), default=Refusal.NO_RINGS)
            raise RingsRefused(commonest)
        reading, sign_is_known = _choose_sign(solve(self._prior, list(self._fits.values())), assume_overfocus)
        signs = dict(zip(self._fits, reading.signs, strict=True))
        used = [fit for index, (_, fit) in self._fits.items() if signs[index]]
        if len(used) < MIN_AGREEING * len(signs):
            raise Unsolved(
                "wrong_tilts",
                f"only {len(used)} of the {len(signs)} diffractograms with rings agree on one set of aberrations. "
                "Check Cs, and that the tilts are in the frames' order and on the camera's axes",
            )
        covariance = reading.state.covariance.copy()
        focus = EVEN[FOCUS]
        covariance[focus, focus] += np.square(SHARED_ERROR_RAD) * np.median([fit.nm_per_rad for fit in used]) ** 2
        aberrations = _determined(Gaussian(reading.state.mean, covariance), self._prior)
        if not {"c20", "c22"} <= aberrations.keys():
            raise Unsolved(
                "undetermined",
                "the diffractograms with rings do not fix defocus and astigmatism; add an untilted frame",
            )
        panels = [self._panel(k, signs.get(k)) for k in range(len(self._tilts))]
        plausible = bool(np.linalg.norm(reading.state.mean[TILTS]) < TILT_SIGMAS * TILT_ERROR)
        return Solution(aberrations, _determined(reading.state, self._prior), panels, sign_is_known, plausible)

    def evidence_against_mirror(self) -> float:
        """In χ²: how much better the tilts explain the rings than their mirror images do. For frames with no offset."""
        mirrored = [
            (ring_matrix(self._tilts[k].conjugate(), self._cs_nm, {}), fit) for k, (_, fit) in self._fits.items()
        ]
        return float(solve(self._prior, mirrored)[0].cost - solve(self._prior, list(self._fits.values()))[0].cost)

    def unsolved(self) -> list[Panel]:
        """The panels of a tableau that has no solution."""
        return [self._panel(k, 0 if k in self._fits else None) for k in range(len(self._tilts))]

    def _panel(self, index: int, sign: int | None) -> Panel:
        if sign is None:
            return Panel(self._tilts[index], None, problem=FRAME_REASONS[self._refusals.get(index, Refusal.NO_RINGS)])
        _, fit = self._fits[index]
        problem = None if sign else "its rings disagree with the other frames"
        return Panel(self._tilts[index], (sign or 1) * fit.vector, fit.band, problem)


def spread_out(tilts: Mapping[int, complex], most: int, spacing: float | None = None) -> list[int]:
    """The least tilted, then each time the one farthest from those chosen, while that is more than `spacing`."""
    chosen = [min(tilts, key=lambda k: abs(tilts[k]))]
    while len(chosen) < min(most, len(tilts)):
        gaps = {k: min(abs(tilts[k] - tilts[j]) for j in chosen) for k in tilts if k not in chosen}
        farthest = max(gaps, key=gaps.__getitem__)
        if spacing is not None and gaps[farthest] <= spacing:
            break
        chosen.append(farthest)
    return chosen


def _choose_sign(readings: list[Reading], overfocus: bool) -> tuple[Reading, bool]:
    """Among readings that fit about equally well, the best one on the assumed side of focus."""
    where = slots(ORDER)["c20"].start
    rivals = [reading for reading in readings if reading.cost < readings[0].cost + DECISIVE]
    assumed = [reading for reading in rivals if (reading.state.mean[where] > 0) == overfocus]
    chosen = (assumed or rivals)[0]
    flipped = any(np.dot(reading.signs, chosen.signs) < 0 for reading in rivals)
    return (chosen, False) if flipped else (readings[0], True)


def _determined(state: Gaussian, prior: Gaussian) -> dict[str, Value]:
    found = {}
    for name, where in slots(ORDER).items():
        if np.all(state.sigma[where] < MEASURED * prior.sigma[where]):
            value, sigma = complex(*state.mean[where]), complex(*state.sigma[where])
            found[name] = Value(re_nm=value.real, im_nm=value.imag, sigma_re_nm=sigma.real, sigma_im_nm=sigma.imag)
    return found
