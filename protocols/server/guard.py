"""A driver behind its limits. Every method runs on the server's one driver thread."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from protocols import wire
from protocols.errors import Busy, MicroscopeError, Refused
from protocols.microscope import Driver, Frame, Knob, Optics
from protocols.server.setpoint import ROUNDING, Setpoint

SETTLE_SLICE_S = 0.5  # a long wait is cut up, so that the end of a lease interrupts it
UNTILTED = 1e-3  # of the largest probe tilt: the rounding of a readback
_HELD = (*(knob.value for knob in Knob), "blanked")


class GuardedDriver:
    """`description`, `optics` and `busy` are the latest readings, which other threads may look at."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._frames = 0
        self._probe_tilt = 0j  # as last commanded
        self._tilted = False  # a probe tilt was commanded, and its removal is not confirmed
        self._setpoints: dict[str, Setpoint] = {}
        self.busy = False
        self._describe()
        self._origin = self._read()
        self.untilt()  # a server that was killed may have left a tilt on

    def refresh(self) -> None:
        try:
            self.busy = bool(self._driver.busy())
            self._describe()
            self._read()
        except Busy:
            self.busy = True

    def claim(self) -> None:
        self.refresh()
        if self.busy:
            raise Busy("the operator is using the microscope; try again when it is free")
        self._driver.claim()
        self._origin = self.optics
        self._setpoints = {name: Setpoint(getattr(self.optics, name)) for name in _HELD}

    def set(self, changes: Mapping[str, Any]) -> Optics:
        self._apply(changes)
        return self._read()

    def expose(self, probe_tilt: complex, settle_s: float | None, wanted: Callable[[], bool]) -> Frame:
        self._apply({"probe_tilt": probe_tilt})
        remaining = self.description.settle_s if settle_s is None else settle_s
        while wanted():
            self._driver.wait(min(remaining, SETTLE_SLICE_S))
            if (remaining := remaining - SETTLE_SLICE_S) <= 0:
                break
        if not wanted():
            raise MicroscopeError("control ended before the exposure")
        number, self._frames = self._frames, self._frames + 1
        start = self._driver.now()
        pixels = self._driver.expose()
        middle = float(start + self._driver.now()) / 2
        optics = self._read()
        self._describe()
        return Frame(number, middle, pixels, optics, self.description.mode)

    def untilt(self) -> None:
        """Remove the probe tilt and confirm it, or raise."""
        with suppress(Exception):  # a broken readback must not keep the tilt on
            self._read()
        if not self._tilted and self._reads_untilted():
            return
        self._driver.apply(self._held(0j))
        self._read()
        if not self._reads_untilted():
            self._driver.wait(self.description.settle_s)
            self._read()
        if not self._reads_untilted():
            raise MicroscopeError(f"it still reads {abs(self.optics.probe_tilt) * 1e3:.3g} mrad")
        self._probe_tilt, self._tilted = 0j, False

    def _reads_untilted(self) -> bool:
        return abs(self.optics.probe_tilt) <= UNTILTED * self.description.max_probe_tilt

    def _describe(self) -> None:
        self.description = _checked(self._driver.describe(), wire.encode_description, wire.decode_description)

    def _read(self) -> Optics:
        self.optics: Optics = _checked(self._driver.read(), wire.encode_optics, wire.decode_optics)
        now = self._driver.now()
        for name, setpoint in self._setpoints.items():
            setpoint.observe(getattr(self.optics, name), now)
        return self.optics

    def _held(self, probe_tilt: complex) -> Optics:
        values: dict[str, Any] = {name: setpoint.value for name, setpoint in self._setpoints.items()}
        return replace(self.optics, probe_tilt=probe_tilt, **values)

    def _apply(self, changes: Mapping[str, Any]) -> None:
        self._read()  # the operator may have turned a knob since the last command
        held = self._held(self._probe_tilt)
        wanted = replace(held, **changes)
        self._require_within_limits(held, wanted)
        self._tilted |= bool(wanted.probe_tilt)
        self._driver.apply(wanted)
        self._probe_tilt = wanted.probe_tilt
        self.optics = replace(self.optics, probe_tilt=wanted.probe_tilt)
        # Only now: a setting that the driver refused must not ride along with the next command.
        for name in changes.keys() & self._setpoints.keys():
            self._setpoints[name].command(changes[name], self._driver.now())

    def _require_within_limits(self, held: Optics, wanted: Optics) -> None:
        _require(abs(wanted.probe_tilt), self.description.max_probe_tilt, "probe_tilt", "is")
        for knob in Knob:
            if wanted[knob] == held[knob]:
                continue
            if (limit := self.description.knobs.get(knob)) is None:
                raise Refused(f"this microscope has no {knob} knob")
            _require(abs(wanted[knob] - held[knob]), limit.step, knob.value, "would move in one step by")
            _require(abs(wanted[knob] - self._origin[knob]), limit.total, knob.value, "would have moved in total by")


def _require(size: float, limit: float, name: str, verb: str) -> None:
    if size > limit * (1 + ROUNDING):
        scale, unit = (1e3, "mrad") if wire.UNITS[name] == "rad" else (1, "nm")
        raise Refused(f"{name} {verb} {size * scale:.6g} {unit}; the microscope's limit is {limit * scale:.6g} {unit}")


def _checked(value: wire.T, encode: Callable[[wire.T], wire.Header], decode: Callable[[object], wire.T]) -> wire.T:
    """A driver's answer as a client would decode it, so that a NaN never disables a limit or becomes a command."""
    try:
        return decode(wire.unpack(wire.pack(encode(value))))
    except Refused as error:
        raise MicroscopeError(f"the driver reported an unusable {type(value).__name__}: {error}") from error
