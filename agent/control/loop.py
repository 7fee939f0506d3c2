"""The closed loop: tilt, measure, decide and correct, while frames keep arriving."""

from __future__ import annotations

import asyncio
from dataclasses import replace as changed

from msgspec import UNSET
from msgspec.structs import replace

from agent.control.corrector import Corrector
from agent.control.decide import (
    Budget,
    Correct,
    Decision,
    Done,
    GiveUp,
    Goal,
    Measure,
    decide,
    is_decisive,
    is_verified,
)
from agent.control.outcomes import Outcome, as_expected, expected_of
from agent.control.planner import Planner
from agent.control.session import UNDER_WAY, Session
from agent.control.verdict import verdict
from agent.estimation import readings
from agent.estimation.estimator import Estimator
from agent.estimation.observation import Observation
from agent.estimation.result import result_of
from agent.events import Estimated, Event, Flagged, Tracked
from agent.results import Result
from protocols import Knob

PAUSE_S = 5.0  # with the beam blanked, between frames that wait for the drift to fall


class Loop:
    """All but `run` and `_end` happens in the numerics' thread."""

    def __init__(self, session: Session) -> None:
        job, config = session.job, session.config
        self._session, self._column = session, session.column
        self._estimator = Estimator(config, session.setup)
        corrector = Corrector(config, session.column, session.setup.cs_nm)
        may_probe = job.probing_focus and not job.stop
        self._goal = Goal(corrector, job.measure_only, job.stop, may_probe, job.max_drift_nm_s)
        self._outcomes: list[Outcome] = []
        self._flagged: set[int] = set()

    async def run(self) -> Result:
        session, column, ends = self._session, self._column, False
        while True:
            while (
                not ends
                and len(column.pending) < UNDER_WAY
                and (tilt := await session.compute(self._next_tilt)) is not None
            ):
                column.request(tilt)
            events, decision = await session.compute(self._digest, await session.receive())
            for event in events:
                session.emit(event)
            if self._is_verified():
                session.moves.checked()
            if isinstance(decision, Correct):
                await session.moves.apply(decision.moves, self._estimator.estimate.frames - 1, decision.probing)
            if isinstance(decision, Measure) and decision.after_a_pause and not column.pending:
                await column.blank(True)
                await asyncio.sleep(PAUSE_S)
                await column.blank(False)
            ends = isinstance(decision, Done | GiveUp) or (isinstance(decision, Correct) and decision.last)
            # The dose of a frame that is under way is spent, so it has its say.
            if ends and not column.pending:
                return await self._end(decision)

    def cut_short(self) -> Result:
        result, seen = result_of(self._estimator, self._column.in_effect), self._estimator.estimate.optics
        # An estimate for settings that no frame has seen would mislead.
        return (
            result
            if all(seen[knob] == self._column.in_effect[knob] for knob in Knob)
            else replace(result, aberrations={})
        )

    def _next_tilt(self) -> complex | None:
        """None if the frames that are under way have to be seen first."""
        estimate, planner, corrector = self._estimator.estimate, self._planner(), self._goal.corrector
        if planner.pending and (self._frames_left() <= 0 or is_decisive(estimate, self._goal, planner)):
            return None
        # A frame that has nothing left to prove shows the corrected image itself.
        if self._outcomes and not estimate.doubt and estimate.frames_since_change == 1 and not planner.pending:
            current = all(estimate.optics[knob] == planner.optics[knob] for knob in Knob)
            if current and estimate.optics.probe_tilt and corrector.is_confirmed(estimate.aberrations):
                return 0j
        return planner.next_tilt()

    def _digest(self, observation: Observation) -> tuple[list[Event], Decision]:
        estimate, moves = self._estimator.add(observation), self._session.moves
        planner = self._planner()
        current = all(estimate.optics[knob] == planner.optics[knob] for knob in Knob)
        if self._outcomes and current and not estimate.frames_in_doubt:
            verified = is_verified(estimate, self._outcomes[-1])
            self._outcomes[-1] = changed(self._outcomes[-1], after=estimate.aberrations, verified=verified)
        unchecked = 0 if self._is_verified() else moves.unchecked
        done = self._outcomes, unchecked, moves.focus_step_nm, moves.has_probed
        budget = Budget(self._frames_left(), self._session.dose_limited, *done)
        if isinstance(decision := decide(estimate, self._goal, budget, planner), Correct):
            self._outcomes.append(expected_of(self._goal.corrector, estimate, decision.moves))
        return self._events(), decision

    def _events(self) -> list[Event]:
        """Of the latest frame, with the flags that have not gone out yet."""
        log, area, found = self._estimator.log, self._estimator.area, self._estimator.estimate.aberrations
        frame, flags = log.entries[-1], [Flagged(each.index, each.reason) for each in log.recent if each.reason]
        events: list[Event] = [Tracked(replace(frame, ctf_nm=UNSET))]
        events += [each for each in flags if each.index not in self._flagged]
        self._flagged.update(each.index for each in flags)
        if area and found and not frame.flagged:
            shares, weights = readings.contrast_share(area), readings.tile_weights(area)
            events.append(Estimated(frame.index, dict(found), shares, frame.ctf_nm or {}, weights))
        return events

    def _is_verified(self) -> bool:
        last = self._outcomes[-1] if self._outcomes else None
        return bool(last and last.verified and as_expected(self._goal.corrector, last))

    def _frames_left(self) -> int:
        return self._session.most_frames - self._estimator.estimate.frames - len(self._column.pending)

    def _planner(self) -> Planner:
        estimate, column, corrector = self._estimator.estimate, self._column, self._goal.corrector
        aims = {
            name: nm
            for name, nm in corrector.tolerance.items()
            if name in (self._session.job.only or corrector.tolerance)
        }
        pending = [changed(column.in_effect, probe_tilt=tilt) for tilt in column.pending]
        return Planner(estimate.outlook, column.in_effect, column.max_tilt, aims, estimate.frames, pending)

    async def _end(self, decision: Decision) -> Result:
        session, estimator = self._session, self._estimator
        if isinstance(decision, GiveUp) and decision.take_back:
            await session.moves.take_back(decision.take_back)
        if isinstance(decision, Done):
            session.moves.keep_focus()
        result = await session.compute(result_of, estimator, self._column.in_effect)
        if not isinstance(decision, GiveUp):
            session.learned = await session.compute(estimator.leave_area, self._column.in_effect)
            if session.job.measure_only:
                return result
        return await session.compute(verdict, result, decision, estimator.estimate, self._goal, session.job.only)
