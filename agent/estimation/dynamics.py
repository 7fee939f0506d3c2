"""What happens to the state between two frames: time passes, knobs move, and now and then something breaks.

The state holds the effective aberrations about the standing tilt.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import Enum, auto
from functools import lru_cache

import numpy as np

from agent.config import Config, ProcessNoise
from agent.estimation.kalman import Belief, Transition
from agent.estimation.model import StateModel
from protocols import Knob, Optics
from protocols.aberrations import tilt_matrix
from protocols.arrays import Reals

ACTS_ON = {Knob.DEFOCUS: "c20", Knob.STIGMATOR: "c22", Knob.COMA: "c31"}
# One sigma of what a knob does, as a share of its move. For a trim, it is the gain's error and the hysteresis. Beyond
# that it is so wide that a stuck or reversed knob is no outlier, which costs nothing: the next frames say far more.
TRIM_ERROR, MOVE_ERROR = 0.15, 0.7
TRIM = {Knob.DEFOCUS: 6.0, Knob.STIGMATOR: 5.0, Knob.BEAM_TILT: 50e-6, Knob.COMA: 400.0}
LEAST_ERROR = 0.02  # of TRIM
WARY_ERROR = 1.5  # of a trim, once a knob is under suspicion: a stuck one misses by 1 and a reversed one by 2
SLIP_NM = {"c20": 10.0, "c22": 5.0, "c31": 500.0}  # one sigma: a few tolerances
# No lens is perfectly centred: nm of image jump per unit of the knob, and for any move at all.
IMAGE_JUMP = {Knob.DEFOCUS: 5e-3, Knob.STIGMATOR: 5e-3, Knob.BEAM_TILT: 100.0, Knob.COMA: 3e-5}
LEAST_JUMP_NM = 0.01
ANYWHERE_NM = 200.0  # one sigma of a position about which nothing is known
_SMALL_TILT = 1e-6


def beyond_trims(moves: Mapping[Knob, complex]) -> set[Knob]:
    return {knob for knob, move in moves.items() if abs(move) > TRIM[knob]}


class Break(Enum):
    """A change that no setting announced."""

    STAGE_JUMP = auto()  # the position is unknown again
    DISTURBANCE = auto()  # and so are the aberrations that have knobs
    SLIP = auto()  # those have changed, but by little
    KNOB_FAULT = auto()  # from here on, a trim may do nothing, or the opposite


class Dynamics:
    def __init__(self, config: Config, cs_nm: float | None) -> None:
        self.model = model = StateModel(config, cs_nm, config.process_noise or ProcessNoise())
        still = np.zeros(model.size)
        self._passing = lru_cache(64)(lambda dt: Transition(model.transition(dt), still, model.process_noise(dt)))

    def prior(self) -> Belief:
        """Shifts count from the first good frame, at whatever tilt, so the untilted position is not known."""
        model = self.model
        return Belief(model.prior_mean, np.eye(model.size) + self.reopened(Break.STAGE_JUMP).noise)

    def between(self, dt: float, before: Optics, after: Optics, mean: Reals, *, wary: bool = False) -> Transition:
        """`mean` is the state so far, on which the effect of a standing tilt's error depends."""
        passing = self._passing(round(dt, 9))
        moves = {knob: move for knob in Knob if (move := after[knob] - before[knob])}
        return passing.then(self._correction(moves, mean, wary)) if moves else passing

    def reopened(self, kind: Break) -> Transition:
        model = self.model
        sigmas = np.zeros(model.size)
        if kind is Break.SLIP:
            sigmas = np.array([SLIP_NM.get(name, 0.0) for name in model.names]) / model.scale
        elif kind is not Break.KNOB_FAULT:
            sigmas[[name in SLIP_NM for name in model.names]] = kind is Break.DISTURBANCE
            sigmas[model.slots["c11"]] = ANYWHERE_NM / model.scale[model.slots["c11"]]
        return Transition(np.eye(model.size), np.zeros(model.size), np.diag(sigmas**2))

    def _correction(self, moves: dict[Knob, complex], mean: Reals, wary: bool) -> Transition:
        model = self.model
        matrix: Reals = np.eye(model.size)
        offset, noise = np.zeros(model.size), np.zeros((model.size, model.size))
        variances = np.zeros(model.size)
        for knob, move in moves.items():
            error = max(TRIM_ERROR * abs(move) + LEAST_ERROR * TRIM[knob], MOVE_ERROR * (abs(move) - TRIM[knob]))
            error = max(error, wary * WARY_ERROR * min(abs(move), 2 * TRIM[knob]))
            variances[model.slots["c11"]] += (IMAGE_JUMP[knob] * abs(move) + LEAST_JUMP_NM) ** 2
            if knob is Knob.BEAM_TILT:
                matrix, state = self._tilted(move), mean * model.scale
                for axis in (1, 1j):
                    slope = (self._tilted(move + _SMALL_TILT * axis) - matrix) @ state / _SMALL_TILT
                    noise += np.outer(slope, slope) * error**2
                    variances += ((self._tilted(error * axis) + self._tilted(-error * axis)) @ state - 2 * state) ** 2
            elif where := model.slots.get(ACTS_ON[knob]):
                offset[where] += [move.real, move.imag][: where.stop - where.start]
                variances[where] += error**2
        scale = model.scale
        return Transition(
            matrix * scale / scale[:, None], offset / scale, (noise + np.diag(variances)) / np.outer(scale, scale)
        )

    def _tilted(self, tilt: complex) -> Reals:
        model = self.model
        matrix = np.eye(model.size)
        matrix[model.aberrations, model.aberrations] = tilt_matrix(model.order, tilt)
        matrix[:2, model.rotation] = -tilt.imag, tilt.real
        return matrix
