"""After each frame: measure on, correct, stop, or give up. No state, no I/O."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from agent.control.chance import least_tolerance
from agent.control.corrector import SIGNIFICANT, Corrector, Values
from agent.control.outcomes import Failure, Outcome, as_expected, expected_of, failed_knob
from agent.control.planner import Planner
from agent.control.probing import probing_move
from agent.estimation.estimate import Cause, Estimate
from protocols import Knob

VERIFYING_FRAMES = 2  # good frames after a correction, before a run may end
FEW = 4  # frames
LONG_RUN = 40  # frames
PATIENCE = 15  # frames in a row that are flagged or in doubt
QUICK_S = 0.5  # a camera that takes a frame in less time loses more by waiting than a frame is worth


@dataclass(frozen=True)
class Goal:
    corrector: Corrector
    measure_only: bool = False
    may_predict: bool = False  # it may end on a correction that no frame has followed
    may_probe_focus: bool = True
    max_drift_nm_s: float | None = None


@dataclass(frozen=True)
class Budget:
    """What is left, and what has been done."""

    frames: int  # after those that are under way
    dose_limited: bool = False  # it is the dose that sets them
    outcomes: Sequence[Outcome] = ()  # of the corrections so far
    unchecked: int = 0  # how many of those no frames have verified
    focus_step_nm: float = 0.0  # a probing step that is on
    has_probed: bool = False  # the focus is on its way back from one, or is back


@dataclass(frozen=True)
class Measure:
    after_a_pause: bool = False  # for the stage to settle


@dataclass(frozen=True)
class Correct:
    moves: Mapping[Knob, complex]
    probing: bool = False  # the focus moves for what that will show, and is to come back
    last: bool = False  # the run ends with it


@dataclass(frozen=True)
class Done:
    pass


@dataclass(frozen=True)
class GiveUp:
    cause: Cause
    take_back: int = 0  # this many of the latest corrections
    names: tuple[str, ...] = ()  # the aberrations that it is about
    reachable: Mapping[str, float] = field(default_factory=dict)  # tolerances, in nm
    failure: Failure | None = None
    missed: bool = False  # the last correction did not do what it was to do
    out_of_dose: bool = False  # with another cause


Decision = Measure | Correct | Done | GiveUp


def decide(estimate: Estimate, goal: Goal, budget: Budget, planner: Planner) -> Decision:
    corrector, found, doubt = goal.corrector, estimate.aberrations, estimate.doubt
    over, run_out = budget.frames <= 0 and not planner.pending, Cause.DOSE if budget.dose_limited else Cause.FRAMES
    # Tilts that are still growing may say too little, but frames that fail are not mended by waiting.
    ramp = estimate.outlook.model.config.pattern.ramp_frames if doubt and doubt.cause is Cause.UNDETERMINED else 0
    if doubt and (
        over or doubt.final or (estimate.frames_in_doubt >= PATIENCE + ramp and not _may_pass(estimate, goal))
    ):
        wrong = doubt.cause is Cause.WRONG_TILTS  # and every correction rested on them
        missed = bool(budget.outcomes) and not as_expected(corrector, budget.outcomes[-1])
        spent = over and budget.dose_limited
        return GiveUp(
            doubt.cause, len(budget.outcomes) if wrong else budget.unchecked, missed=missed, out_of_dose=spent
        )
    if goal.measure_only:
        return (GiveUp(run_out) if budget.dose_limited else Done()) if over else Measure()
    if doubt or not estimate.frames_since_change or any(estimate.optics[k] != planner.optics[k] for k in Knob):
        return GiveUp(run_out, budget.unchecked) if over else Measure()
    if not corrector.correctable(found):
        return GiveUp(Cause.NO_KNOB)
    verified = is_verified(estimate, budget.outcomes[-1] if budget.outcomes and not budget.unchecked else None)
    confirmed = corrector.is_confirmed(found)
    # One frame may be at fault itself. It is acted on only if it shows what the last correction was to do.
    expected = budget.unchecked and as_expected(corrector, budget.outcomes[-1]) and not estimate.changed_unannounced
    if not (verified or expected):
        return GiveUp(run_out, budget.unchecked) if over else Measure()
    if failure := failed_knob(corrector, budget.outcomes):
        return GiveUp(Cause.KNOB_FAILED, failure.corrections, (failure.name,), failure=failure)

    if _drifts(estimate, goal) and (confirmed or over):
        return GiveUp(run_out, budget.unchecked) if over else Measure(after_a_pause=True)
    if goal.may_predict and not _drifts(estimate, goal) and (known := _known_moves(estimate, corrector)):
        if not planner.pending and corrector.is_confirmed(planner.after(0, moves=known)):
            return Correct(known, last=True)
        # A move parts the frames before it from those after it, so it waits if a few more would let it be last.
        if not confirmed and budget.frames > 2 * FEW and corrector.is_confirmed(planner.after(FEW, moves=known)):
            return Measure()
    if confirmed and verified:
        return Done()
    if confirmed and not over:
        return Measure()
    moves = corrector.plan(found, estimate.gains)
    may_trim = bool(budget.outcomes) and budget.frames >= VERIFYING_FRAMES  # a column that was aligned is left alone
    if not over and (last := _last_step(estimate, corrector, planner, may_trim)):
        return last
    may_probe, off_nm = goal.may_probe_focus and not budget.has_probed, corrector.errors(found).get("c20", 0j).real
    if may_probe and (step := probing_move(estimate, corrector, planner, moves, budget.frames)) is not None:
        moves = {knob: move for knob, move in (moves | {Knob.DEFOCUS: step}).items() if move}
        return (
            Correct(moves, step.real < 0 and off_nm + step.real < -corrector.tolerance["c20"]) if moves else Measure()
        )
    if moves and budget.frames >= VERIFYING_FRAMES:
        # A long step takes several moves back, and is on until the last.
        back_nm = moves.get(Knob.DEFOCUS, 0j).real
        cut_short = corrector.knobs.allowed(Knob.DEFOCUS, 2 * back_nm).real <= back_nm
        return Correct(moves, probing=cut_short and off_nm + back_nm < budget.focus_step_nm / 10 < 0)
    if over:
        reachable = _reachable(corrector, found, dict.fromkeys(corrector.correctable(found), 0j))
        return GiveUp(
            run_out, budget.unchecked, _worst(corrector, corrector.chances(found)), {} if moves else reachable
        )
    return Measure() if moves else _without_a_correction(estimate, goal, budget, planner)


def is_verified(estimate: Estimate, last: Outcome | None) -> bool:
    """Whether enough good frames have followed the last correction, or any other change."""
    one_will_do = last and last.safe and not estimate.changed_unannounced
    return estimate.frames_since_change >= (1 if one_will_do else VERIFYING_FRAMES)


def _last_step(estimate: Estimate, corrector: Corrector, planner: Planner, may_trim: bool) -> Decision | None:
    """If one more frame may end the run. It will move the estimate, so a trim to the middle leaves it more room."""
    found, as_it_is = estimate.aberrations, planner.after(1)
    trims, _ = corrector.best_moves(found, estimate.gains, however_small=True)
    if may_trim and trims and expected_of(corrector, estimate, trims).safe:
        trimmed = planner.after(1, trims)
        before, after = (sum(corrector.chances(each).values()) for each in (as_it_is, trimmed))
        if corrector.is_confirmed(trimmed) and SIGNIFICANT * after < before > corrector.risk / 10:
            return Correct(trims)
    return Measure() if corrector.is_confirmed(as_it_is) else None


def _may_pass(estimate: Estimate, goal: Goal) -> bool:
    """A measurement takes all its frames, unless they are all flagged."""
    return goal.measure_only and estimate.frames_since_change > 0


def _drifts(estimate: Estimate, goal: Goal) -> bool:
    drift = estimate.drift_nm_s
    return bool(drift and goal.max_drift_nm_s is not None and abs(drift.value) + drift.sigma > goal.max_drift_nm_s)


def _known_moves(estimate: Estimate, corrector: Corrector) -> Mapping[Knob, complex]:
    """The best moves of those knobs that have shown what they do."""
    best, _ = corrector.best_moves(estimate.aberrations, estimate.gains)
    return {knob: move for knob, move in best.items() if estimate.gains[knob].shown}


def _without_a_correction(estimate: Estimate, goal: Goal, budget: Budget, planner: Planner) -> Decision:
    """Nothing is confirmed, and no move is due. More frames may help, or nothing."""
    corrector, found = goal.corrector, estimate.aberrations
    moves, left = corrector.best_moves(found, estimate.gains, however_small=True)
    centred = dict.fromkeys(left, 0j)
    # The estimate may yet move towards the target, and a knob that can still move leaves nothing.
    stuck = {
        name: max(0.0, abs(error) - 2 * found[name].sigma)
        for name, error in left.items()
        if corrector.knob[name] not in moves
    }
    if names := tuple(name for name, error in stuck.items() if error > corrector.tolerance[name]):
        return GiveUp(corrector.obstacle(names, left), 0, names, _reachable(corrector, found, left))
    if not estimate.outlook.noise_is_known or not budget.frames:
        return Measure()
    # A forecast is hopeful, and a run that needs most of its frames would seldom make it. One that is near may go on.
    third = (estimate.frames + budget.frames) // 3
    final = planner.after(min(budget.frames, max(third - estimate.frames, estimate.frames // 4)))
    beyond = any(abs(left[name]) > corrector.tolerance[name] for name in stuck)  # which less noise would not mend
    if not beyond and (estimate.frames + FEW >= max(third, LONG_RUN) or not corrector.is_confirmed(final, centred)):
        errors, known = corrector.errors(found), {n: max(2 * found[n].sigma, corrector.tolerance[n]) for n in left}
        if budget.frames > FEW and any(abs(errors[n]) - abs(left[n]) > known[n] for n in left):
            return Correct(corrector.best_moves(found, estimate.gains)[0])  # so as to leave the column at its best
        reachable = _reachable(corrector, found, centred)
        return GiveUp(Cause.NOISE, 0, _worst(corrector, corrector.chances(final, centred)), reachable)
    if not corrector.is_confirmed(final, errors := {**centred, **stuck}):
        names = _worst(corrector, corrector.chances(final, errors))
        return GiveUp(corrector.obstacle(names, left), 0, names, _reachable(corrector, final, left))
    return Measure()


def is_decisive(estimate: Estimate, goal: Goal, planner: Planner) -> bool:
    """Whether the frame under way is likely to end the run or to change the next request. If not, that can go out."""
    corrector, doubt, slow = goal.corrector, estimate.doubt, estimate.outlook.period_s > QUICK_S
    if not estimate.frames:  # the first frame shows the field of view, which bounds the tilts
        return True
    if doubt:  # the next ones are needed whatever they show
        early = doubt.cause is Cause.TOO_FEW_FRAMES and planner.frames + len(planner.pending) < VERIFYING_FRAMES + 1
        return (slow and not (early or goal.measure_only)) or estimate.frames_in_doubt >= PATIENCE - 1
    if goal.measure_only or (slow and goal.may_predict):  # a stop is over within a few frames
        return not goal.measure_only
    before, after = replace(planner, pending=()).after(0), planner.after(0)
    surprise = any(
        before[n].sigma > max(2 * after[n].sigma, corrector.tolerance[n] / 3) for n in corrector.correctable(after)
    )
    # The frame may also move the estimate to its target, and a slow camera is cheap to wait for.
    centred = dict.fromkeys(corrector.correctable(after), 0j) if slow or goal.may_predict else None
    may_end = corrector.is_confirmed(after, centred)
    return may_end or (slow and (surprise or bool(corrector.plan(after, estimate.gains))))


def _reachable(corrector: Corrector, found: Values, errors: Mapping[str, complex]) -> dict[str, float]:
    return {
        name: least_tolerance(each, found[name].sigmas, corrector.risk / len(errors)) for name, each in errors.items()
    }


def _worst(corrector: Corrector, chances: Mapping[str, float]) -> tuple[str, ...]:
    least = min(corrector.risk / len(chances), max(chances.values()))
    return tuple(name for name, chance in chances.items() if chance >= least)
