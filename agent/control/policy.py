"""The one rule of every method. After each frame: go on, correct, stop, or give up."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from agent.control.chance import chance_outside, least_tolerance
from agent.control.corrector import SIGNIFICANT, USABLE_GAIN, Corrector, Estimate
from agent.control.planner import NO_STEP, FocusStep
from agent.control.session import Session
from agent.estimation.snapshot import Cause, Snapshot
from protocols import Knob

VERIFYING_FRAMES = 2  # good frames after a correction, before anything more is decided
FAIR_TRIAL = 20  # frames before the noise is judged: until then, it is still being learned
PATIENCE = 12  # frames for which a doubt may last, once there has been a fair trial
LUCK = 0.15  # the share by which the sigmas foreseen after a fair trial may be too large; it falls with the frames
HOLDING_FRAMES, LEFT_ALONE = 10, 0.5  # of the tolerance: so early, an alignment that is being held keeps such an error
AS_GOOD = 1.3  # times the smallest error that an aberration has had

VISIBLE = 10.0  # tolerances: the removal of such an error shows in the image
MOST_MOVES = 3  # of a focus step, each way
SOON = 10  # frames
LEAST_FOCUS_STEP_NM, BRIEF_STEP_NM, LARGEST_FOCUS_STEP_NM = 200.0, 700.0, 3000.0
WORTHWHILE = 0.8  # of the sigma that the same frames would reach without that step


class Outlook(Protocol):
    frames_to_check: int  # that must be left for a correction to be made

    @property
    def largest_defocus_nm(self) -> float:
        """At which the frames are still of use."""

    def sigmas_after(self, frames: int, step: FocusStep = NO_STEP) -> Mapping[str, float]:
        """In nm, by aberration: what so many more frames would reach, if the first few had this step of focus."""


@dataclass(frozen=True)
class Decision:
    """With none of these, go on."""

    moves: dict[Knob, complex] = field(default_factory=dict)
    visible: bool = False  # the moves change the look of the image
    exploring: FocusStep | None = None  # they are the next part of this step, which is made for what it shows
    confirmed: bool = False
    cause: Cause | None = None  # of giving up
    names: tuple[str, ...] = ()  # the aberrations that it is about
    reachable: Mapping[str, float] = field(default_factory=dict)  # tolerances, in nm
    take_back: int = 0  # this many of the latest corrections

    def __bool__(self) -> bool:
        return bool(self.moves or self.confirmed or self.cause)


class Policy:
    """Asking changes nothing. It is told of each estimate that was `reviewed`, and of what was `corrected`."""

    def __init__(self, session: Session, outlook: Outlook) -> None:
        self._session, self._outlook = session, outlook
        self.corrector = Corrector(session.config, session.column, session.setup.cs_nm)
        self._made: list[tuple[Mapping[Knob, complex], Estimate]] = []
        self._sigmas: dict[str, dict[int, float]] = {}  # by aberration, and by the count of frames
        self._explored, self._frames_to_verify = 0, VERIFYING_FRAMES
        self._onward: FocusStep | None = None  # what is left of a step that is too large for one move
        self._away, self._back = 0, False  # the moves since that step began, and whether the last one ended it

    @property
    def stepped(self) -> int:
        """How many of the latest corrections belong to a focus step that has not ended."""
        return 0 if self._back else self._away

    def reviewed(self, seen: Snapshot) -> None:
        for name, value in seen.aberrations.items():
            self._sigmas.setdefault(name, {})[seen.frames - seen.begun_at] = value.sigma

    def corrected(self, decision: Decision, before: Snapshot) -> None:
        self._made.append((decision.moves, before.aberrations))
        self._away = self._away + 1 if decision.exploring or (self._away and not self._back) else 0
        left_nm = abs(self.corrector.errors(before.aberrations).get("c20", 0) + decision.moves.get(Knob.DEFOCUS, 0))
        self._back = not decision.exploring and left_nm < LEAST_FOCUS_STEP_NM / 2
        self._frames_to_verify, self._onward = VERIFYING_FRAMES, None
        if step := decision.exploring:
            rest_nm, self._explored = step.nm - decision.moves[Knob.DEFOCUS].real, step.frames
            self._onward = FocusStep(rest_nm, step.frames) if abs(rest_nm) > LEAST_FOCUS_STEP_NM / 4 else None
            self._frames_to_verify = VERIFYING_FRAMES if self._onward else step.frames

    def decide(self, seen: Snapshot, trusted_at: int) -> Decision:
        """`trusted_at` is the count of frames when there was last no doubt."""
        session, corrector, estimate = self._session, self.corrector, seen.aberrations
        left = session.most_frames - seen.frames
        current = all(seen.optics[knob] == session.column.in_effect[knob] for knob in Knob)
        checked = current and seen.frames_since_change >= self._frames_to_verify and not seen.doubt
        # A correction that no trusted frames have followed is taken back.
        unchecked = int(bool(self._made) and trusted_at <= session.moves.corrections[-1].after_frame + VERIFYING_FRAMES)
        # No run ends part of the way through a focus step.
        unchecked = max(unchecked, self._away) if unchecked else self.stepped
        tried = seen.frames - seen.begun_at >= max(FAIR_TRIAL, session.config.pattern.ramp_frames + PATIENCE)
        stuck = tried and seen.frames - trusted_at >= PATIENCE and not session.job.measure_only
        if seen.doubt and (seen.doubt.final or stuck):
            wrong = seen.doubt.cause is Cause.WRONG_TILTS  # and every correction rested on them
            return Decision(cause=seen.doubt.cause, take_back=len(self._made) if wrong else unchecked)
        if session.job.measure_only:
            spent = left <= 0 and session.dose_limited and not seen.final
            return Decision(cause=Cause.DOSE) if spent else Decision(confirmed=left <= 0 or seen.final)
        run_out = Cause.DOSE if session.dose_limited else Cause.FRAMES
        if not checked:
            return Decision(cause=run_out, take_back=unchecked) if left <= 0 else Decision()
        if not corrector.correctable(estimate):
            return Decision(cause=Cause.NO_KNOB)
        if failure := self._failed_knob(seen):
            return failure
        if corrector.is_confirmed(estimate):
            return Decision(confirmed=True)
        room = left - len(session.column.pending) - self._outlook.frames_to_check
        if self._onward and room >= 2 * SOON and (onward := self._towards(self._onward, {})):
            return onward
        moves = self._moves(seen) if room >= 0 else {}
        visible = any(
            abs(error) > VISIBLE * corrector.tolerance[name] for name, error in corrector.errors(estimate).items()
        )
        step = self._focus_step(seen, room) if seen.reviewed and not visible else None
        if step and not self.stepped:
            return self._towards(step, moves)
        if moves:
            return Decision(moves, visible and not self._explored)
        over = left <= 0 or seen.final
        hopeless = self._out_of_reach(seen, left) if seen.reviewed and (tried or over) else Decision()
        if over and hopeless.cause in (None, Cause.NOISE):
            cause = run_out if left <= 0 or self._moves(seen) else Cause.NOISE
            names = self._worst(corrector.chances(estimate))
            return Decision(cause=cause, names=names, reachable=hopeless.reachable, take_back=self.stepped)
        return hopeless

    def _towards(self, step: FocusStep, others: Mapping[Knob, complex]) -> Decision:
        move = self._session.column.allowed(Knob.DEFOCUS, step.nm)
        return Decision({**others, Knob.DEFOCUS: move}, exploring=step) if move else Decision()

    def _moves(self, seen: Snapshot) -> dict[Knob, complex]:
        corrector = self.corrector
        if self._session.setup.carried and seen.frames < HOLDING_FRAMES:
            errors = corrector.errors(seen.aberrations).items()
            if all(abs(error) < LEFT_ALONE * corrector.tolerance[name] for name, error in errors):
                return {}
        return corrector.plan(seen.aberrations, seen.gains, seen.repeatable)

    def _focus_step(self, seen: Snapshot, frames_left: int) -> FocusStep | None:
        """A step into underfocus, if an aberration needs what that shows of the pixel's size and shape.

        It is the smallest step that brings the tolerances within reach. A run makes one long step at most.
        """
        corrector, estimate, sigmas_after = self.corrector, seen.aberrations, self._outlook.sigmas_after
        if not self._session.job.probing_focus:
            return None
        if seen.final or seen.frames < SOON - 1 or frames_left < 2 * SOON or self._session.setup.carried:
            return None
        small = max(LEAST_FOCUS_STEP_NM, abs(estimate["c20"].re_nm))
        steps = [FocusStep(-min(small, BRIEF_STEP_NM), VERIFYING_FRAMES)]
        if seen.frames >= FAIR_TRIAL:  # a long step costs many frames, and earlier forecasts are too dark to risk them
            steps += [FocusStep(-min(times * small, LARGEST_FOCUS_STEP_NM), SOON) for times in (2, 6)]
        room_nm = max(LEAST_FOCUS_STEP_NM, self._outlook.largest_defocus_nm)
        room_nm = min(room_nm, MOST_MOVES * abs(self._session.column.allowed(Knob.DEFOCUS, -LARGEST_FOCUS_STEP_NM)))
        steps = [FocusStep(max(step.nm, -room_nm), step.frames) for step in steps if step.frames > self._explored]

        def short_of(sigmas: Mapping[str, float]) -> list[str]:
            """An error of about one sigma will be left, so a tolerance needs that much more room."""
            return [
                n for n in corrector.correctable(estimate) if (SIGNIFICANT + 1) * sigmas[n] > corrector.tolerance[n]
            ]

        if not (steps and self._session.column.allowed(Knob.DEFOCUS, -small) and short_of(sigmas_after(SOON))):
            return None
        for step in steps:
            # A brief step has to pay off soon. A long one is the last resort, so it has all the frames that are left.
            frames = frames_left if step.frames == SOON else SOON
            without, reached = sigmas_after(frames), sigmas_after(frames, step)
            helped = [name for name in short_of(without) if reached[name] < WORTHWHILE * without[name]]
            if helped and (step is steps[-1] or not short_of(sigmas_after(frames_left, step))):
                return step
        return None

    def _failed_knob(self, seen: Snapshot) -> Decision:
        """Back to before the first correction at which its aberration was about as good as it has been."""
        for name, knob in self.corrector.knob.items():
            gain, moved = seen.gains.get(knob), [at for at, (moves, _) in enumerate(self._made) if knob in moves]
            if gain and moved and abs(gain.along_last - 1) - SIGNIFICANT * gain.sigma > USABLE_GAIN:
                values = {at: self._made[at][1] for at in moved}
                errors = {at: abs(self.corrector.errors(each)[name]) for at, each in values.items()}
                best = min(errors[at] + values[at][name].sigma for at in moved)
                first = next(at for at in moved if errors[at] - values[at][name].sigma <= AS_GOOD * best)
                return Decision(cause=Cause.KNOB_FAILED, names=(name,), take_back=len(self._made) - first)
        return Decision()

    def _out_of_reach(self, seen: Snapshot, frames: int) -> Decision:
        """Gives up if the best correction and all the frames that are left would not confirm it, even with luck."""
        corrector, estimate, foreseen = self.corrector, seen.aberrations, self._outlook.sigmas_after(frames)
        moves, left = corrector.best_moves(estimate, seen.gains, however_small=True)
        chances, noisy, reachable = {}, {}, {}
        for name, error in left.items():
            now, tolerance = estimate[name], corrector.tolerance[name]
            sigmas = now.sigmas * min(1.0, max(foreseen[name], self._by_trend(name, frames)) / now.sigma)
            # The estimate may yet move towards the target, and a knob that can still move leaves nothing.
            unmoved = corrector.knob[name] not in moves
            stays = unmoved * max(0.0, abs(error) - (now.sigma**2 - max(sigmas.real, sigmas.imag) ** 2 + 1e-12) ** 0.5)
            chances[name], noisy[name] = (
                chance_outside(each, (1 - LUCK * FAIR_TRIAL / max(FAIR_TRIAL, seen.frames)) * sigmas, tolerance)
                for each in (stays, 0.0)
            )
            reachable[name] = least_tolerance(unmoved * abs(error), sigmas, corrector.risk / len(left))
        if sum(chances.values()) <= corrector.risk:
            return Decision(reachable=reachable)
        if sum(noisy.values()) > corrector.risk:
            return Decision(cause=Cause.NOISE, names=self._worst(noisy), reachable=reachable)
        names, column = self._worst(chances), self._session.column
        coarse = all(
            abs(left[name]) <= column.smallest_step(corrector.knob[name]) * self._nm_per_unit(name) for name in names
        )
        return Decision(cause=Cause.KNOB_STEP if coarse else Cause.KNOB_LIMITS, names=names, reachable=reachable)

    def _by_trend(self, name: str, frames: int) -> float:
        """The sigma after so many more frames, if it goes on as it has: a floor, and a variance that averages away.

        A forecast from the model misses a floor that only the fits show. This is zero until there is a trend.
        """
        sigmas = self._sigmas.get(name, {0: 0.0})
        so_far = max(sigmas)
        if not (earlier := [sigma for count, sigma in sigmas.items() if FAIR_TRIAL <= count <= so_far / 2]):
            return 0.0
        now = min(sigma for count, sigma in sigmas.items() if count > so_far / 2)
        falling = min(now**2, max(0.0, max(earlier[-3:]) ** 2 - now**2))
        return float((now**2 - falling * frames / (so_far + frames)) ** 0.5)

    def _nm_per_unit(self, name: str) -> float:
        return 3 * abs(self._session.setup.cs_nm or 0.0) if self.corrector.knob[name] is Knob.BEAM_TILT else 1.0

    def _worst(self, chances: Mapping[str, float]) -> tuple[str, ...]:
        return tuple(name for name, chance in chances.items() if chance > self.corrector.risk / len(chances))
