"""SerialEM's one beam tilt, split into the standing tilt and the probe tilt."""

from __future__ import annotations

import time

from protocols.drivers.serialem_script import Script
from protocols.errors import MicroscopeError

TILT_ROUNDING = 0.01  # in SerialEM's units: three steps of a 16-bit deflector that is set in percent
TILT_WAIT_S = 1.0  # for the tilt's readback to follow


class BeamTilt:
    """Tilts are in nominal rad, and `unit` is the size of SerialEM's unit in those.

    While a probe tilt is on, SerialEM holds the standing tilt as saved, and goes back to it however the script ends.
    """

    def __init__(self, script: Script, unit: float) -> None:
        self._script, self._unit = script, unit
        self.standing = self._probe = 0j
        self._landed: complex | None = 0j  # the reading after our last move; None while one is unconfirmed
        self._saved_in: int | None = None  # the number of the script
        self._saved, self._saved_probe_mode = 0j, 0.0

    @property
    def probing(self) -> bool:
        """Whether a probe tilt may be on."""
        return bool(self._probe) or self._landed is None

    def read_probe(self, *, controlled: bool) -> complex:
        """Returns the probe tilt. What someone else has changed goes into `standing`."""
        tilt = self._reading()
        if self._landed is not None and not (controlled and self._same(tilt, self._landed)):
            if self._is_saved() and self._script("ReportProbeMode") != self._saved_probe_mode:
                self._script.exit()  # each probe mode has its own tilt, and only SerialEM can restore the other's
                self._probe = 0j
            elif self._same(tilt, self.standing):  # our probe tilt was taken off
                self._probe = 0j
            self.standing, self._landed = tilt - self._probe, tilt
        return tilt - self.standing if self.probing else 0j

    def set(self, standing: complex, probe: complex) -> None:
        if self._landed is not None and (standing, probe) == (self.standing, self._probe):
            return
        self._landed = None
        if self._is_saved() and (standing != self._saved or not probe):
            self._script("RestoreBeamTilt")  # the only way to make SerialEM forget it
            self._saved_in = None
        if probe and not self._is_saved():
            self._go_to(standing)
            self._saved, self._saved_probe_mode = standing, self._script("ReportProbeMode")
            self._script("SaveBeamTilt")
            self._saved_in = self._script.number
        landed = self._go_to(standing + probe)
        self.standing, self._probe, self._landed = standing, probe, landed

    def script_ended(self) -> None:
        """Notes that the probe tilt was taken off for us, where SerialEM can no longer be asked."""
        self._probe, self._landed = 0j, self.standing

    def _go_to(self, tilt: complex) -> complex:
        self._script("SetBeamTilt", tilt.real / self._unit, tilt.imag / self._unit)
        deadline = time.monotonic() + TILT_WAIT_S
        while not self._same(reading := self._reading(), tilt):
            if time.monotonic() > deadline:
                raise MicroscopeError("the beam tilt does not follow its setting; check the deflector's range")
            time.sleep(0.05)
        return reading

    def _is_saved(self) -> bool:
        return self._saved_in == self._script.number

    def _reading(self) -> complex:
        return complex(*self._script("ReportBeamTilt")) * self._unit

    def _same(self, tilt: complex, other: complex) -> bool:
        return abs(tilt - other) <= TILT_ROUNDING * self._unit
