"""What a knob really does: its gain and axes, hysteresis, backlash and settling."""

from __future__ import annotations

from dataclasses import dataclass
from math import copysign, exp, log

import numpy as np
from numpy.random import Generator

from protocols import Knob
from sim.scenario import Knobs

# Iron follows the current with a lag that saturates at these values, over moves of _LAG_RANGE times as much.
_LAG = {Knob.DEFOCUS: 2.0, Knob.STIGMATOR: 0.5, Knob.BEAM_TILT: 2e-6, Knob.COMA: 20.0}
_LAG_RANGE = 40.0
# Of a miscalibrated column, in true units.
_MAX_SCALE = {Knob.STIGMATOR: 3.0, Knob.BEAM_TILT: 6.0, Knob.COMA: 3.0}
_MAX_BACKLASH = {Knob.STIGMATOR: 6.0, Knob.BEAM_TILT: 60e-6, Knob.COMA: 0.0}
_MAX_SKEW = 0.1  # the axes differ by up to twice this in length, or in rad from a right angle
_TRUSTED_FOCUS_ERROR = 0.001


@dataclass(frozen=True)
class CoilResponse:
    """A knob at z acts as gain·z + mirror·conj(z), which is any real 2×2 map."""

    gain: complex = 1
    mirror: complex = 0
    lag: float = 0.0  # in the knob's own units, per axis
    backlash: float = 0.0  # the dead travel after a reversal, likewise

    @property
    def scale(self) -> float:
        return max(abs(self.gain), abs(self.mirror))

    def __call__(self, setting: complex) -> complex:
        return self.gain * setting + self.mirror * setting.conjugate()


def factory_response(knob: Knob, knobs: Knobs, rng: Generator) -> CoilResponse:
    own = knobs.focus_gain_error if knob is Knob.DEFOCUS else None
    error = (knobs.gain_error if own is None else own) * rng.uniform(0.6, 1.2) * rng.choice([-1, 1])
    return CoilResponse(gain=float(1 + error), lag=knobs.hysteresis * _LAG[knob])


def miscalibrated_response(knob: Knob, knobs: Knobs, rng: Generator) -> CoilResponse:
    if knob is Knob.DEFOCUS:
        return CoilResponse(gain=1 + _TRUSTED_FOCUS_ERROR * rng.uniform(-1, 1), lag=knobs.hysteresis * _LAG[knob])
    scale = exp(rng.uniform(-1, 1) * log(_MAX_SCALE[knob]))
    main, skew = scale * np.array([1, rng.uniform(0, _MAX_SKEW)]) * np.exp(2j * np.pi * rng.random(2))
    gain, mirror = (skew, main) if rng.random() < 0.5 else (main, skew)
    return CoilResponse(complex(gain), complex(mirror), backlash=rng.uniform(0.3, 1) * _MAX_BACKLASH[knob] / scale)


class Coil:
    """One knob's state. Its value approaches `goal` exponentially."""

    def __init__(self, response: CoilResponse, time_constant_s: float) -> None:
        self.response = response
        self.efficiency = 1.0  # of further moves: 0 when stuck, −1 when reversed
        self.goal = 0j
        self._time_constant_s = time_constant_s
        self._setting = 0j
        self._behind = 0j  # how far the field trails the setting
        self._moved_at = 0.0
        self._moved_from = 0j

    def move(self, setting: complex, time: float) -> None:
        if setting != self._setting:
            self._moved_from, self._moved_at = self.value(time), time
            self.goal, self._behind = self.goal_at(setting), self._behind_at(setting)
            self._setting = setting

    def value(self, time: float) -> complex:
        return self.goal + (self._moved_from - self.goal) * exp((self._moved_at - time) / self._time_constant_s)

    def goal_at(self, setting: complex) -> complex:
        """Where the coil would come to rest if it went to this setting now."""
        travel = setting - self._setting - (self._behind_at(setting) - self._behind)
        return self.goal + self.efficiency * self.response(travel)

    def _behind_at(self, setting: complex) -> complex:
        step = setting - self._setting
        return complex(self._trail(self._behind.real, step.real), self._trail(self._behind.imag, step.imag))

    def _trail(self, behind: float, step: float) -> float:
        if lag := self.response.lag:
            return behind + (copysign(lag, step) - behind) * (1 - exp(-abs(step) / (_LAG_RANGE * lag)))
        return min(max(behind + step, -self.response.backlash / 2), self.response.backlash / 2)
