"""The `zemlin` method: measure a tableau, correct, and measure again."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import hypot

from msgspec.structs import replace

from agent.control.chance import least_tolerance
from agent.control.corrector import Corrector
from agent.control.session import Session
from agent.control.tableau_measurement import FRAMES, TableauMeasurement
from agent.estimation.estimate import Cause
from agent.microscope.dose import DoseSpent
from agent.results import USUAL_NAMES, Result, Value
from agent.zemlin import SIGN_ASSUMED, Solution
from protocols import Knob, NoEstimate, Optics
from protocols.aberrations import effective

SURE = 3.0  # sigmas
CROSSTALK = 0.1  # the share of a defocus or stigmator move that may show in the other
FAILED = 0.5  # a knob whose effect misses the intended one by this share is given up

NO_KNOB = "no knob may be moved; raise the limits, or pass --measure-only"
SIGN_UNKNOWN = (
    "the rings do not tell underfocus from overfocus, as is usual on a corrected column, so a correction could go "
    "the wrong way; leave out --method zemlin, or pass --measure-only"
)
ENDINGS = {
    Cause.FRAMES: ("the frames ran out", "allow more frames or wider tolerances"),
    Cause.DOSE: ("the dose budget allows no further tableau", "raise limits.dose_e_a2 or widen the tolerances"),
    Cause.KNOB_LIMITS: ("the knobs are at their limits", "align coarsely by hand, or raise the limits"),
    Cause.KNOB_STEP: ("a knob's smallest step is too coarse", "widen that tolerance, or move the target"),
    Cause.NOISE: (
        "the tolerances are out of reach",
        "it is corrected as far as Thon rings can measure; widen the tolerances, or leave out --method zemlin",
    ),
}


@dataclass(frozen=True)
class _Solved:
    optics: Optics
    aberrations: Mapping[str, Value]


class TableauProcedure:
    def __init__(self, session: Session) -> None:
        self._session, self._measurement = session, TableauMeasurement(session)
        self._corrector = Corrector(session.config, session.column, session.setup.cs_nm)
        self._solved: list[_Solved] = []  # each but the last was followed by one correction
        self._warnings: list[str] = []

    async def run(self) -> Result:
        session, corrector = self._session, self._corrector
        while True:
            try:
                solution = await self._measure()
            except DoseSpent:
                raise
            except NoEstimate as error:
                return await self._give_up(Cause.UNDETERMINED, str(error), session.moves.unchecked)
            found = solution.aberrations
            if session.job.measure_only:
                return self.cut_short()
            if not corrector.correctable(found):
                return await self._give_up(Cause.NO_KNOB, NO_KNOB)
            if failure := self._failed_knob():
                return await self._give_up(Cause.KNOB_FAILED, failure, 1)
            session.moves.checked()
            if corrector.is_confirmed(found):
                return self._confirmed()
            moves, frames = self._moves_due(solution), len(self._measurement.frames)
            if not moves or frames + FRAMES > session.most_frames:
                return await self._fall_short(found, wants_more=bool(moves))
            await session.moves.apply(moves, frames - 1)

    def cut_short(self) -> Result:
        setup, now, solved = self._session.setup, self._session.column.in_effect, self._solved
        current = solved and all(solved[-1].optics[knob] == now[knob] for knob in Knob)
        return Result(
            "measured" if current else "no_estimate",
            "from the Thon rings",
            method="zemlin",
            aberrations=dict(solved[-1].aberrations) if current else {},
            initial_aberrations=dict(solved[0].aberrations) if solved else {},
            frames=self._measurement.frames,
            voltage_kv=setup.voltage_kv,
            pixel_size_nm=setup.pixel_size_nm,
            warnings=self._warnings,
        )

    async def _measure(self) -> Solution:
        solution = await self._measurement.take()
        if not solution.sign_is_known:
            if not self._session.job.measure_only:
                raise NoEstimate(SIGN_UNKNOWN)
            self._warnings.append(SIGN_ASSUMED)
        self._solved.append(_Solved(self._session.column.in_effect, solution.aberrations))
        return solution

    def _moves_due(self, solution: Solution) -> dict[Knob, complex]:
        """Those that remove a sure error, or after which all would be confirmed.

        What repeats from tableau to tableau is worth correcting, even below the error that all tableaus share.
        """
        corrector, found, repeatable = self._corrector, solution.aberrations, solution.repeatable
        moves, left = corrector.best_moves(repeatable)
        errors, chances = corrector.errors(found), corrector.chances(found)
        sure = any(
            abs(error) > SURE * repeatable[name].sigma
            and abs(error) - abs(left[name]) > repeatable[name].sigma
            and chances[name] > corrector.risk / len(chances)
            for name, error in errors.items()
        )
        return moves if sure or corrector.is_confirmed(found, left) else {}

    def _failed_knob(self) -> str | None:
        """Says which knob's last move has surely not had its effect, if any."""
        if len(self._solved) < 2:
            return None
        before, after = self._solved[-2:]
        moves = {knob: after.optics[knob] - before.optics[knob] for knob in Knob}
        was = {"c40": complex(self._session.setup.cs_nm or 0.0)}
        was |= {name: each.value for name, each in before.aberrations.items()}
        tilted = effective(was, moves[Knob.BEAM_TILT])
        for name, knob in self._corrector.knob.items():
            by_tilt = tilted[name] - was[name]
            intended = by_tilt if knob is Knob.BEAM_TILT else moves[knob]
            missed = after.aberrations[name].value - tilted[name] - intended * (knob is not Knob.BEAM_TILT)
            allowed = FAILED * abs(intended) + SURE * hypot(
                before.aberrations[name].sigma, after.aberrations[name].sigma
            )
            if name != "c31":
                others = abs(moves[Knob.DEFOCUS]) + abs(moves[Knob.STIGMATOR]) - abs(intended)
                allowed += CROSSTALK * others + abs(by_tilt)
            if intended and abs(missed) > allowed:
                gain = 1 + missed / intended
                return (
                    f"a correction of {USUAL_NAMES[name]} "
                    f"{'made it worse' if abs(gain - 1) > 1 + FAILED / 2 else 'did not have its effect'} "
                    f"(it moved {gain.real:+z.1f} times as far as asked), "
                    f"so the {knob.replace('_', ' ')} knob is stuck, reversed or miscalibrated"
                )
        return None

    def _confirmed(self) -> Result:
        result = self.cut_short()
        names, only = self._corrector.correctable(result.aberrations), self._session.job.only
        warnings = [
            f"{USUAL_NAMES[name]} was left alone: the microscope, the model or the limits give no way to correct it"
            for name in only or USUAL_NAMES
            if name not in names
        ]
        listed = _listed(USUAL_NAMES[name] for name in names)
        message = f"{listed} confirmed within tolerance in {len(result.frames)} frames"
        return replace(result, status="converged", message=message, warnings=warnings, confirmed=True)

    async def _fall_short(self, found: Mapping[str, Value], *, wants_more: bool) -> Result:
        corrector = self._corrector
        errors, chances = corrector.errors(found), corrector.chances(found)
        share = corrector.risk / len(chances)
        names = [name for name, chance in chances.items() if chance > share] or list(chances)
        run_out = Cause.DOSE if self._session.dose_limited else Cause.FRAMES
        cause = run_out if wants_more else self._obstacle(found, names)
        misses = _listed(f"{USUAL_NAMES[n]} off by {abs(errors[n]):.1f} ± {found[n].sigma:.1f} nm" for n in names)
        message = f"{ENDINGS[cause][0]}, with {misses}; {ENDINGS[cause][1]}"
        if cause in (Cause.NOISE, Cause.KNOB_STEP):
            least = {n: float(f"{1.05 * least_tolerance(errors[n], found[n].sigmas, share):.2g}") for n in names}
            within = _listed(f"{USUAL_NAMES[name]} within {nm:g} nm" for name, nm in least.items())
            message += f". These conditions can confirm {within}"
        return await self._give_up(cause, message)

    def _obstacle(self, found: Mapping[str, Value], names: Iterable[str]) -> Cause:
        """Why no move is due, although these aberrations are not confirmed."""
        corrector, column = self._corrector, self._session.column
        errors = corrector.errors(found)
        if corrector.is_confirmed(found, dict.fromkeys(errors, 0j)):
            for name in names:
                knob = corrector.knob[name]
                wanted = -errors[name] / (3 * (self._session.setup.cs_nm or 1.0) if knob is Knob.BEAM_TILT else 1)
                if abs(wanted) <= column.smallest_step(knob):
                    return Cause.KNOB_STEP
                if abs(column.allowed(knob, wanted)) < abs(wanted) / 2:
                    return Cause.KNOB_LIMITS
        return Cause.NOISE

    async def _give_up(self, cause: Cause, message: str, take_back: int = 0) -> Result:
        if take_back:
            await self._session.moves.take_back(take_back)
            message += ". The last correction was taken back"
        result = replace(self.cut_short(), status="not_converged", message=message, cause=cause)
        if cause is Cause.UNDETERMINED:
            result = replace(result, status="no_estimate", message=f"no reliable estimate: {message}")
        return replace(result, aberrations={}) if take_back or cause is Cause.UNDETERMINED else result


def _listed(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last
