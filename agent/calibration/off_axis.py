"""What the filter's belief says of the tilt and the astigmatism that an image shift adds, and of what cancels them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from agent.control.chance import chance_outside
from agent.estimation.forward import map_rows
from agent.estimation.observation import Known
from agent.estimation.states import Belief, States, gain_of
from agent.microscope.response import LinearMap
from protocols import Knob
from protocols.arrays import Reals

EFFECTS = {Knob.BEAM_TILT: "shift_tilt", Knob.STIGMATOR: "shift_c22"}  # by the knob that cancels each
CORRECTS = {Knob.BEAM_TILT: "c31", Knob.STIGMATOR: "c22"}
RIM = np.exp(1j * np.pi * np.arange(12) / 12)  # opposite shifts have the same errors


@dataclass(frozen=True)
class Added:
    """Coma or astigmatism beyond that of the unshifted column, in nm, with its sigmas along x and y."""

    value: complex
    sigmas: complex

    @property
    def sigma(self) -> float:
        return max(self.sigmas.real, self.sigmas.imag)


@dataclass(frozen=True, eq=False)
class OffAxis:
    """Shifts are in nm, and moves in true units as the column counts them. The knobs' gains are the filter's."""

    states: States
    belief: Belief

    def known(self) -> dict[str, Known]:
        places = {name: self.states.slots[name] for name in EFFECTS.values()}
        return {
            name: Known(self.belief.mean[at].tolist(), self.belief.sigma[at].tolist()) for name, at in places.items()
        }

    def cancelling(self, shift: complex) -> dict[Knob, complex]:
        return {knob: -self._gain(knob).inverse(self._map(name)(shift)) for knob, name in EFFECTS.items()}

    def added(self, shift: complex, moves: Mapping[Knob, complex]) -> dict[str, Added]:
        """By aberration, at this shift and with these moves."""
        found = {}
        for knob, name in CORRECTS.items():
            rows, move = self._rows(knob, shift, moves.get(knob, 0j)), moves.get(knob, 0j)
            sigmas = np.sqrt((rows @ self.belief.covariance @ rows.T).diagonal())
            nm = self.nm_per_unit(knob)
            found[name] = Added(nm * (move + complex(*rows @ self.belief.mean)), abs(nm) * complex(*sigmas))
        return found

    def worst(self, radius: float, tolerance: Mapping[str, float]) -> tuple[float, dict[str, float]]:
        """With the cancelling moves, in the worst direction: the chance of leaving a tolerance, and each sigma."""
        rim = [self.added(shift, self.cancelling(shift)) for shift in (radius * RIM).tolist()]
        chance = max(
            sum(chance_outside(0j, left.sigmas, tolerance[name]) for name, left in each.items()) for each in rim
        )
        return chance, {name: max(each[name].sigma for each in rim) for name in CORRECTS.values()}

    def matrix(self, knob: Knob, to_own: LinearMap) -> tuple[Reals, Reals]:
        """What to add to the knob for each nm of shift, in its own units, and the sigma of each element."""
        to_setting, columns, sigmas = _matrix(to_own @ self._gain(knob).inverse), [], []
        for shift in (1 + 0j, 1j):
            move = self.cancelling(shift)[knob]
            rows = to_setting @ self._rows(knob, shift, move)
            columns.append([to_own(move).real, to_own(move).imag])
            sigmas.append(np.sqrt((rows @ self.belief.covariance @ rows.T).diagonal()))
        return np.transpose(columns), np.transpose(sigmas)

    def nm_per_unit(self, knob: Knob) -> float:
        """Of the aberration that the knob corrects."""
        return 3 * float(self.belief.mean[self.states.slots["c40"]][0]) if knob is Knob.BEAM_TILT else 1.0

    def _rows(self, knob: Knob, shift: complex, move: complex) -> Reals:
        rows = np.zeros((2, self.states.size))
        by_shift, by_move = map_rows(np.array([shift, move], complex))
        rows[:, self.states.slots[EFFECTS[knob]]], rows[:, self.states.slots[gain_of(knob)]] = by_shift, by_move
        return rows

    def _gain(self, knob: Knob) -> LinearMap:
        return self._map(gain_of(knob), 1.0)

    def _map(self, name: str, nominal: float = 0.0) -> LinearMap:
        a, b, c, d = self.belief.mean[self.states.slots[name]].tolist()
        return LinearMap.of(nominal + complex(a, b), complex(c, d))


def measured_alone(before: Added, after: Added) -> Added:
    """What the frames between two beliefs have said by themselves, and so without the pull of the earlier one."""
    values, sigmas = [], []
    for part in ("real", "imag"):
        was, now, wide, narrow = (getattr(z, part) for z in (before.value, after.value, before.sigmas, after.sigmas))
        share = max(1 - (narrow / wide) ** 2, 1e-6)
        values.append(was + (now - was) / share)
        sigmas.append(narrow / share**0.5)
    return Added(complex(*values), complex(*sigmas))


def _matrix(linear: LinearMap) -> Reals:
    return np.array([[linear.x.real, linear.y.real], [linear.x.imag, linear.y.imag]])
