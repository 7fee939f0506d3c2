"""A correction is on trial until later frames have shown its effect. If it fails, how far back to go."""

from __future__ import annotations

from dataclasses import dataclass

from agent.control.corrector import Corrector, Estimate, Plan
from agent.results import USUAL_NAMES

# Trims too small to fail one by one are judged together, this many at a time. Fewer may all be lost in backlash.
TRIMS_TOGETHER = 5
AS_GOOD = 1.3  # times the smallest error that an aberration has had


@dataclass(frozen=True)
class Failure:
    message: str
    corrections: int  # the latest ones, to take back


class Probation:
    def __init__(self, corrector: Corrector) -> None:
        self._corrector = corrector
        self._plans: list[Plan] = []
        self.on_trial: Plan | None = None

    def begin(self, plan: Plan) -> None:
        self._plans.append(plan)
        self.on_trial = plan

    def judge(self, after: Estimate) -> Failure | None:
        """Ends the trial, if there is one."""
        plan, self.on_trial = self.on_trial, None
        for name in USUAL_NAMES if plan else ():
            knob = self._corrector.knob(name)
            moved = [at for at, each in enumerate(self._plans) if knob in each.moves]
            for since in (len(self._plans) - 1, *moved[-TRIMS_TOGETHER : 1 - TRIMS_TOGETHER]):
                if message := self._corrector.failure(_together(self._plans[since:]), after, [name]):
                    return Failure(message, len(self._plans) - self._at_its_best(name, moved))
        return None

    def _at_its_best(self, name: str, moved: list[int]) -> int:
        """The first of these corrections before which the aberration may have been as good as it has been."""
        values = {at: self._plans[at].before[name] for at in moved}
        errors = {at: abs(self._corrector.error(name, value.value)) for at, value in values.items()}
        best = min(errors[at] + values[at].sigma for at in moved)
        return next(at for at in moved if errors[at] - values[at].sigma <= AS_GOOD * best)


def _together(plans: list[Plan]) -> Plan:
    before = plans[0].before
    return Plan(
        {knob: sum(plan.moves.get(knob, 0j) for plan in plans) for each in plans for knob in each.moves},
        before,
        {
            name: value.value + sum(plan.expected[name] - plan.before[name].value for plan in plans)
            for name, value in before.items()
        },
        {name: sum(plan.by_tilt[name] for plan in plans) for name in before},
    )
