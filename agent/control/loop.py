"""The closed loop: tilt, track, estimate and correct, while frames keep arriving."""

from __future__ import annotations

from agent.control.judge import Judge
from agent.control.session import UNDER_WAY, Session
from agent.control.tilts import Tilts
from agent.estimation.conclusion import aberrations, conclude
from agent.estimation.observation import Observation
from agent.estimation.pipeline import Pipeline
from agent.events import Estimated, Event, Flagged, Tracked
from agent.results import Result


class ShiftLoop:
    def __init__(self, session: Session) -> None:
        self._session, self._column = session, session.column
        self.pipeline = Pipeline(session.config, session.setup)
        self._tilts = Tilts(self.pipeline, self._column.max_tilt)
        self._judge = Judge(self.pipeline, self._column, session.job)
        self._flagged: set[int] = set()

    @property
    def knob_failed(self) -> bool:
        return self._judge.knob_failed

    async def run(self) -> Result:
        session, column, judge = self._session, self._column, self._judge
        column.request(0j)
        reviewed = False  # a replay has to make the verdict's passes at the same frames
        while True:
            while len(column.pending) < UNDER_WAY and judge.wants_frames(len(column.pending)):
                column.request(await session.compute(self._tilts.next, column.pending))
            if not column.pending:
                if result := await session.compute(judge.verdict):
                    return self._with_remarks(result)
                reviewed = True
                continue
            await self._digest(await session.receive(after_review=reviewed))
            reviewed = False
            decision = await session.compute(judge.decide)
            if decision.take_back:
                await session.take_back(decision.take_back)
            elif decision.moves:
                await session.correct(decision.moves, len(self.pipeline.history) - 1)
                column.request(0j)  # it shows the jump of the image, and the corrected image itself

    def cut_short(self) -> Result:
        return self._with_remarks(self._judge.at_these_settings(conclude(self.pipeline)))

    async def _digest(self, observation: Observation) -> None:
        """The estimate goes out first. Only then comes the work that can wait."""
        for event in await self._session.compute(self._track, observation):
            self._session.emit(event)
        for event in await self._session.compute(self._tidy):
            self._session.emit(event)

    def _track(self, observation: Observation) -> list[Event]:
        frame = self.pipeline.add(observation)
        events: list[Event] = [Tracked(frame=frame), *self._new_flags(frame.index)]
        return (
            events if frame.flagged else [*events, Estimated(index=frame.index, aberrations=aberrations(self.pipeline))]
        )

    def _tidy(self) -> list[Event]:
        self._tilts.learn()
        return self._new_flags(self.pipeline.fitted_from) if self.pipeline.tidy() else []

    def _new_flags(self, since: int) -> list[Event]:
        reasons = enumerate((entry.reason for entry in self.pipeline.ledger.entries[since:]), since)
        flags = [
            Flagged(index=index, reason=reason) for index, reason in reasons if reason and index not in self._flagged
        ]
        self._flagged.update(flag.index for flag in flags)
        return [*flags]

    def _with_remarks(self, result: Result) -> Result:
        if ceiling := self._tilts.held_back:
            result.warnings.append(
                f"frames at large tilts were flagged, so the tilts were held to {1e3 * ceiling:.1f} mrad; "
                "check the pivot points and the objective aperture"
            )
        return result
