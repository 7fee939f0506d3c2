"""Coma and astigmatism against image shift: a few stops, of which the later ones try the result with the knobs."""

from __future__ import annotations

import asyncio
from cmath import rect
from collections import Counter
from dataclasses import replace
from math import pi

import msgspec

from agent.calibration.off_axis import EFFECTS, OffAxis
from agent.calibration.position import Position
from agent.control.session import Session
from agent.estimation.estimate import Cause
from agent.events import Notice
from agent.microscope.calibration_file import ShiftCalibration
from agent.microscope.controls import MARGIN, with_knobs
from agent.microscope.response import LinearMap
from agent.results import FrameResult, ImageShift, Matrix, Result, ShiftPosition, Value, pair
from protocols import BadInput, Busy, Knob, MicroscopeError, Refused
from protocols.aberrations import USABLE_CS_NM
from protocols.arrays import Reals
from protocols.drivers.serialem_image_shift import coma_vs_is_line

# Shares of the extent. Two directions give the matrices, and their opposites cancel the error of the centre.
# The later ones stand in for empty positions, or add precision.
RINGS = ((1.0, 0.0), (1.0, pi / 4), (0.7, pi / 8), (0.85, 3 * pi / 8))
SHIFTS = [0j, *(rect(radius, turn + k * pi / 2) for radius, turn in RINGS for k in range(4))]
KNOWN = 0.2  # of the first sigma: the knobs then try to cancel a position's coma
MOST_CONTRADICTIONS, CHECKS_AFTER_ONE = 2, 4  # so that every side of the field is tried again
UNITS = {Knob.BEAM_TILT: 1e6, Knob.STIGMATOR: 1e3}  # mrad and nm for each µm, from rad and nm for each nm


