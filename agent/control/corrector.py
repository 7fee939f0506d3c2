"""From an estimate to the chance of being within tolerance, and to a correction. No state, no I/O."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from math import prod
from typing import Protocol

from agent.config import Config
from agent.control.chance import chance_outside
from agent.estimation.estimate import Cause, Gain
from agent.results import Value, target_nm
from protocols import Knob
from protocols.aberrations import USABLE_CS_NM, effective

Values = Mapping[str, Value]

SIGNIFICANT = 3.0  # sigmas; a smaller error starts a correction only if that would end the run
NEGLIGIBLE = 0.1  # of the tolerance; a smaller error, or one within its noise, is not even part of a correction
USABLE_GAIN = 0.5  # a knob that is further than this from its nominal effect is not made up for, but given up


class KnobModel(Protocol):
    @property
    def limits(self) -> Collection[Knob]:
        """Those that may be moved."""

    def allowed(self, knob: Knob, move: complex) -> complex:
        """As much of this move as the limits leave, in whole steps of the knob."""

    def smallest_step(self, knob: Knob) -> float: ...


class Corrector:
    def __init__(self, config: Config, knobs: KnobModel, cs_nm: float | None) -> None:
        self._target, self._cs_nm, self.knobs = config.target.defocus_nm, cs_nm, knobs
        self.tolerance, self.risk = config.tolerance.by_name(), 1 - config.tolerance.confidence
        coma = Knob.COMA if Knob.COMA in knobs.limits else Knob.BEAM_TILT
        self.knob = {"c20": Knob.DEFOCUS, "c22": Knob.STIGMATOR, "c31": coma}

    def correctable(self, estimate: Values) -> list[str]:
        names = [name for name, knob in self.knob.items() if knob in self.knobs.limits and name in estimate]
        tilt_is_useless = self.knob["c31"] is Knob.BEAM_TILT and abs(self._cs(estimate)) < USABLE_CS_NM
        return [name for name in names if name != "c31" or not tilt_is_useless]

    def errors(self, estimate: Values) -> dict[str, complex]:
        return {name: estimate[name].value - target_nm(name, self._target) for name in self.correctable(estimate)}

    def chances(self, estimate: Values, errors: Mapping[str, complex] | None = None) -> dict[str, float]:
        """Of each aberration being outside its tolerance: now, or if it had these errors."""
        errors = self.errors(estimate) if errors is None else errors
        return {
            name: chance_outside(each, estimate[name].sigmas, self.tolerance[name]) for name, each in errors.items()
        }

    def is_confirmed(self, estimate: Values, errors: Mapping[str, complex] | None = None) -> bool:
        return prod(1 - each for each in self.chances(estimate, errors).values()) >= 1 - self.risk

    def obstacle(self, names: Collection[str], errors: Mapping[str, complex]) -> Cause:
        """Why the knobs cannot remove these errors."""
        nm = {knob: 3 * abs(self._cs_nm or 0.0) if knob is Knob.BEAM_TILT else 1.0 for knob in Knob}
        coarse = all(abs(errors[n]) <= self.knobs.smallest_step(self.knob[n]) * nm[self.knob[n]] for n in names)
        return Cause.KNOB_STEP if coarse else Cause.KNOB_LIMITS

    def plan(self, estimate: Values, gains: Mapping[Knob, Gain] | None = None) -> dict[Knob, complex]:
        """The moves that are due: those that remove a sure error, or after which all would be confirmed."""
        moves, left = self.best_moves(estimate, gains)
        now, then, errors = self.chances(estimate), self.chances(estimate, left), self.errors(estimate)
        gained = {name: abs(errors[name]) - abs(left[name]) for name in errors if self.knob[name] in moves}
        sure = any(
            abs(errors[name]) > SIGNIFICANT * estimate[name].sigma
            and by > estimate[name].sigma
            and now[name] > self.risk / len(now)
            for name, by in gained.items()
        )
        last = self.is_confirmed(estimate, left) and sum(then.values()) < sum(now.values()) / SIGNIFICANT
        return moves if (sure or last) and not self.is_confirmed(estimate) else {}

    def best_moves(
        self, estimate: Values, gains: Mapping[Knob, Gain] | None = None, *, however_small: bool = False
    ) -> tuple[dict[Knob, complex], dict[str, complex]]:
        """What the limits allow of a correction, due or not, and the errors that it would leave."""
        now = {"c40": complex(self._cs(estimate)), **{name: value.value for name, value in estimate.items()}}
        moves, names = {}, self.correctable(estimate)

        def moved(name: str, wanted: complex) -> complex:
            knob, error = self.knob[name], abs(now[name] - target_nm(name, self._target))
            sigma, tolerance = estimate[name].sigma, self.tolerance[name]
            noise = sigma * (1 if 2 * sigma < tolerance else SIGNIFICANT)
            if error <= max(noise, NEGLIGIBLE * tolerance) and not however_small:
                return 0j
            gain = (gains or {}).get(knob, Gain())
            gain = gain if abs(gain.direct - 1) + abs(gain.mirror) < USABLE_GAIN else Gain()
            moves[knob] = move = self.knobs.allowed(knob, gain.move_for(wanted))
            return gain.direct * move + gain.mirror * move.conjugate()

        if "c31" in names and self.knob["c31"] is Knob.BEAM_TILT:
            now = effective(now, moved("c31", _coma_free_tilt(now)))
        for name in (name for name in names if self.knob[name] is not Knob.BEAM_TILT):
            now[name] += moved(name, target_nm(name, self._target) - now[name])
        left = {name: now[name] - target_nm(name, self._target) for name in names}
        return {knob: move for knob, move in moves.items() if move}, left

    def intended(self, estimate: Values, moves: Mapping[Knob, complex]) -> dict[str, complex]:
        """The aberrations after these moves, by knobs that do as they are told."""
        now = {"c40": complex(self._cs(estimate)), **{name: value.value for name, value in estimate.items()}}
        now = effective(now, moves.get(Knob.BEAM_TILT, 0j))
        return {
            name: now[name] + moves.get(knob, 0j) * (knob is not Knob.BEAM_TILT) for name, knob in self.knob.items()
        }

    def _cs(self, estimate: Values) -> float:
        return estimate["c40"].re_nm if "c40" in estimate else self._cs_nm or 0.0


def _coma_free_tilt(aberrations: Mapping[str, complex]) -> complex:
    """Δc31 = 3·Cs·t, and a little from the other terms of order 4 and above."""
    tilt = 0j
    for _ in range(3):
        tilt -= effective(aberrations, tilt)["c31"] / (3 * aberrations["c40"].real)
    return tilt
