"""SerialEM, and through it Thermo Fisher and JEOL columns. It has not run on hardware.

Tilt is in mrad on Thermo and in percent of full scale on JEOL, and the stigmator runs from −1 to 1.
None of them is trusted: they are presented as nominal mrad and nm, for `tiltloop calibrate` to measure.
"""

from __future__ import annotations

import ipaddress
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Annotated, Any

from msgspec import Meta

from protocols.arrays import Pixels
from protocols.drivers.serialem_process import ClientProcess, Stopped
from protocols.errors import BadInput, Busy, MicroscopeError, Refused, Unreachable
from protocols.microscope import Description, Driver, Knob, KnobLimit, Mode, Optics
from protocols.server.setpoint import Setpoint
from protocols.settings import NonNegative, Positive
from protocols.wire import Settle

TILT_ROUNDING = 0.01  # in SerialEM's units: three steps of a 16-bit deflector that is set in percent
TILT_WAIT_S = 1.0  # for the tilt's readback to follow
RECORD_AREA = 3  # of ReportLowDose
STEM = 2  # of ReportMag


class SerialEM(Driver):
    def __init__(
        self,
        host: str = "127.0.0.1",
        port: Annotated[int, Meta(ge=1, le=65535)] = 48888,
        cs_mm: float | None = None,
        mrad_per_tilt_unit: Positive = 1.0,
        nm_per_stigmator_unit: Positive = 10_000.0,
        max_probe_tilt_mrad: Positive = 10.0,
        settle_s: Settle = 0.75,  # this and the next two are SerialEM's own waits
        focus_wait_s: Settle = 0.5,
        stigmator_wait_s: Settle = 1.7,
        stop_pause_s: NonNegative = 60.0,
    ) -> None:
        try:
            ipaddress.IPv4Address(host := "127.0.0.1" if host == "localhost" else host)
        except ValueError as error:
            raise BadInput(f"host={host}: SerialEM's client needs a numeric address, such as 127.0.0.1") from error
        self._client = ClientProcess(host, port)
        self._cs_nm = None if cs_mm is None else cs_mm * 1e6
        self._tilt_unit, self._stigmator_unit = mrad_per_tilt_unit * 1e-3, nm_per_stigmator_unit
        self._max_tilt, self._settle_s, self._stop_pause_s = max_probe_tilt_mrad * 1e-3, settle_s, stop_pause_s
        self._waits = {"defocus": focus_wait_s, "stigmator": stigmator_wait_s}
        self._scripting = self._claimed = self._stopped = False
        self._blanked = False  # SerialEM has no command that reports it
        self._ready_at = self._paused_until = float("-inf")
        self._setpoints: dict[str, Setpoint] = {}
        # The column has one tilt. These split it; `_landed` is None until a tilt we sent has been read back.
        self._standing = self._probe = 0j
        self._landed: complex | None = 0j

    def describe(self) -> Description:
        with self._script():
            magnification, _, kind = (*self._call("ReportMag"), 0)[:3]  # older versions report no kind
            voltage_kv, pixel_nm = self._call("ReportHighVoltage"), self._call("ReportCurrentPixelSize", "R")
            probe, alpha = self._call("ReportProbeMode"), self._call("ReportAlpha")
        name = f"{('TEM', 'EFTEM', 'STEM')[int(kind)]} {'microprobe' if probe else 'nanoprobe'}"
        if kind == STEM or not magnification:
            raise MicroscopeError("the microscope is in STEM or diffraction; switch it to TEM imaging")
        mode = Mode(voltage_kv, pixel_nm, magnification, f"{name} alpha {alpha:.0f}" if alpha > 0 else name)
        limits = {
            Knob.DEFOCUS: KnobLimit(step=2000.0, total=10_000.0),
            Knob.STIGMATOR: KnobLimit(step=0.05 * self._stigmator_unit, total=0.2 * self._stigmator_unit),
            Knob.BEAM_TILT: KnobLimit(step=self._max_tilt / 2, total=self._max_tilt),
        }
        return Description("SerialEM", mode, limits, self._max_tilt, self._settle_s, self._cs_nm, calibrated=False)

    def read(self) -> Optics:
        with self._script():
            tilt = self._read_tilt()
            defocus = self._call("ReportDefocus") * 1e3
            stigmator = complex(*self._call("ReportObjectiveStigmator")) * self._stigmator_unit
        if self._landed is not None and not (self._claimed and self._same(tilt, self._landed)):
            # Someone else moved the tilt: either they took our probe tilt off, or they realigned.
            self._probe = 0j if self._same(tilt, self._standing) else self._probe
            self._standing, self._landed = tilt - self._probe, tilt
        for name, reading in (("defocus", defocus), ("stigmator", stigmator)):
            self._setpoints.setdefault(name, Setpoint(reading)).observe(reading, self.now())
        probe = tilt - self._standing if self._probe or self._landed is None else 0j
        return Optics(probe, defocus, stigmator, self._standing, blanked=self._blanked)

    def apply(self, optics: Optics) -> None:
        moved = [name for name, point in self._setpoints.items() if getattr(optics, name) != point.value]
        if moved or optics.probe_tilt or optics.beam_tilt != self._standing or optics.blanked != self._blanked:
            self._require_not_stopped()
        stigmator = optics.stigmator / self._stigmator_unit
        if "stigmator" in moved and max(abs(stigmator.real), abs(stigmator.imag)) > 1:
            raise Refused("the stigmator would leave its range of −1 to 1")
        commands = {
            "defocus": ("SetDefocus", optics.defocus / 1e3),
            "stigmator": ("SetObjectiveStigmator", stigmator.real, stigmator.imag),
        }
        with self._script():
            if self._landed is None or (optics.beam_tilt, optics.probe_tilt) != (self._standing, self._probe):
                self._tilt(optics.beam_tilt, optics.probe_tilt)
            for name in moved:
                self._call(*commands[name])
                self._setpoints[name].command(getattr(optics, name), self.now())
                self._ready_at = max(self._ready_at, self.now() + self._waits[name])
            if optics.blanked != self._blanked:
                self._call("SetBeamBlank", int(optics.blanked))
                self._blanked = optics.blanked

    def expose(self) -> Pixels:
        self._require_not_stopped()
        with self._script():
            self._call("Record")
            pixels: Pixels = self._call("bufferImage", "A")
        return pixels

    def wait(self, seconds: float) -> None:
        time.sleep(max(seconds, self._ready_at - self.now()))

    def busy(self) -> bool:
        return self.now() < self._paused_until

    def claim(self) -> None:
        with self._script():
            low_dose, area = self._call("ReportLowDose")
            if low_dose and area != RECORD_AREA:  # a change of area would overwrite the tilt and the focus
                raise Refused("SerialEM is in Low Dose mode; go to its Record area, or turn it off")
            self._claimed, self._stopped, self._setpoints = True, False, {}

    def release(self) -> None:
        self._claimed = self._stopped = False
        self._exit()

    def close(self) -> None:
        self._client.close()

    @contextmanager
    def _script(self) -> Iterator[None]:
        """SerialEM is locked from a script's first call to its Exit: for a lease, or else for one reading."""
        try:
            if not self._scripting:
                self._call("NoMessageBoxOnError")
                self._scripting = True
                self._call("SuppressReports")
            yield
        except Stopped:
            self._obey_stop()
            self._require_not_stopped()
        finally:
            if not self._claimed or self._stopped:
                self._exit()

    def _call(self, *command: Any) -> Any:
        try:
            return self._client.call(*command)
        except (Busy, Unreachable):
            self._scripting = False
            raise

    def _exit(self) -> None:
        if self._scripting:
            self._scripting = False
            try:
                self._client.call("Exit")
            except (Stopped, MicroscopeError):
                self._client.close()

    def _obey_stop(self) -> None:
        """The client's next call would start a new script, so the commands that are queued must be refused."""
        self._scripting, self._stopped, self._paused_until = False, True, self.now() + self._stop_pause_s
        if self._probe or self._landed is None:
            with suppress(Stopped, MicroscopeError):  # the server tries again when the lease ends
                self._scripting = True
                self._tilt(self._standing, 0j)

    def _require_not_stopped(self) -> None:
        if self._stopped:
            raise Busy("the operator pressed STOP in SerialEM")

    def _tilt(self, standing: complex, probe: complex) -> None:
        home, total = self._standing / self._tilt_unit, (standing + probe) / self._tilt_unit
        self._landed = None
        self._client.farewell = ("SetBeamTilt", home.real, home.imag)
        self._call("SetBeamTilt", total.real, total.imag)
        deadline = self.now() + TILT_WAIT_S
        while not self._same(reading := self._read_tilt(), standing + probe):
            if self.now() > deadline:
                raise MicroscopeError("the beam tilt does not follow its setting; check the deflector's range")
            time.sleep(0.05)
        self._standing, self._probe, self._landed = standing, probe, reading
        home = standing / self._tilt_unit
        self._client.farewell = ("SetBeamTilt", home.real, home.imag) if probe else None

    def _read_tilt(self) -> complex:
        return complex(*self._call("ReportBeamTilt")) * self._tilt_unit

    def _same(self, tilt: complex, other: complex) -> bool:
        return abs(tilt - other) <= TILT_ROUNDING * self._tilt_unit
