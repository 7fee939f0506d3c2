"""The classical loop: take a Zemlin tableau, correct, and take another."""

from __future__ import annotations

from math import ceil

from msgspec.structs import replace

from agent.config import Config, Tolerance
from agent.control.corrector import CONFIRM_SIGMAS, NO_KNOB, Corrector, Plan
from agent.control.session import Session
from agent.control.tableaus import FRAMES, Tableaus
from agent.results import USUAL_NAMES, Outcome, Result, Value
from agent.zemlin import SIGN_ASSUMED, Solution
from protocols import NoEstimate

SIGN_UNKNOWN = (
    "the rings do not tell underfocus from overfocus, as is usual on a corrected column, so a correction could go "
    "the wrong way; leave out --method zemlin, or pass --measure-only"
)


class ZemlinLoop:
    def __init__(self, session: Session) -> None:
        self._session, config = session, session.config
        self._tableaus = Tableaus(session)
        self._corrector = self._corrector_for(config)
        self._initial: dict[str, Value] = {}
        self._now: dict[str, Value] = {}  # empty while no tableau has seen the knobs as they are
        self._on_trial: Plan | None = None  # the latest correction, until a tableau has followed it

    async def run(self) -> Result:
        session = self._session
        while True:
            try:
                solution = await self._tableaus.take()
            except NoEstimate as error:
                return await self._give_up("no_estimate", f"no reliable estimate: {error}")
            if not (solution.sign_is_known or session.job.measure_only):
                return await self._give_up("no_estimate", f"no reliable estimate: {SIGN_UNKNOWN}")
            self._initial, self._now = self._initial or solution.aberrations, solution.aberrations
            if session.job.measure_only:
                return self._result("measured", "from the Thon rings", [] if solution.sign_is_known else [SIGN_ASSUMED])
            if self._on_trial and (failure := self._corrector.failure(self._on_trial, solution.aberrations)):
                return await self._give_up("not_converged", failure)
            self._on_trial = None
            plan = self._plan(solution)
            if not plan or not plan.moves or self._tableaus.frames_left < FRAMES:
                return self._verdict(plan)
            self._on_trial, self._now = plan, {}
            await session.correct(plan.moves, len(self._tableaus.frames) - 1)

    def cut_short(self) -> Result:
        return self._result("interrupted", "")

    def _plan(self, solution: Solution) -> Plan | None:
        """What tableaus repeat is worth correcting, even below the error that they share. That may confirm it."""
        if not self._corrector.unconfirmed(solution.aberrations):
            return None
        config = self._session.config
        aims = (min(nm, solution.aberrations[name].sigma) for name, nm in config.tolerance.by_name().items())
        return self._corrector_for(replace(config, tolerance=Tolerance(*aims))).plan(solution.repeatable)

    def _verdict(self, wanted: Plan | None) -> Result:
        """`wanted` is a correction that is due and cannot be made."""
        corrector, now, frames = self._corrector, self._now, len(self._tableaus.frames)
        names, unconfirmed = corrector.correctable(now), corrector.unconfirmed(now)
        if not names:
            return self._result("not_converged", NO_KNOB)
        skipped = [usual for name, usual in USUAL_NAMES.items() if name not in names]
        warnings = [f"{usual} was left alone: no knob that may be moved corrects it" for usual in skipped]
        if not unconfirmed:
            return self._result("converged", f"confirmed within tolerance by Thon rings in {frames} frames", warnings)
        if not wanted:
            cause, remedy = (
                "corrected as far as this method can measure",
                "widen the tolerances, or use the shift method",
            )
        elif wanted.moves:
            cause, remedy = f"not converged in {frames} frames", "allow more frames"
        else:
            cause, remedy = "the knobs are at their limits", "align coarsely by hand, or raise the limits"
        confirmed = ", ".join(self._confirmed(name) for name in unconfirmed)
        return self._result("not_converged", f"{cause}; the rings confirm only {confirmed}; {remedy}", warnings)

    def _confirmed(self, name: str) -> str:
        value, asked = self._now[name], self._session.config.tolerance.by_name()[name]
        reach = abs(self._corrector.error(name, value.value)) + CONFIRM_SIGMAS * value.sigma
        return f"{USUAL_NAMES[name]} within {ceil(reach)} nm (not {asked:g})"

    async def _give_up(self, status: Outcome, message: str) -> Result:
        self._now = {}
        if self._on_trial:
            await self._session.take_back()
            message += ". The last correction was taken back"
        return self._result(status, message)

    def _corrector_for(self, config: Config) -> Corrector:
        column = self._session.column
        return Corrector(config, column.limits.keys(), self._session.setup.cs_nm, column.allowed)

    def _result(self, status: Outcome, message: str, warnings: list[str] | None = None) -> Result:
        return Result(
            status,
            message,
            method="zemlin",
            aberrations=self._now,
            initial_aberrations=self._initial,
            frames=self._tableaus.frames,
            voltage_kv=self._session.setup.voltage_kv,
            pixel_size_nm=self._session.setup.pixel_size_nm,
            warnings=warnings or [],
        )
