"""The closed loop of every method: tilt, measure, decide and correct, while frames keep arriving."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace as changed
from typing import Protocol

from msgspec.structs import replace

from agent.control.policy import VERIFYING_FRAMES, Decision, Outlook, Policy
from agent.control.session import UNDER_WAY, Session
from agent.control.verdict import verdict
from agent.estimation.observation import CarriedState, Observation
from agent.estimation.snapshot import Cause, Snapshot
from agent.events import Event
from agent.results import Result
from protocols import Knob

DOUBT_LASTS = 3  # frames: wrong tilts fit by chance now and then, and no correction may rest on that


class Measurement(Outlook, Protocol):
    """A way to measure the aberrations. It is called in the numerics' thread, while the loop waits."""

    def next_tilt(self, pending: Sequence[complex]) -> complex | None:
        """In rad, for the frame after those that are under way. None if it has to see those first."""

    def add(self, observation: Observation) -> list[Event]:
        """The quick part of a frame's work."""

    def refit_if_due(self, *, review: bool) -> list[Event]:
        """The part that can wait. After a `review`, the snapshot is one to act on."""

    def snapshot(self) -> Snapshot: ...

    def remedy(self, names: Sequence[str]) -> str:
        """What limits the sigmas of these aberrations, and what would help."""

    def result(self) -> Result: ...

    def learned(self) -> CarriedState: ...


class Loop:
    def __init__(self, session: Session, measurement: Measurement) -> None:
        self._session, self._column, self.measurement = session, session.column, measurement
        self._policy = Policy(session, measurement)
        self._seen: Snapshot | None = None
        self._suspect: Snapshot | None = None  # the latest one that doubted the tilts
        self._trusted_at, self._ending, self._too_noisy = 0, False, False

    async def run(self) -> Result:
        session, column, measurement = self._session, self._column, self.measurement
        column.request(0j)
        while True:
            await self._request()
            seen, decision = await self._digest()
            if decision.confirmed or decision.cause:
                if column.pending and not decision.take_back:
                    continue  # the dose of a frame that is under way is spent, so it has its say
                return await self._end(seen, decision)
            if decision.moves:
                self._policy.corrected(decision, seen)
                await session.moves.apply(decision.moves, seen.frames - 1, temporary=bool(self._policy.stepped))
            if decision.visible:
                column.request(0j)  # it shows the corrected image itself
            elif not column.pending:
                tilt = await session.compute(measurement.next_tilt, [])
                column.request(tilt or 0j)

    def cut_short(self) -> Result:
        result, seen = self.measurement.result(), self._seen
        # An estimate for settings that the microscope no longer has would mislead.
        current = seen and all(seen.optics[knob] == self._column.in_effect[knob] for knob in Knob)
        return result if current else replace(result, aberrations={})

    async def _request(self) -> None:
        """The next frame is taken while this one is measured, unless a decision may make it useless."""
        session, column, seen = self._session, self._column, self._seen
        if len(column.pending) < UNDER_WAY and (seen.frames if seen else 0) + len(column.pending) < session.most_frames:
            ending = seen and not column.pending[1:] and self._ending
            if not ending and (tilt := await session.compute(self.measurement.next_tilt, column.pending)) is not None:
                column.request(tilt)

    async def _digest(self) -> tuple[Snapshot, Decision]:
        """The estimate goes out first. Only then comes the work that can wait."""
        session, measurement = self._session, self.measurement
        observation = await session.receive(after_review=bool(self._seen and self._seen.reviewed))
        for event in await session.compute(measurement.add, observation):
            session.emit(event)
        for review in (False, True):  # the filter's own steps only say whether a review is worth its time
            for event in await session.compute(measurement.refit_if_due, review=review):
                session.emit(event)
            seen, decision = await session.compute(self._decide)
            if seen.reviewed or not decision:
                break
        if seen.reviewed:
            self._policy.reviewed(seen)
            # One fit's sigmas can be too large by chance, so it takes two in a row to give up on them.
            first, self._too_noisy = not self._too_noisy, decision.cause is Cause.NOISE
            decision = Decision() if first and self._too_noisy and not seen.final else decision
        current = all(seen.optics[knob] == self._column.in_effect[knob] for knob in Knob)
        if current and seen.frames_since_change >= VERIFYING_FRAMES and not seen.doubt:
            session.moves.checked()
        self._ending = decision.confirmed or decision.cause is not None
        return seen, decision

    def _decide(self) -> tuple[Snapshot, Decision]:
        seen = self.measurement.snapshot()
        if seen.doubt and seen.doubt.cause is Cause.WRONG_TILTS:
            self._suspect = seen if seen.reviewed else self._suspect
        elif not seen.doubt and self._suspect and seen.frames < self._suspect.frames + DOUBT_LASTS:
            seen = changed(seen, doubt=self._suspect.doubt)
        self._seen = seen
        if not seen.doubt and seen.frames_since_change:
            self._trusted_at = seen.frames
        return seen, self._policy.decide(seen, self._trusted_at)

    async def _end(self, seen: Snapshot, decision: Decision) -> Result:
        session = self._session
        if decision.take_back:
            await session.moves.take_back(decision.take_back)
        result = await session.compute(self.measurement.result)
        if not (result.exit_code or decision.cause):
            session.learned = await session.compute(self.measurement.learned)
        if session.job.measure_only and not decision.cause:
            return result
        remedy = await session.compute(self.measurement.remedy, decision.names) if decision.cause is Cause.NOISE else ""
        return verdict(result, decision, seen, self._policy.corrector, remedy, session.job.only)
