"""From an estimate to a verdict or a correction. No state, no I/O."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from math import hypot

from agent.config import Config
from agent.results import USUAL_NAMES, Value, target_nm
from protocols import Knob
from protocols.aberrations import USABLE_CS_NM, effective

Estimate = Mapping[str, Value]

CONFIRM_SIGMAS = 3.0  # between the estimate and the edge of its tolerance
SIGNIFICANT = 3.0  # sigmas; a smaller error starts no correction
ALONG_FOR_THE_RIDE = 2.0  # sigmas; a smaller error is not even part of one
TRIM = 2.0  # tolerances; a correction this small can do no harm, and needs one sigma less
LAST_TRIM = 1.0  # sigmas; enough once only the error itself, and not its sigma, stands in the way of confirming
NEGLIGIBLE = 0.2  # of the tolerance
# To hold an alignment, nothing moves until it may be outside tolerance: the margin, and the share that is left alone.
HOLD_SIGMAS, HOLD_SHARE = 2.0, 0.5
# A knob whose effect misses its move by more than this share of it does too little, too much, or the wrong thing.
WORST_MISS = 0.75
CROSSTALK = 0.1  # the share of a defocus or stigmator move that may show in the other
TILT_CROSSTALK = 1.0  # likewise, of what a standing tilt does to them

NO_KNOB = "no knob may be moved; raise the limits, or pass --measure-only"


@dataclass(frozen=True)
class Plan:
    moves: dict[Knob, complex]
    before: Estimate
    expected: dict[str, complex]  # the aberrations afterwards, if the knobs are true
    by_tilt: dict[str, complex]  # the part of the change that the standing tilt makes


class Corrector:
    """`allowed` clips a knob's move to the limits. `holding` says that the microscope was aligned a short while ago."""

    def __init__(
        self,
        config: Config,
        knobs: Collection[Knob],
        cs_nm: float | None,
        allowed: Callable[[Knob, complex], complex],
        *,
        holding: bool = False,
    ) -> None:
        self._margin, self._left_alone = (HOLD_SIGMAS, HOLD_SHARE) if holding else (CONFIRM_SIGMAS, NEGLIGIBLE)
        self._target, self._cs_nm, self._allowed = config.target.defocus_nm, cs_nm, allowed
        self._tolerance = config.tolerance.by_name()
        coma = Knob.COMA if Knob.COMA in knobs else Knob.BEAM_TILT
        self._knobs = {"c20": Knob.DEFOCUS, "c22": Knob.STIGMATOR, "c31": coma}
        self._available = knobs

    def correctable(self, estimate: Estimate) -> list[str]:
        names = [name for name, knob in self._knobs.items() if knob in self._available and name in estimate]
        tilt_is_useless = self._knobs["c31"] is Knob.BEAM_TILT and abs(self._cs(estimate)) < USABLE_CS_NM
        return [name for name in names if name != "c31" or not tilt_is_useless]

    def knob(self, name: str) -> Knob:
        return self._knobs[name]

    def error(self, name: str, value: complex) -> complex:
        return value - target_nm(name, self._target)

    def unconfirmed(self, estimate: Estimate, slack_sigmas: float = 0.0) -> list[str]:
        sigmas = self._margin - slack_sigmas
        return [
            name
            for name in self.correctable(estimate)
            if abs(self.error(name, estimate[name].value)) + sigmas * estimate[name].sigma > self._tolerance[name]
        ]

    def plan(self, estimate: Estimate) -> Plan | None:
        """None if no correction is due. A plan with no moves means that the limits leave no room for it."""
        due = [name for name in self.unconfirmed(estimate) if self._stands_out(name, estimate, SIGNIFICANT)]
        if not due:
            return None
        names, now = self.correctable(estimate), {name: value.value for name, value in estimate.items()}
        now.setdefault("c40", self._cs(estimate))
        moves, tilted = {}, now
        if (
            "c31" in names
            and self._stands_out("c31", estimate, ALONG_FOR_THE_RIDE)
            and self._knobs["c31"] is not Knob.COMA
        ):
            moves[Knob.BEAM_TILT] = self._within_limits("c31", _coma_free_tilt(now), estimate, 3 * abs(now["c40"]))
            tilted = effective(now, moves[Knob.BEAM_TILT])
        expected = dict(tilted)
        for name in (name for name in names if self._knobs[name] is not Knob.BEAM_TILT):
            if self._stands_out(name, estimate, ALONG_FOR_THE_RIDE, tilted[name]):
                moves[self._knobs[name]] = move = self._within_limits(name, -self.error(name, tilted[name]), estimate)
                expected[name] += move
        blocked = not any(moves.get(self._knobs[name]) for name in due)
        if blocked and not all(self._at_limit(name, estimate) for name in due):
            return None
        moves = {} if blocked else {knob: move for knob, move in moves.items() if move}
        return Plan(moves, estimate, expected, {name: tilted[name] - now[name] for name in now})

    def failure(self, plan: Plan, after: Estimate, names: Collection[str] = USUAL_NAMES) -> str | None:
        """What went wrong with a correction, if later frames show that something did."""
        for name, knob in self._knobs.items():
            if name not in names or knob not in plan.moves:
                continue
            before, found = plan.before[name], after[name]
            allowance = SIGNIFICANT * hypot(before.sigma, found.sigma) + NEGLIGIBLE * self._tolerance[name]
            if name != "c31":
                other = plan.moves.get(Knob.STIGMATOR if name == "c20" else Knob.DEFOCUS, 0)
                allowance += CROSSTALK * abs(other) + TILT_CROSSTALK * abs(plan.by_tilt[name])
            intended, happened = plan.expected[name] - before.value, found.value - before.value
            if abs(happened - intended) > WORST_MISS * abs(intended) + allowance:
                was, now = (abs(self.error(name, value.value)) for value in (before, found))
                effect = (
                    "made it worse"
                    if now > was + SIGNIFICANT * hypot(before.sigma, found.sigma)
                    else "did not have its effect"
                )
                return (
                    f"a correction of {USUAL_NAMES[name]} {effect} (from {was:.1f} to {now:.1f} nm off target), "
                    f"so the {knob.replace('_', ' ')} knob is stuck, reversed or miscalibrated"
                )
        return None

    def _cs(self, estimate: Estimate) -> float:
        return estimate["c40"].re_nm if "c40" in estimate else self._cs_nm or 0.0

    def _stands_out(self, name: str, estimate: Estimate, sigmas: float, value: complex | None = None) -> bool:
        error = abs(self.error(name, estimate[name].value if value is None else value))
        sigmas -= error < TRIM * self._tolerance[name]
        if self._margin * estimate[name].sigma < self._tolerance[name]:
            sigmas = min(sigmas, LAST_TRIM)
        return error > max(sigmas * estimate[name].sigma, self._left_alone * self._tolerance[name])

    def _within_limits(self, name: str, move: complex, estimate: Estimate, nm_per_unit: float = 1.0) -> complex:
        """A move that the limits cut to less than the estimate's own error waits: its effect could not be checked."""
        allowed = self._allowed(self._knobs[name], move)
        cut = abs(allowed) < abs(move) and abs(allowed) * nm_per_unit < estimate[name].sigma
        return 0j if cut else allowed

    def _at_limit(self, name: str, estimate: Estimate) -> bool:
        knob, value = self._knobs[name], estimate[name]
        nm_per_unit = 3 * self._cs(estimate) if knob is Knob.BEAM_TILT else 1.0
        room = abs(self._allowed(knob, -self.error(name, value.value) / nm_per_unit) * nm_per_unit)
        return room < NEGLIGIBLE * self._tolerance[name] and abs(self.error(name, value.value)) > self._tolerance[name]


def _coma_free_tilt(aberrations: Mapping[str, complex]) -> complex:
    """Δc31 = 3·Cs·t, and a little from the other terms of order 4 and above."""
    tilt = 0j
    for _ in range(3):
        tilt -= effective(aberrations, tilt)["c31"] / (3 * aberrations["c40"].real)
    return tilt
