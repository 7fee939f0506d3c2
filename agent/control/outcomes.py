"""What each correction really did, and whether a knob is to blame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import hypot, inf

from agent.control.corrector import SIGNIFICANT, USABLE_GAIN, Corrector, Values
from agent.estimation.dynamics import TRIM
from agent.estimation.estimate import Estimate
from protocols import Knob

GAIN_ERROR = 0.08  # by this share a working knob may miss, beyond the noise


@dataclass(frozen=True)
class Outcome:
    moves: Mapping[Knob, complex]
    before: Values
    intended: Mapping[str, complex]  # the aberrations that it was to leave
    safe: bool = False  # each knob had shown what it does, or was to move by less than the tolerance
    after: Values | None = None  # until trusted frames have followed
    verified: bool = False  # enough of them. One alone may seem to fit whatever an untried knob did

    def gain(self, name: str, knob: Knob) -> tuple[complex, float]:
        """The knob's effect over the intended one, and how far that may be off."""
        change = self.intended[name] - self.before[name].value if knob is Knob.BEAM_TILT else self.moves[knob]
        if not (self.after and change):
            return 1, inf
        margin = SIGNIFICANT * hypot(self.before[name].sigma, self.after[name].sigma) / abs(change)
        return 1 + (self.after[name].value - self.intended[name]) / change, margin

    def miss_nm(self, name: str) -> float:
        return abs(self.after[name].value - self.intended[name]) if self.after else 0.0

    def missed(self, name: str, knob: Knob) -> bool:
        """Surely, and by far."""
        gain, margin = self.gain(name, knob)
        return abs(gain - 1) > max(margin, USABLE_GAIN)


@dataclass(frozen=True)
class Failure:
    name: str
    gain: complex
    corrections: int  # since it began, the first one included


def expected_of(corrector: Corrector, estimate: Estimate, moves: Mapping[Knob, complex]) -> Outcome:
    before, intended = estimate.aberrations, corrector.intended(estimate.aberrations, moves)
    safe = all(
        estimate.gains[knob].shown or abs(intended[name] - before[name].value) < corrector.tolerance[name]
        for name, knob in corrector.knob.items()
        if knob in moves
    )
    return Outcome(moves, before, intended, safe)


def failed_knob(corrector: Corrector, outcomes: Sequence[Outcome]) -> Failure | None:
    """A specimen that changes just after a move looks like a failed knob, but not twice in a row.

    Nor does it happen to undo or to reverse the move exactly. A trim may be lost in the backlash, so it counts for
    less, and a miss that is well within the tolerance, such as a lens's creep, counts for nothing.
    The coma's knob comes first, as it also moves the other two.
    """
    for name, knob in reversed(corrector.knob.items()):
        misses, gains, since = 0.0, [], 0
        for back, outcome in ((k, each) for k, each in enumerate(reversed(outcomes), 1) if knob in each.moves):
            gain, margin = outcome.gain(name, knob)
            if outcome.verified and abs(gain - 1) + margin / SIGNIFICANT < USABLE_GAIN:  # here it worked
                break
            since = back
            if outcome.missed(name, knob) and outcome.miss_nm(name) > corrector.tolerance[name] / 4:
                exact = margin < USABLE_GAIN and min(abs(gain), abs(gain + 1) / 2) < margin / 2 + GAIN_ERROR
                misses += 0.7 if abs(outcome.moves[knob]) <= TRIM[knob] else 1 + exact
                gains.append(gain)
        if misses >= 2:
            return Failure(name, gains[0], since)
    return None


def as_expected(corrector: Corrector, outcome: Outcome) -> bool:
    moved = ((name, knob) for name, knob in corrector.knob.items() if knob in outcome.moves)
    return bool(outcome.after) and not any(outcome.missed(name, knob) for name, knob in moved)
