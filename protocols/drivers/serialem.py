"""SerialEM, and through it Thermo Fisher and JEOL columns. It has not run on hardware.

Tilt is in nominal mrad on Thermo and in percent of full scale on JEOL, and the stigmator runs from −1 to 1.
None of them is trusted: they are presented as nominal mrad and nm, for `tiltloop calibrate` to measure.
"""

from __future__ import annotations

import ipaddress
import math
import socket
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Annotated

from msgspec import Meta

from protocols.arrays import Pixels
from protocols.drivers.focus_zero import FocusZero
from protocols.drivers.serialem_camera import SerialEMCamera
from protocols.drivers.serialem_image_shift import ImageShift
from protocols.drivers.serialem_low_dose import NAMES, Area, LowDose
from protocols.drivers.serialem_process import ClientProcess, Stopped
from protocols.drivers.serialem_script import ExternalScript, Script
from protocols.drivers.serialem_tilt import BeamTilt
from protocols.errors import BadInput, Busy, MicroscopeError, Refused
from protocols.microscope import RESOLUTION, Description, Driver, Knob, KnobLimit, Mode, Optics
from protocols.settings import NonNegative, Positive
from protocols.wire import Settle

STEM = 2  # of ReportMag
IMAGE_SHIFT = KnobLimit(step=15_000.0, total=15_000.0)  # SerialEM's own default limit
IN_USE_S = 30.0  # an operator whose last image is newer than this is still at work
REPORT_IN_USE_S = 3.0  # long enough for the client that asked to hear of it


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
        focus_step_nm: NonNegative | None = None,
        continuous: bool = False,
        area: Area = "R",
        busy_pause_s: NonNegative = 300.0,
    ) -> None:
        try:
            address = ipaddress.IPv4Address(host := "127.0.0.1" if host == "localhost" else host)
        except ValueError as error:
            raise BadInput(f"host={host}: SerialEM's client needs a numeric address, such as 127.0.0.1") from error
        self._name = f"SerialEM on {socket.gethostname() if address.is_loopback else host}"
        self._client = ClientProcess(host, port, lambda: self.call_timeout_s)
        self._script, self._camera = self._script_and_camera(area, continuous)
        self._tilt = BeamTilt(self._script, mrad_per_tilt_unit * 1e-3)
        self._low_dose, self._focus_zero, self._busy_pause_s = LowDose(self._script, area), FocusZero(), busy_pause_s
        self._shift, self._shift_at_claim = ImageShift(self._script, self._low_dose), 0j
        self._units = mrad_per_tilt_unit, nm_per_stigmator_unit
        self._details: dict[str, tuple[float, ...]] = {}  # as at the claim
        self._cs_nm = None if cs_mm is None else cs_mm * 1e6
        self._stigmator_unit, self._focus_step_nm = nm_per_stigmator_unit, focus_step_nm
        self._max_tilt, self._settle_s, self._stop_pause_s = max_probe_tilt_mrad * 1e-3, settle_s, stop_pause_s
        self._waits = {"defocus": focus_wait_s, "stigmator": stigmator_wait_s}
        self._claimed = self._described = False
        self._stopped = ""  # why the script of the present lease has ended
        self._optics = Optics()  # as last read; SerialEM has no command that reports the blanking
        self._ready_at = self._busy_until = self._away_until = -math.inf

    def describe(self) -> Description:
        with self._scripting() as script:
            magnification, low, kind = (*script("ReportMag"), 0)[:3]  # older versions report no kind
            area = self._low_dose.present_area() or self._low_dose.area  # whose magnification that is
            voltage_kv, pixel_nm = script("ReportHighVoltage"), script("ReportCurrentPixelSize", area)
            probe, alpha = script("ReportProbeMode"), script("ReportAlpha")
            camera, binning = script.optional("ReportCameraName", 0), script.optional("ReportBinning", area)
            gain, shifts = self._camera.counts_per_electron(), self._shift.to_microns()
            if self._focus_step_nm is None and alpha > 0:  # only JEOL columns have an alpha
                self._focus_step_nm = 1e3 * (script.optional("ReportProperty", "JEOLObjectiveLensToMicrons") or 0.0)
            if not self._claimed and self._operator_has_taken_an_image(IN_USE_S) and self._described:
                self._busy_until = max(self._busy_until, self.now() + REPORT_IN_USE_S)
        self._described = True
        if kind == STEM or not magnification:
            raise MicroscopeError("the microscope is in STEM or diffraction; switch it to TEM imaging")
        overview = area in ("V", "S")  # these have a defocus of their own, and control leaves them
        if low and not overview:
            raise MicroscopeError("the microscope is in low magnification, where the objective lens does not focus")
        name = f"{('TEM', 'EFTEM')[int(kind)]} {'microprobe' if probe else 'nanoprobe'}"
        name += f" alpha {alpha:.0f}" if alpha > 0 else ""
        name += f", Low Dose {NAMES[area]}" if overview else ""
        limits = {
            Knob.DEFOCUS: KnobLimit(step=2000.0, total=10_000.0, smallest=abs(self._focus_step_nm or 0.0)),
            Knob.STIGMATOR: KnobLimit(step=0.05 * self._stigmator_unit, total=0.2 * self._stigmator_unit),
            Knob.BEAM_TILT: KnobLimit(step=self._max_tilt / 2, total=self._max_tilt),
        }
        return Description(
            self._name,
            Mode(voltage_kv, pixel_nm, magnification, name, str(camera or ""), binning or 0.0),
            limits,
            self._max_tilt,
            self._settle_s,
            self._cs_nm,
            former_names=("SerialEM",),
            reading_interrupts=True,
            image_shift_limit=IMAGE_SHIFT if shifts else None,
            counts_per_electron=gain,
            details=self._details,
        )

    def read(self) -> Optics:
        if self._stopped and not self._tilt.probing:  # SerialEM is its operator's again
            return replace(self._optics, probe_tilt=0j, beam_tilt=self._tilt.standing)
        with self._scripting() as script:
            defocus = self._focus_zero.defocus_nm(script("ReportDefocus") * 1e3, script.optional("ReportFocus"))
            stigmator = complex(*script("ReportObjectiveStigmator")) * self._stigmator_unit
            probe, shift = self._tilt.read_probe(controlled=self._claimed), self._shift.read()
        blanked = self._optics.blanked
        self._optics = Optics(probe, defocus, stigmator, self._tilt.standing, blanked=blanked, image_shift=shift)
        return self._optics

    def apply(self, optics: Optics) -> None:
        now = vars(self.read())
        self.apply_changes(optics, [name for name, value in vars(optics).items() if value != now[name]])

    def apply_changes(self, optics: Optics, changed: Collection[str]) -> None:
        if self._stopped and not self._needed_after_stop(optics, changed):
            return
        stigmator = optics.stigmator / self._stigmator_unit
        if "stigmator" in changed and max(abs(stigmator.real), abs(stigmator.imag)) > 1:
            raise Refused("the stigmator would leave its range of −1 to 1")
        commands = {
            "defocus": ("SetDefocus", (optics.defocus - self._focus_zero.offset_nm) / 1e3),
            "stigmator": ("SetObjectiveStigmator", stigmator.real, stigmator.imag),
        }
        with self._scripting() as script:
            if "beam_tilt" in changed or "probe_tilt" in changed:
                self._tilt.set(optics.beam_tilt if "beam_tilt" in changed else self._tilt.standing, optics.probe_tilt)
            if "image_shift" in changed:
                self._shift.set(optics.image_shift)
                self._optics = replace(self._optics, image_shift=self._shift.read())
            for name in (name for name in commands if name in changed):
                script(*commands[name])
                self._ready_at = max(self._ready_at, self.now() + self._waits[name])
            if "blanked" in changed:
                if optics.blanked:
                    self._camera.stop()
                script("SetBeamBlank", int(optics.blanked))
                self._optics = replace(self._optics, blanked=optics.blanked)

    def expose(self) -> Pixels:
        self._require_not_stopped()
        self._optics = replace(self._optics, blanked=False)  # an exposure unblanks the beam
        with self._scripting():
            return self._camera.expose()

    def last_exposure_time(self) -> float | None:
        return self._camera.exposure_time

    def wait(self, seconds: float) -> None:
        time.sleep(max(seconds, self._ready_at - self.now()))

    def busy(self) -> bool:
        return self.now() < max(self._busy_until, self._away_until)

    def claim(self) -> None:
        with self._scripting():
            self._low_dose.enter()
            self._operator_has_taken_an_image(math.inf)
            self._tilt.read_probe(controlled=False)
            self._shift_at_claim, self._details = self._shift.read(), self._shift.details(*self._units)
            self._claimed, self._stopped = True, ""

    def release(self) -> None:
        self._claimed, self._stopped, self._details = False, "", {}
        self._hand_back()

    def close(self) -> None:
        self._client.close()

    def _script_and_camera(self, area: Area, continuous: bool) -> tuple[Script, SerialEMCamera]:
        script = ExternalScript(self._client)
        return script, SerialEMCamera(script, area, continuous=continuous)

    @contextmanager
    def _scripting(self) -> Iterator[Script]:
        """SerialEM is locked from a script's first call to its Exit: for a lease, or else for one reading."""
        if (left_s := self._away_until - self.now()) > 0:
            raise Busy(f"SerialEM was busy, so the bridge leaves it alone for another {left_s:.0f} s")
        try:
            yield self._script
        except Stopped as stop:
            self._obey_stop(str(stop))
            raise Busy(str(stop)) from None
        except Busy as refusal:
            self._stay_away(str(refusal))
            raise Busy(f"{refusal}; the bridge leaves it alone for {self._busy_pause_s:g} s") from None
        finally:
            if not self._claimed or self._stopped:
                self._hand_back()

    def _hand_back(self) -> None:
        try:
            with suppress(Stopped):  # which stops the camera too
                self._camera.stop()
        finally:
            self._script.exit()

    def _stay_away(self, cause: str) -> None:
        """Even a request that is refused can make a running Python script skip a command."""
        self._stopped, self._away_until = cause if self._claimed else "", self.now() + self._busy_pause_s
        self._tilt.script_ended()

    def _obey_stop(self, cause: str) -> None:
        """The client's next call would start a new script, so the commands that are queued must be refused."""
        self._stopped, self._busy_until = cause if self._claimed else "", self.now() + self._stop_pause_s
        if self._tilt.probing:  # SerialEM should have restored the tilt; make sure
            with suppress(Stopped, MicroscopeError):  # the server tries again when the lease ends
                try:
                    self._tilt.read_probe(controlled=True)
                    self._tilt.set(self._tilt.standing, 0j)
                except Busy:
                    self._stay_away(cause)

    def _needed_after_stop(self, optics: Optics, changed: Collection[str]) -> bool:
        """Only the probe tilt may come off, and the image shift go back. Raises `Busy` for anything else."""
        if set(changed) == {"image_shift"}:
            if abs(optics.image_shift - self._shift_at_claim) <= RESOLUTION * IMAGE_SHIFT.step:
                return True
        elif not optics.probe_tilt and set(changed) <= {"probe_tilt"}:
            return self._tilt.probing
        raise Busy(self._stopped)

    def _require_not_stopped(self) -> None:
        if self._stopped:
            raise Busy(self._stopped)

    def _operator_has_taken_an_image(self, within_s: float) -> bool:
        """Any such image has unblanked the beam, however old it is."""
        if (age_s := self._camera.age_of_operators_image()) is None:
            return False
        self._optics = replace(self._optics, blanked=False)
        return age_s < within_s
