"""SerialEM's Low Dose areas. A change of area keeps the focus, the stigmator and the beam tilt."""

from __future__ import annotations

import cmath
import math
from typing import Literal, NamedTuple, TypeAlias

from protocols.drivers.serialem_script import Script
from protocols.errors import Refused

Area: TypeAlias = Literal["F", "T", "R"]
NAMES = {"V": "View", "F": "Focus", "T": "Trial", "R": "Record", "S": "Search"}  # in the order of ReportLowDose
VARIABLE = "tiltloopArea"
UNSHIFTED_UM = 0.01  # SerialEM shows an area's position to this


class _Stored(NamedTuple):
    axis_um: float
    alpha: float
    probe_mode: float


class LowDose:
    """`area` is the one to work in. With Low Dose off, it names only the camera set."""

    def __init__(self, script: Script, area: Area) -> None:
        self._script, self.area = script, area
        self._return_noted_in: int | None = None  # the number of the script

    def present_area(self) -> str | None:
        """Returns its letter, or None if Low Dose is off or no area is set."""
        on, index = self._script("ReportLowDose")
        return list(NAMES)[int(index)] if on and index >= 0 else None

    def enter(self) -> None:
        """Goes to the area, until the script ends."""
        script = self._script
        if not script("ReportLowDose")[0]:
            return
        self._require_records_illumination()
        if (earlier := self.present_area()) == self.area:
            return
        if earlier and self._return_noted_in != script.number:
            script.before_exit("GoToLowDoseArea", earlier)
            self._return_noted_in = script.number
        script("GoToLowDoseArea", self.area)
        if self.present_area() != self.area:
            raise Refused(f"SerialEM does not go to the {NAMES[self.area]} area of Low Dose; lift the screen")

    def offset_nm(self) -> complex:
        """Returns the image shift from Record to the present area, on SerialEM's specimen axes.

        SerialEM's own reports of the image shift leave it out.
        """
        if (area := self.present_area()) not in ("F", "T"):
            return 0j
        axis_um, degrees = self._script("ReportAxisPosition", area)[:2]
        if record := self._stored("R"):  # Balance Shifts moves Record off the centre too
            axis_um -= record.axis_um
        return cmath.rect(1e3 * axis_um, math.radians(degrees)) if abs(axis_um) >= UNSHIFTED_UM else 0j

    def _require_records_illumination(self) -> None:
        """Each probe mode has a tilt and a stigmator of its own, so a correction would not reach Record."""
        if self.area == "R" or not ((ours := self._stored(self.area)) and (record := self._stored("R"))):
            return
        if (ours.probe_mode, ours.alpha) != (record.probe_mode, record.alpha):
            raise Refused(
                f"Low Dose's {NAMES[self.area]} and Record areas differ in probe mode or alpha, so a correction would "
                "not hold for Record; make them the same, or work in the Record area"
            )

    def _stored(self, area: str) -> _Stored | None:
        """None where SerialEM is too old to say."""
        self._script.optional("GetLowDoseAreaParams", area, VARIABLE)
        fields = str(self._script.optional("GetVariable", VARIABLE)).split()
        return _Stored(*(float(fields[index]) for index in (4, 12, 16))) if len(fields) > 16 else None
