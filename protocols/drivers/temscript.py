"""Thermo Fisher columns through temscript, on their own PC or through its server. It has not run on hardware.

The probe tilt is the dark-field tilt. The standing tilt is the rotation centre, and the image shift moves the beam
with it. The server offers neither of those two.
Tilts and the stigmator are presented as nominal mrad and nm, for `tiltloop calibrate` to measure.
"""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Collection
from typing import Annotated

from msgspec import Meta

from protocols.arrays import Pixels
from protocols.drivers.focus_zero import FocusZero
from protocols.drivers.temscript_dark_field import DarkField
from protocols.drivers.temscript_link import Failed, TemscriptLink
from protocols.errors import BadInput, MicroscopeError, Refused
from protocols.microscope import RESOLUTION, Description, Driver, Knob, KnobLimit, Mode, Optics
from protocols.settings import Positive
from protocols.wire import Settle

NO_COLUMN = "NULL"  # the family of temscript's own simulator, whose focus is in metres and whose valves never open
EFTEM = 2  # of Projection.LensProgram
ROTATION_CENTRE = KnobLimit(step=1e-3, total=2e-3)  # small, because its "radians" may be off by 5 to 6 times
IMAGE_SHIFT = KnobLimit(step=15_000.0, total=15_000.0)  # as SerialEM allows on such columns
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
        magnification: Positive | None = None,
    ) -> None:
        self._link = TemscriptLink(host, port, lambda: self.call_timeout_s)
        self._pixel_nm, self._camera, self._stated_magnification = pixel_size_nm, camera or "", magnification
        self._cs_nm = None if cs_mm is None else cs_mm * 1e6
        self._focus_unit, self._stigmator_unit = nm_per_focus_unit or 0.0, nm_per_stigmator_unit
        self._max_tilt, self._settle_s = max_probe_tilt_mrad * 1e-3, settle_s
        self._waits = {"defocus": focus_wait_s, "stigmator": stigmator_wait_s}
        self._focus_zero = FocusZero()
        self._name = self._family = ""  # until the first call, which must come from the server's driver thread
        self._first_scale = 0.0  # binning over magnification
        self._first_lenses: tuple[str, int | None] | None = None  # what the pixel size cannot be scaled across
        self._ready_at = -math.inf

    def describe(self) -> Description:
        link = self._connected()
        if link("get_instrument_mode") != "TEM" or link("get_projection_mode") != "IMAGING":
            raise MicroscopeError("the microscope is in STEM or diffraction; switch it to TEM imaging")
        if link("get_projection_sub_mode") == "LM":
            raise MicroscopeError("the microscope is in low magnification, where the objective lens does not focus")
        if not (voltage_kv := link("get_voltage")):
            raise MicroscopeError("the high tension is off")
        program = "EFTEM" if link.local and link.part("Projection").LensProgram == EFTEM else "TEM"
        magnification, binning = self._magnification(program), self._binning()
        scale = (binning or 1) / magnification
        self._first_scale = self._first_scale or scale
        pixel_nm = self._pixel_nm * (scale / self._first_scale)
        name = f"{program} {link('get_illumination_mode').lower()}"
        limits = {
            Knob.DEFOCUS: KnobLimit(step=2000.0, total=10_000.0),
            Knob.STIGMATOR: KnobLimit(step=0.05 * self._stigmator_unit, total=0.2 * self._stigmator_unit),
        } | ({Knob.BEAM_TILT: ROTATION_CENTRE} if link.local else {})
        mode = Mode(voltage_kv, pixel_nm, magnification, name, self._camera, binning)
        shift = IMAGE_SHIFT if link.local else None
        return Description(
            self._name, mode, limits, self._max_tilt, self._settle_s, self._cs_nm, image_shift_limit=shift
        )

    def read(self) -> Optics:
        link = self._connected()
        dark_field, focus = self._dark_field.read(), link("get_defocus")
        probe = dark_field if self._dark_field.ours else 0j
        if self._focus_unit:
            defocus = focus * self._focus_unit
        else:
            defocus = self._focus_zero.defocus_nm(1e9 * link.part("Projection").Defocus, focus)
        return Optics(
            probe_tilt=probe,
            defocus=defocus,
            stigmator=complex(*link("get_objective_stigmator")) * self._stigmator_unit,
            beam_tilt=(complex(*link.part("Illumination").RotationCenter) if link.local else 0j) + dark_field - probe,
            blanked=bool(link("get_beam_blanked")),
            image_shift=1e9 * complex(*link.part("Projection").ImageBeamShift) if link.local else 0j,
        )

    def apply(self, optics: Optics) -> None:
        now = vars(self.read())
        self.apply_changes(optics, [name for name, value in vars(optics).items() if value != now[name]])

    def apply_changes(self, optics: Optics, changed: Collection[str]) -> None:
        link = self._connected()
        stigmator = optics.stigmator / self._stigmator_unit
        focus = optics.defocus / self._focus_unit if self._focus_unit else 0.0
        for name, value in (("stigmator", stigmator), ("defocus", focus)):
            if name in changed and max(abs(value.real), abs(value.imag)) > 1:
                raise Refused(f"the {name} would leave its range of −1 to 1")
        if "probe_tilt" in changed:
            self._dark_field.set(optics.probe_tilt)
        if "beam_tilt" in changed:
            link.part("Illumination").RotationCenter = (optics.beam_tilt.real, optics.beam_tilt.imag)
        if "image_shift" in changed:  # the server reads it back, and so notices a shift that the column ignored
            link.part("Projection").ImageBeamShift = (1e-9 * optics.image_shift.real, 1e-9 * optics.image_shift.imag)
        if "defocus" in changed and self._focus_unit:
            link("set_defocus", focus)  # which sets Projection.Focus, a number from −1 to 1
        elif "defocus" in changed:
            link.part("Projection").Defocus = 1e-9 * (optics.defocus - self._focus_zero.offset_nm)
        if "stigmator" in changed:
            link("set_objective_stigmator", (stigmator.real, stigmator.imag))
        if "blanked" in changed:
            link("set_beam_blanked", optics.blanked)
        self._ready_at = max([self._ready_at, *(self.now() + self._waits.get(name, 0.0) for name in changed)])

    def expose(self) -> Pixels:
        link = self._connected()
        if self._family != NO_COLUMN:
            if not link("get_column_valves_open"):
                raise MicroscopeError("the column valves are closed, so the camera sees no beam; open them")
            if link("get_screen_position") == "DOWN":
                raise MicroscopeError("the screen is down, so the camera sees no beam; lift it")
        images: dict[str, Pixels] = link("acquire", self._camera)
        if self._camera not in images:  # temscript passes over a camera that it cannot select
            raise MicroscopeError(f"the camera {self._camera} gave no image; check that it is inserted and selected")
        return images[self._camera]

    def wait(self, seconds: float) -> None:
        time.sleep(max(seconds, self._ready_at - self.now()))

    def claim(self) -> None:
        self._connected()
        self._dark_field.take()

    def release(self) -> None:
        self._dark_field.give_back()

    def _connected(self) -> TemscriptLink:
        if self._name:
            return self._link
        link = self._link
        self._family, cameras = link("get_family"), list(link("get_cameras"))
        if self._family == NO_COLUMN:
            self._focus_unit = self._focus_unit or 1e9
        if not (self._focus_unit or link.local):
            raise BadInput(
                "temscript's server gives the focus as a number from −1 to 1; "
                "measure its unit as docs/how-to/temscript.md says, and pass --option nm_per_focus_unit=VALUE"
            )
        if not cameras:
            raise MicroscopeError("temscript finds no camera; start the camera's software and select it")
        if self._camera not in cameras and (self._camera or len(cameras) > 1):
            raise BadInput(f"pass --option camera=NAME with one of this microscope's cameras: {', '.join(cameras)}")
        self._camera, name = self._camera or cameras[0], f"{self._family.title()} on {link('get_microscope_id')}"
        self._dark_field = DarkField(link, name, RESOLUTION * self._max_tilt)
        self._name = name
        if not link.local:
            log.warning(NO_COMA_KNOB)
        return link

    def _magnification(self, program: str) -> float:
        indicated = self._link("get_indicated_magnification")
        if not (magnification := indicated or self._stated_magnification):
            raise BadInput(
                "the microscope reports a magnification of 0, as Titan software 1.1 always does; "
                "pass --option magnification=VALUE"
            )
        lenses = program, None if indicated else self._link("get_magnification_index")
        self._first_lenses = self._first_lenses or lenses
        if lenses != self._first_lenses:
            changed = "magnification" if program == self._first_lenses[0] else "EFTEM mode"
            raise MicroscopeError(f"the {changed} has changed; change it back, or restart with the new pixel_size_nm")
        return float(magnification)

    def _binning(self) -> float:
        try:
            return float(self._link("get_camera_param", self._camera)["binning"])
        except Failed:
            if " " not in self._camera:  # temscript 2.1's server cannot find a name that has a space
                raise
            return 0.0
