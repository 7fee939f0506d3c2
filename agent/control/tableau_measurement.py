"""Takes and solves one Zemlin tableau for each setting of the knobs."""

from __future__ import annotations

import numpy as np
from msgspec.structs import replace

from agent.control.session import UNDER_WAY, Session
from agent.estimation.observation import Observation
from agent.events import Estimated, Flagged, Tracked
from agent.results import USUAL_NAMES, FrameResult, pair
from agent.zemlin import TILTS_DOUBTED, Solution, Tableau
from protocols import BadInput, NoEstimate
from protocols.aberrations import wavelength_nm
from tracker.rings.spectrum import diffractogram

RADIUS = 0.010  # rad; at Cs 2.7 mm this gives coma to 30 nm, and the terms above order 4 do not show yet
# A tilt adds a defocus of 2·Cs·t², which can bring a whole circle of tilts to focus, where there are no rings.
# The second circle is for that case. No defocus spoils both.
TILTS = np.append(0, np.outer([1, 0.6 * np.exp(1j * np.pi / 6)], np.exp(2j * np.pi * np.arange(6) / 6)))
FRAMES = 7  # of a tableau that needs one circle
LEAST_AGREEING = 5  # diffractograms; fewer can fit a wrong set of aberrations

NO_CS = "the microscope declares no Cs, which the Zemlin method needs; leave out --method zemlin"


class TableauMeasurement:
    def __init__(self, session: Session) -> None:
        self._session, self._setup = session, session.setup
        self._radius = min(RADIUS, session.column.max_tilt, 1e-3 * session.config.pattern.max_tilt_mrad)
        self.frames: list[FrameResult] = []  # of all tableaus

    async def take(self) -> Solution:
        """Raises `NoEstimate` if the rings give none."""
        session, first = self._session, len(self.frames)
        if self._setup.cs_nm is None:
            raise NoEstimate(NO_CS)
        tableau, room = Tableau(self._setup.cs_nm, session.config.prior), session.job.most_frames - first
        await self._add(tableau, TILTS[: min(FRAMES, room)].tolist())
        try:
            solution = await session.compute(self._solve, tableau)
        except NoEstimate:
            await self._add(tableau, TILTS[FRAMES:room].tolist())
            solution = await session.compute(self._solve, tableau)
        for index, panel in enumerate(solution.panels, first):
            self._flag(index, panel.problem)
        session.emit(Estimated(index=len(self.frames) - 1, aberrations=solution.aberrations))
        return solution

    async def _add(self, tableau: Tableau, tilts: list[complex]) -> None:
        session, column = self._session, self._session.column
        while tilts or column.pending:
            while tilts and len(column.pending) < UNDER_WAY:
                column.request(self._radius * tilts.pop(0))
            observation, index = await session.receive(), len(self.frames)
            self.frames.append(FrameResult(index, observation.time_s, *pair(1e3 * observation.optics.probe_tilt)))
            try:
                problem = await session.compute(self._fit, tableau, observation)
            except BadInput as error:  # such as a frame that is too small
                raise NoEstimate(str(error)) from error
            session.emit(Tracked(frame=replace(self.frames[index], flagged=bool(problem), reason=problem)))
            self._flag(index, problem)

    def _fit(self, tableau: Tableau, observation: Observation) -> str | None:
        """The reason to flag this frame, if any."""
        setup, spectrum = self._setup, None
        if observation.pixels is not None and not observation.problem:
            spectrum = diffractogram([observation.pixels], setup.pixel_size_nm, wavelength_nm(setup.voltage_kv))
        panel = tableau.add(spectrum, observation.optics.probe_tilt)
        return observation.problem or panel.problem

    def _solve(self, tableau: Tableau) -> Solution:
        solution = tableau.solve()
        agreeing = sum(not panel.problem for panel in solution.panels)
        if agreeing < LEAST_AGREEING:
            raise NoEstimate(
                f"only {agreeing} of {len(solution.panels)} frames have Thon rings that agree, and a tableau needs "
                f"{LEAST_AGREEING}; use an amorphous area, more dose or more frames"
            )
        if not solution.tilts_are_plausible:
            raise NoEstimate(TILTS_DOUBTED)
        if not USUAL_NAMES.keys() <= solution.aberrations.keys():
            raise NoEstimate(f"tilts of {1e3 * self._radius:.2g} mrad do not determine coma; allow larger ones")
        return solution

    def _flag(self, index: int, reason: str | None) -> None:
        if reason and not self.frames[index].flagged:
            self.frames[index] = replace(self.frames[index], flagged=True, reason=reason)
            self._session.emit(Flagged(index=index, reason=reason))
