"""Thermo Fisher columns through temscript, on their own PC or through its server. It has not run on hardware.

The probe tilt is the dark-field tilt. The standing tilt is the rotation centre, which the server does not offer.
Tilts and the stigmator are presented as nominal mrad and nm, for `tiltloop calibrate` to measure.
"""

from __future__ import annotations

import hashlib
import logging
import math
import time
from collections.abc import Collection
from contextlib import suppress
from typing import Annotated

from msgspec import Meta

from protocols.arrays import Pixels
from protocols.drivers.temscript_link import Failed, TemscriptLink
from protocols.errors import BadInput, MicroscopeError, Refused
from protocols.home import home
from protocols.microscope import RESOLUTION, Description, Driver, Knob, KnobLimit, Mode, Optics
from protocols.settings import Positive
from protocols.wire import Settle

FOCUS_IN_METRES = ("TITAN", "NULL")  # families; temscript calls the others' unit arbitrary
ROTATION_CENTRE = KnobLimit(step=1e-3, total=2e-3)  # small, because its "radians" may be off by 5 to 6 times
NO_COMA_KNOB = "temscript's server has no coma knob: focus and astigmatism are corrected, and coma is only reported"
log = logging.getLogger("tiltloop.server")


class Temscript(Driver):
    """`pixel_size_nm` is at the specimen, for the magnification and binning at which the bridge starts."""

    def __init__(
        self,
        pixel_size_nm: Positive,
        host: str | None = None,
        port: Annotated[int, Meta(ge=1, le=65535)] = 8080,
        camera: str | None = None,
        cs_mm: float | None = None,
        nm_per_focus_unit: Positive | None = None,
        nm_per_stigmator_unit: Positive = 10_000.0,
        max_probe_tilt_mrad: Positive = 10.0,
        settle_s: Settle = 0.75,  # this and the next two are the waits that SerialEM uses on such columns
        focus_wait_s: Settle = 0.5,
        stigmator_wait_s: Settle = 1.7,
    ) -> None:
        self._link = TemscriptLink(host, port, lambda: self.call_timeout_s)
        self._pixel_nm, self._camera = pixel_size_nm, camera or ""
        self._cs_nm = None if cs_mm is None else cs_mm * 1e6
        self._focus_unit, self._stigmator_unit = nm_per_focus_unit or 0.0, nm_per_stigmator_unit
        self._max_tilt, self._settle_s = max_probe_tilt_mrad * 1e-3, settle_s
        self._waits = {"defocus": focus_wait_s, "stigmator": stigmator_wait_s}
        self._name = ""  # until the first call, which must come from the server's driver thread
        self._first_scale = 0.0  # binning over magnification
        self._claimed = self._probing = False
        self._ready_at = -math.inf

    def describe(self) -> Description:
        link = self._connected()
        voltage_kv, magnification = link("get_voltage"), link("get_indicated_magnification")
        if link("get_instrument_mode") != "TEM" or link("get_projection_mode") != "IMAGING" or not magnification:
            raise MicroscopeError("the microscope is in STEM or diffraction; switch it to TEM imaging")
        if not voltage_kv:
            raise MicroscopeError("the high tension is off")
        binning = self._binning()
        scale = (binning or 1) / magnification
        self._first_scale = self._first_scale or scale
        pixel_nm, name = self._pixel_nm * (scale / self._first_scale), f"TEM {link('get_illumination_mode').lower()}"
        limits = {
            Knob.DEFOCUS: KnobLimit(step=2000.0, total=10_000.0),
            Knob.STIGMATOR: KnobLimit(step=0.05 * self._stigmator_unit, total=0.2 * self._stigmator_unit),
        } | ({Knob.BEAM_TILT: ROTATION_CENTRE} if link.local else {})
        mode = Mode(voltage_kv, pixel_nm, magnification, name, self._camera, binning)
        return Description(self._name, mode, limits, self._max_tilt, self._settle_s, self._cs_nm)

    def read(self) -> Optics:
        link = self._connected()
        dark_field = complex(*link("get_beam_tilt"))
        if self._probing and not dark_field:
            self._note_probe_tilt(0j)
        probe = dark_field if self._claimed or self._probing else 0j
        return Optics(
            probe_tilt=probe,
            defocus=link("get_defocus") * self._focus_unit,
            stigmator=complex(*link("get_objective_stigmator")) * self._stigmator_unit,
            beam_tilt=link.rotation_centre() + (dark_field - probe),
            blanked=bool(link("get_beam_blanked")),
        )

    def apply(self, optics: Optics) -> None:
        now = vars(self.read())
        self.apply_changes(optics, [name for name, value in vars(optics).items() if value != now[name]])

    def apply_changes(self, optics: Optics, changed: Collection[str]) -> None:
        link = self._connected()
        stigmator, focus = optics.stigmator / self._stigmator_unit, optics.defocus / self._focus_unit
        for name, value in (("stigmator", stigmator), ("defocus", focus)):
            if name in changed and max(abs(value.real), abs(value.imag)) > 1:
                raise Refused(f"the {name} would leave its range of −1 to 1")
        if "probe_tilt" in changed:
            if optics.probe_tilt:
                self._note_probe_tilt(optics.probe_tilt)
            link("set_beam_tilt", (optics.probe_tilt.real, optics.probe_tilt.imag))  # zero turns dark field off
        if "beam_tilt" in changed:
            link.set_rotation_centre(optics.beam_tilt)
        if "defocus" in changed:
            link("set_defocus", focus)
        if "stigmator" in changed:
            link("set_objective_stigmator", (stigmator.real, stigmator.imag))
        if "blanked" in changed:
            link("set_beam_blanked", optics.blanked)
        self._ready_at = max([self._ready_at, *(self.now() + self._waits.get(name, 0.0) for name in changed)])

    def expose(self) -> Pixels:
        images: dict[str, Pixels] = self._connected()("acquire", self._camera)
        if self._camera not in images:  # temscript passes over a camera that it cannot select
            raise MicroscopeError(f"the camera {self._camera} gave no image; check that it is inserted and selected")
        return images[self._camera]

    def wait(self, seconds: float) -> None:
        time.sleep(max(seconds, self._ready_at - self.now()))

    def claim(self) -> None:
        tilt = complex(*self._connected()("get_beam_tilt"))
        if not self._probing and abs(tilt) > RESOLUTION * self._max_tilt:
            raise Refused(f"the microscope has a dark-field tilt of {abs(tilt) * 1e3:.3g} mrad; turn dark field off")
        self._claimed = True

    def release(self) -> None:
        self._claimed = False

    def _connected(self) -> TemscriptLink:
        if self._name:
            return self._link
        link = self._link
        family, cameras = link("get_family"), list(link("get_cameras"))
        if not (self._focus_unit or family in FOCUS_IN_METRES):
            raise BadInput(
                f"temscript does not know the focus unit of a {family} column; "
                "measure it as docs/how-to/temscript.md says, and pass --option nm_per_focus_unit=VALUE"
            )
        if not cameras:
            raise MicroscopeError("temscript finds no camera; start the camera's software and select it")
        if self._camera not in cameras and (self._camera or len(cameras) > 1):
            raise BadInput(f"pass --option camera=NAME with one of this microscope's cameras: {', '.join(cameras)}")
        self._camera, self._focus_unit = self._camera or cameras[0], self._focus_unit or 1e9
        name, tilt = f"{family.title()} on {link('get_microscope_id')}", complex(*link("get_beam_tilt"))
        self._note = home() / "probe-tilts" / hashlib.sha256(name.encode()).hexdigest()[:16]
        with suppress(OSError, ValueError):
            self._probing = abs(tilt - complex(self._note.read_text())) <= RESOLUTION * self._max_tilt
        self._name = name
        if not link.local:
            log.warning(NO_COMA_KNOB)
        return link

    def _binning(self) -> float:
        try:
            return float(self._link("get_camera_param", self._camera)["binning"])
        except Failed:
            if " " not in self._camera:  # temscript 2.1's server cannot find a name that has a space
                raise
            return 0.0

    def _note_probe_tilt(self, tilt: complex) -> None:
        """On disk, so that the successor of a killed bridge can tell that tilt from the operator's dark field."""
        self._probing = bool(tilt)
        with suppress(OSError):  # without the note, the successor refuses control and names the tilt
            if tilt:
                self._note.parent.mkdir(parents=True, exist_ok=True)
                self._note.write_text(repr(complex(tilt)))
            else:
                self._note.unlink(missing_ok=True)