class ImageShiftProcedure:
    def __init__(self, session: Session) -> None:
        self._session, self._column, self._start = session, session.column, session.column.settings
        assert session.job.extent_um
        self._extent_nm, self._tolerance = 1e3 * session.job.extent_um, session.config.tolerance
        _require_possible(session, self._extent_nm)
        self._frames: list[FrameResult] = []
        self._positions: list[ShiftPosition] = []
        self._under_way: Position | None = None
        self._good: Position | None = None  # the latest, whose filter holds what all have shown
        # The filter counts shifts from here. With nothing known of the unshifted column, it is the first good position.
        self._origin_nm = 0j
        self._contradictions, self._checks_due = 0, 1

    async def run(self) -> Result:
        session = self._session
        try:
            checked = await self._visit_positions()
        finally:
            await self._put_back()
        result = await session.compute(self._result, checked)
        return result if result.exit_code else await asyncio.to_thread(self._kept, result)

    def cut_short(self) -> Result:
        setup, frames = self._session.setup, self._frames + (self._under_way.frames if self._under_way else [])
        result = Result("no_estimate", "", setup.method, frames=frames, voltage_kv=setup.voltage_kv)
        found = ImageShift(self._extent_nm / 1e3, self._positions)
        return msgspec.structs.replace(result, pixel_size_nm=setup.pixel_size_nm, image_shift=found)

    async def _visit_positions(self) -> bool:
        """Returns whether the last one has passed the check, and the sigmas are small enough."""
        for share in SHIFTS:
            if len(self._frames) >= self._session.most_frames or self._contradictions > MOST_CONTRADICTIONS:
                break
            visited = await self._visit(self._start.image_shift + MARGIN * share * self._extent_nm)
            self._positions.append(visited)
            if visited.passed_over:
                x, y = visited.shift_um
                self._session.warn(f"the position ({x:z.1f}, {y:z.1f}) µm was passed over: {visited.passed_over}")
            elif await self._session.compute(self._is_enough, visited):
                return True
        return False

    async def _visit(self, shift_nm: complex) -> ShiftPosition:
        session, column, visited = self._session, self._column, ShiftPosition(pair(shift_nm / 1e3))
        if not (self._good or session.setup.carried):
            self._origin_nm = shift_nm
        session.emit(Notice(message="Image shift ({:z.1f}, {:z.1f}) µm".format(*visited.shift_um)))
        try:
            await column.shift_to(shift_nm)
        except Refused as error:
            return msgspec.structs.replace(visited, passed_over=str(error))
        moves = await session.compute(self._trial_moves, shift_nm - self._origin_nm)
        await column.go_to(
            with_knobs(column.settings, {knob: self._start[knob] + moves.get(knob, 0) for knob in EFFECTS})
        )
        self._under_way = position = await session.compute(self._opened, shift_nm - self._origin_nm)
        while (tilt := await session.compute(position.next_tilt, column.max_tilt)) is not None:
            if len(self._frames) + len(position.frames) >= session.most_frames:
                break
            column.request(tilt)
            for event in await session.compute(position.add, await session.receive()):
                session.emit(event)
        self._frames, self._under_way = self._frames + position.frames, None
        visited = msgspec.structs.replace(visited, frames=len(position.frames), compensated=bool(moves))
        return await session.compute(self._judged, position, visited)

    def _trial_moves(self, shift_nm: complex) -> dict[Knob, complex]:
        """What should cancel the effects of this shift, if they are known and the limits allow it."""
        if not self._good:
            return {}
        off_axis, (first_sigma, *_) = self._good.off_axis, self._session.setup.instrument["shift_tilt"].sigma
        at_first = abs(off_axis.nm_per_unit(Knob.BEAM_TILT) * shift_nm) * first_sigma
        if off_axis.added(shift_nm, {})["c31"].sigma > KNOWN * at_first:
            return {}
        moves = off_axis.cancelling(shift_nm)
        return moves if all(abs(move) < self._column.limits[knob].total for knob, move in moves.items()) else {}

    def _opened(self, shift_nm: complex) -> Position:
        setup, optics = self._session.setup, replace(self._column.in_effect, image_shift=shift_nm)
        setup = replace(setup, carried=self._good.carried(optics)) if self._good else setup
        moves = {knob: optics[knob] - self._start[knob] for knob in EFFECTS}
        return Position(self._session.config, setup, optics, moves, len(self._frames))

    def _judged(self, position: Position, visited: ShiftPosition) -> ShiftPosition:
        if problem := position.problem():
            return msgspec.structs.replace(visited, passed_over=problem)
        if position.contradicts():
            self._contradictions, self._checks_due = self._contradictions + 1, CHECKS_AFTER_ONE
            return msgspec.structs.replace(visited, passed_over="it contradicts the earlier positions")
        if position.is_vague():
            return msgspec.structs.replace(visited, passed_over="its frames show too little for these tolerances")
        found = position.measured() if self._good else {}
        self._good = position
        added = {name: Value(*pair(each.value), *pair(each.sigmas)) for name, each in found.items()}
        return msgspec.structs.replace(visited, added=added)

    def _is_enough(self, last: ShiftPosition) -> bool:
        assert self._good
        tolerance = self._tolerance.by_name()
        passed = last.compensated and all(abs(each.value) < tolerance[name] for name, each in last.added.items())
        self._checks_due -= passed
        chance, _ = self._good.off_axis.worst(self._extent_nm, tolerance)
        return passed and self._checks_due <= 0 and chance < 1 - self._tolerance.confidence

    async def _put_back(self) -> None:
        """The server puts back the image shift in any case. The knobs are ours to see to."""
        column, session = self._column, self._session

        async def put_back() -> None:
            column.abandon()
            moved = [knob for knob in EFFECTS if column.settings[knob] != self._start[knob]]
            for knob in moved:
                if await column.changed_by_others(knob, suspected=False):
                    raise Busy("someone else has changed them or the mode since")
            await column.go_to(with_knobs(column.settings, {knob: self._start[knob] for knob in moved}))
            await column.shift_to(self._start.image_shift)

        try:
            await session.moves.see_through(put_back())
        except MicroscopeError as error:
            if any(column.changed().values()):
                session.warn(f"the beam tilt and the stigmator could not be put back: {error}")
            raise

    def _result(self, checked: bool) -> Result:
        result, good = self.cut_short(), [each for each in self._positions if not each.passed_over]
        if checked and self._good:
            return self._measured(result, self._good.off_axis, good)
        if self._contradictions > MOST_CONTRADICTIONS:
            cause, why = "nonlinear", "coma and astigmatism do not follow the shift linearly, or the column is changing"
        elif not self._good or not any(each.compensated for each in good):
            reasons = Counter(each.passed_over for each in self._positions if each.passed_over)
            cause, why = Cause.NO_SPECIMEN, f"only {len(good)} of {len(self._positions)} positions could be used"
            why += "".join(f"; mostly, {reason}" for reason, _ in reasons.most_common(1))
            if len(good) > len(SHIFTS) / 2:
                cause, why = Cause.KNOB_LIMITS, "the limits of the beam tilt or the stigmator allow no check"
        else:
            sigmas = self._good.off_axis.worst(self._extent_nm, self._tolerance.by_name())[1]
            cause = Cause.NOISE
            why = (
                f"at {self._extent_nm / 1e3:g} µm, coma is known to ± {sigmas['c31']:.0f} nm and astigmatism to "
                f"± {sigmas['c22']:.1f} nm, and the checks have not confirmed the tolerances"
            )
        if len(self._frames) >= self._session.most_frames:
            cause = Cause.DOSE if self._session.dose_limited else Cause.FRAMES
            why = f"the {'dose budget' if self._session.dose_limited else 'frames'} ran out before a check; {why}"
        return msgspec.structs.replace(result, message=f"no reliable estimate: {why}", cause=cause)

    def _measured(self, result: Result, off_axis: OffAxis, good: list[ShiftPosition]) -> Result:
        matrices = []
        for knob, unit in UNITS.items():
            to_own = LinearMap(*(self._column.in_own_units({knob: axis})[knob] for axis in (1 + 0j, 1j)))
            matrices.append([_rows(unit * each) for each in off_axis.matrix(knob, to_own)])
        (tilt, tilt_sigma), (stigmator, stigmator_sigma) = matrices
        line = coma_vs_is_line(self._column.description, tilt, stigmator)
        along_x, along_y = (off_axis.added(shift_nm, {}) for shift_nm in (1e3 + 0j, 1e3j))
        found = ImageShift(
            self._extent_nm / 1e3,
            self._positions,
            tilt_sigma,
            stigmator_sigma,
            {name: (pair(along_x[name].value), pair(along_y[name].value)) for name in along_x},
            off_axis.worst(self._extent_nm, self._tolerance.by_name())[1],
            line.line if line else None,
            line.comparison if line else None,
        )
        return msgspec.structs.replace(
            result,
            status="measured",
            message=f"the effects of image shift, from {len(result.frames)} frames at {len(good)} positions",
            beam_tilt_mrad_per_um=tilt,
            stigmator_nm_per_um=stigmator,
            image_shift=found,
        )

    def _kept(self, result: Result) -> Result:
        """Waits for the disk."""
        job, description = self._session.job, self._column.description
        assert self._good and result.image_shift
        entry = ShiftCalibration.of(description, len(result.frames), self._extent_nm / 1e3, self._good.off_axis.known())
        try:
            path = job.memory.shift_file.add(description, job.calibrations, entry) if job.memory else None
        except BadInput as error:
            self._session.warn(f"the result could not be kept for later stops: {error}")
            return result
        found = msgspec.structs.replace(result.image_shift, file=str(path) if path else None)
        return msgspec.structs.replace(result, image_shift=found)


def _require_possible(session: Session, extent_nm: float) -> None:
    description = session.column.description
    if not (limit := description.image_shift_limit):
        raise BadInput(f"{description.name} offers no image shift; check that its bridge is up to date and has one")
    if extent_nm > limit.total:
        raise BadInput(f"the microscope allows image shifts of {limit.total / 1e3:g} µm; give a smaller --extent-um")
    if description.cs_nm is not None and abs(description.cs_nm) < USABLE_CS_NM:
        raise BadInput("a beam tilt causes no coma in a corrected column, so it cannot cancel that of an image shift")
    if missing := [knob.replace("_", " ") for knob in EFFECTS if knob not in session.column.limits]:
        raise BadInput(f"this needs the {' and the '.join(missing)}, which the microscope or the [limits] do not allow")


def _rows(matrix: Reals) -> Matrix:
    (xx, xy), (yx, yy) = matrix.tolist()
    return (xx, xy), (yx, yy)
