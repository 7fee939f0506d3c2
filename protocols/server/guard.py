"""A driver behind its limits. Every method runs on the server's one driver thread."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from protocols import wire
from protocols.errors import Busy, MicroscopeError, Refused
from protocols.microscope import RESOLUTION, Description, Driver, Frame, KnobLimit, Optics
from protocols.server.limits import LIMITED, SHIFT, differing, limit_of, require_within_limits
from protocols.server.setpoint import Setpoint
from protocols.server.shift_note import ShiftNote
from protocols.server.timed import CallTimer

SETTLE_SLICE_S = 0.5  # a long wait is cut up, so that the end of a lease interrupts it
STEADY_READINGS = 3  # if so many agree, the readback has no noise to average
NOISY_READINGS = 32
AVERAGING_S = 1.0  # the longest that a slow driver is read for an average
BUSY_S = 10.0  # how long an instrument that refused as busy is reported so without being asked again
SHIFT_WAITS_S = (0.1, 0.2, 0.4, 0.8)  # for the readback to follow an image shift
_USUAL_LIMITS = {"nm": KnobLimit(1000.0, 0.0), "rad": KnobLimit(3e-3, 0.0)}  # for the readback of an undeclared knob
log = logging.getLogger("tiltloop.server")


class GuardedDriver:
    """`description`, `optics`, `read_at` and `busy` are the latest readings, which other threads may look at.

    A `name` takes the place of the one that the driver gives.
    """

    def __init__(self, driver: Driver, timed: CallTimer, name: str | None = None) -> None:
        self._driver, self._timed, self._name = driver, timed, name
        self._sets_singly = type(driver).apply_changes is not Driver.apply_changes
        self._frames = 0
        self._probe_tilt = 0j  # as last commanded
        self._tilted = False  # a probe tilt was commanded, and its removal is not confirmed
        self._setpoints: dict[str, Setpoint] = {}
        self._refused_at = -math.inf
        self.controlled = self.busy = False
        self._describe()
        self._origin = self._read()
        if not self._reads_untilted():  # a server that was killed may have left a tilt on
            self._begin()
            self.untilt()
        self._shift_note = ShiftNote(self.description.name)
        if self._shift_note.at_claim is not None:  # or an image shift, which any claim puts back
            with suppress(MicroscopeError):
                self.claim()
                self.release()

    def refresh(self, passive: bool = False) -> None:
        """Read the instrument again. If reading interrupts its operator, not when `passive` or while it is busy."""
        self.busy = bool(self._timed(self._driver.busy))
        if self.description.reading_interrupts and not self.controlled and (passive or self.busy):
            self.busy |= time.monotonic() - self._refused_at < BUSY_S
            return
        try:
            self._describe()
            self._read()
            if self.description.reading_interrupts:  # only now has the driver seen what the operator is doing
                self.busy = bool(self._timed(self._driver.busy))
        except Busy:
            self.busy, self._refused_at = True, time.monotonic()

    def claim(self) -> None:
        """Take control, and note where the knobs stand. Raises `Busy` if the operator has the instrument."""
        if self.description.reading_interrupts:
            self.busy = bool(self._timed(self._driver.busy))
        else:
            self.refresh()
        if self.busy:
            raise Busy("the operator is using the microscope; try again when it is free")
        try:
            self._timed(self._driver.claim)
        except Busy:
            self.busy, self._refused_at = True, time.monotonic()
            raise
        try:
            self._describe()
            self._begin()
            self._undo_inherited_shift()
        except BaseException:
            self.release()
            raise
        self.controlled, self._refused_at = True, -math.inf

    def release(self) -> None:
        """Hand the instrument back to its operator."""
        self.controlled = False
        self._timed(self._driver.release)

    def set(self, changes: Mapping[str, Any]) -> Optics:
        """Takes absolute values for some fields of `Optics`, and returns the readback."""
        self._apply(changes)
        return self._read()

    def expose(self, probe_tilt: complex, settle_s: float | None, wanted: Callable[[], bool]) -> Frame:
        """Returns a frame at `probe_tilt` in rad, unless `wanted` turns false while the column settles."""
        self._apply({"probe_tilt": probe_tilt})
        remaining = self.description.settle_s if settle_s is None else settle_s
        while wanted():
            self._timed(self._driver.wait, min(remaining, SETTLE_SLICE_S))
            if (remaining := remaining - SETTLE_SLICE_S) <= 0:
                break
        if not wanted():
            raise MicroscopeError("control ended before the exposure")
        number, self._frames = self._frames, self._frames + 1
        start = self._now()
        pixels = self._timed(self._driver.expose)
        middle = (start + self._now()) / 2
        stamp = self._timed(self._driver.last_exposure_time)
        if stamp is not None and not math.isfinite(stamp):
            raise MicroscopeError(f"the driver stamped a frame with the time {stamp}")
        optics = self._read()
        self._describe()
        return Frame(number, middle if stamp is None else float(stamp), pixels, optics, self.description.mode)

    def untilt(self) -> None:
        """Remove the probe tilt and confirm it, or raise."""
        with suppress(Exception):  # a broken readback must not keep the tilt on
            self._read(held=True)
        if not self._tilted and self._reads_untilted():
            return
        self._write(self._held(0j), {"probe_tilt"})
        self._read(held=True)
        if not self._reads_untilted():
            self._timed(self._driver.wait, min(self.description.settle_s, self._driver.call_timeout_s / 2))
            self._read(held=True)
        if not self._reads_untilted():
            raise MicroscopeError(f"it still reads {abs(self.optics.probe_tilt) * 1e3:.3g} mrad")
        self._probe_tilt, self._tilted = 0j, False

    def unshift(self) -> None:
        """If an agent has shifted the image, go back to the shift at its claim and confirm it, or raise."""
        goal, limit = self._shift_note.at_claim, self.description.image_shift_limit
        if goal is None or limit is None:
            return
        with suppress(Exception):
            self._read(held=True)
        way = goal - self._setpoints[SHIFT].value
        steps = max(1, math.ceil(abs(way) / limit.step)) if limit.step else 1
        for left in reversed(range(steps)):
            self._send_shift(goal - way * left / steps, goal)
        if not self._shift_arrives(goal):
            raise MicroscopeError(f"it still reads {abs(self.optics.image_shift - goal):.0f} nm away")
        self._shift_note.clear()

    def readback_errors(self) -> dict[str, dict[str, float]]:
        """Returns the size of each knob's offset and noise, in its own units, by its name on the wire."""
        found = {name: {"offset": abs(each.offset), "noise": each.noise} for name, each in self._setpoints.items()}
        return {wire.wire_name(name): errors for name, errors in found.items() if any(errors.values())}

    def described_for(self, *, knows_former_names: bool) -> Description:
        """An older agent matches its files by the name alone, so it gets the name under which it stored them."""
        found = self.description
        if knows_former_names or self._name or not found.former_names:
            return found
        return replace(found, name=found.former_names[-1])

    def _reads_untilted(self) -> bool:
        return abs(self.optics.probe_tilt) <= RESOLUTION * self.description.max_probe_tilt

    def _undo_inherited_shift(self) -> None:
        """A killed server's shift is put back, unless someone has shifted the image since."""
        if self._shift_note.at_claim is None:
            return
        if any(self._reads_shift(end) for end in self._shift_note.left_at):
            log.warning("putting back the image shift that an earlier server left")
            try:
                self.unshift()
            except Busy:
                raise
            except MicroscopeError as error:
                log.error("the image shift could not be put back (%s); check it at the microscope", error)
            self._origin = self._held(self.optics.probe_tilt)
        self._shift_note.clear()

    def _shift(self, goal: complex) -> None:
        """Beyond its own limit a column may do nothing, or stop short, and say nothing."""
        start = self._setpoints[SHIFT].value
        self._send_shift(goal, self._origin.image_shift)
        if not self._shift_arrives(goal):
            missed = abs(self.optics.image_shift - goal)
            self._send_shift(start, self._origin.image_shift)
            raise Refused(
                f"the column stayed {missed:.0f} nm from the image shift ({goal.real:.0f}, {goal.imag:.0f}) nm, "
                "which may be beyond its own limit; use a smaller shift"
            )

    def _send_shift(self, goal: complex, at_claim: complex) -> None:
        self._shift_note.moving(at_claim, self.optics.image_shift, goal)
        self._write(replace(self._held(self._probe_tilt), image_shift=goal), {SHIFT})
        self._setpoints[SHIFT].command(goal, self._now())

    def _shift_arrives(self, goal: complex) -> bool:
        self._read(held=True)
        for seconds in SHIFT_WAITS_S:
            if self._reads_shift(goal):
                break
            self._timed(self._driver.wait, seconds)
            self._read(held=True)
        return self._reads_shift(goal)

    def _reads_shift(self, shift: complex) -> bool:
        limit = self.description.image_shift_limit or _USUAL_LIMITS["nm"]
        resolution = max(RESOLUTION * limit.step, limit.smallest, self._setpoints[SHIFT].noise)
        return abs(self.optics.image_shift - shift) <= resolution

    def _now(self) -> float:
        return float(self._timed(self._driver.now))

    def _describe(self) -> None:
        found = _checked(self._timed(self._driver.describe), wire.encode_description, wire.decode_description)
        if self._name:
            found = replace(found, name=self._name, former_names=(found.name, *found.former_names))
        self.description = found

    def _reading(self) -> Optics:
        return _checked(self._timed(self._driver.read), wire.encode_optics, wire.decode_optics)

    def _readings(self) -> list[Optics]:
        """A few, or enough to average if they differ."""
        readings, end = [self._reading() for _ in range(STEADY_READINGS)], time.monotonic() + AVERAGING_S
        if any(differing(reading, readings[0]) for reading in readings):
            while len(readings) < NOISY_READINGS and time.monotonic() < end:
                readings.append(self._reading())
        return readings

    def _read(self, held: bool = False) -> Optics:
        """The setpoints follow the readings only under control, since `_begin` takes up what happened in between."""
        optics, now = self._reading(), self._now()
        if held or self.controlled:
            seen: dict[str, Any] = {name: p.observe(getattr(optics, name), now) for name, p in self._setpoints.items()}
            optics = replace(optics, **seen)
        self.optics: Optics = optics
        self.read_at = time.monotonic()
        return optics

    def _begin(self) -> None:
        readings = self._readings()
        setpoints = self._setpoints | {"blanked": Setpoint(readings[-1].blanked)}
        for name in LIMITED:
            values = [getattr(reading, name) for reading in readings]
            limit = limit_of(self.description, name) or _USUAL_LIMITS[wire.UNITS[name]]
            setpoints.setdefault(name, Setpoint(values[-1], limit)).begin(values)
        self._setpoints = setpoints
        self.optics, self.read_at = readings[-1], time.monotonic()
        self.optics = self._origin = self._held(self.optics.probe_tilt)

    def _held(self, probe_tilt: complex) -> Optics:
        values: dict[str, Any] = {name: setpoint.value for name, setpoint in self._setpoints.items()}
        return replace(self.optics, probe_tilt=probe_tilt, **values)

    def _apply(self, changes: Mapping[str, Any]) -> None:
        self._read()  # the operator may have turned a knob since the last command
        held = self._held(self._probe_tilt)
        wanted = replace(held, **changes)
        require_within_limits(self.description, self._origin, held, wanted)
        moved = differing(wanted, held)
        unknown = {name for name, setpoint in self._setpoints.items() if setpoint.offset_unknown}
        if self._sets_singly and (first_moves := unknown & moved):
            self._write(held, first_moves)
            self._take_out_offsets(held, first_moves)
        if SHIFT in moved:  # alone and first, so that a refusal leaves all else as it is
            self._shift(wanted.image_shift)
        self._tilted |= bool(wanted.probe_tilt)
        self._write(wanted, (moved - {SHIFT}) | (changes.keys() & {"probe_tilt", "blanked"}))
        self._probe_tilt = wanted.probe_tilt
        self.optics = replace(self.optics, probe_tilt=wanted.probe_tilt)
        # Only now: a setting that the driver refused must not ride along with the next command.
        for name in changes.keys() & self._setpoints.keys():
            self._setpoints[name].command(changes[name], self._now())
        if not self._sets_singly and unknown - moved:
            self._take_out_offsets(wanted, unknown - moved)

    def _take_out_offsets(self, optics: Optics, names: Collection[str]) -> None:
        """These knobs were sent their own readings. One that now reads otherwise has an offset, and is put back."""
        readings = self._readings()
        moved = {name for name in names if self._setpoints[name].measure_offset([getattr(r, name) for r in readings])}
        if moved:
            self._write(optics, moved)

    def _write(self, optics: Optics, changed: Collection[str]) -> None:
        sent: dict[str, Any] = {name: each.to_send(getattr(optics, name)) for name, each in self._setpoints.items()}
        if self._sets_singly:
            self._timed(self._driver.apply_changes, replace(optics, **sent), changed)
        else:
            self._timed(self._driver.apply, replace(optics, **sent))


def _checked(value: wire.T, encode: Callable[[wire.T], wire.Header], decode: Callable[[object], wire.T]) -> wire.T:
    """A driver's answer as a client would decode it, so that a NaN never disables a limit or becomes a command."""
    try:
        return decode(wire.unpack(wire.pack(encode(value))))
    except Refused as error:
        raise MicroscopeError(f"the driver reported an unusable {type(value).__name__}: {error}") from error
