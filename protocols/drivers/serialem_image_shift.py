"""SerialEM's image shift, and the line in its settings file that compensates coma and astigmatism for one.

On the wire the shift is in nm on SerialEM's specimen axes, and counts from the Record area of Low Dose.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from protocols.drivers.serialem_low_dose import LowDose
from protocols.drivers.serialem_script import OverShiftLimit, Script
from protocols.errors import Refused
from protocols.microscope import Description

SETTLING = 1.0  # times the delay that SerialEM knows for a shift of that size
LAST_DECIMAL = 1e-6  # of the settings file
# The keys of `Description.details`:
CONDITIONS, UNITS, TO_MICRONS, OWN_MATRIX = (
    f"serialem_{name}" for name in ("conditions", "units", "shift_to_um", "tilt_per_shift")
)


class ImageShift:
    def __init__(self, script: Script, low_dose: LowDose) -> None:
        self._script, self._low_dose = script, low_dose

    def to_microns(self) -> tuple[float, ...] | None:
        """Returns the matrix from the column's units to µm, by rows, or None if SerialEM has no calibration."""
        matrix = self._script.optional("ISToSpecimenMatrix", 0)
        return tuple(matrix) if matrix and matrix[0] else None  # SerialEM marks a missing matrix by this element

    def read(self) -> complex:
        """Returns it in nm. Without a calibration, only the Low Dose area's share is known."""
        matrix = np.reshape(self.to_microns() or (0, 0, 0, 0), (2, 2))
        return 1e3 * complex(*matrix @ self._script("ReportImageShift")[:2]) + self._low_dose.offset_nm()

    def set(self, shift_nm: complex) -> None:
        """Moves no other knob."""
        if not (matrix := self.to_microns()):
            raise Refused("SerialEM has no image shift calibration for this magnification")
        um, before = (shift_nm - self._low_dose.offset_nm()) / 1e3, self._script("ReportImageShift")[:2]
        goal = np.linalg.solve(np.reshape(matrix, (2, 2)), [um.real, um.imag]).tolist()
        try:
            refused = self._script("SetImageShift", *goal, SETTLING)
        except OverShiftLimit:
            self._script("SetImageShift", *before, SETTLING)
            raise Refused(
                f"an image shift of {abs(um):.3g} µm is beyond the limit in SerialEM's Script Controls"
            ) from None
        if refused:
            raise Refused(f"an image shift of {abs(um):.3g} µm is beyond SerialEM's limit; use a smaller one")

    def details(self, mrad_per_tilt_unit: float, nm_per_stigmator_unit: float) -> dict[str, tuple[float, ...]]:
        """Returns what `coma_vs_is_line` needs, or nothing if SerialEM cannot give it all."""
        ask = self._script.optional
        index, spot, condenser = ask("ReportMagIndex"), ask("ReportSpotSize"), ask("ReportPercentC2")
        if not (index and spot and condenser and (matrix := self.to_microns())):
            return {}
        aperture = (ask("ReportProperty", "UseIlluminatedAreaForC2") and ask("ReportC2ApSizeForScaling")) or 0
        probe, alpha = self._script("ReportProbeMode"), self._script("ReportAlpha") - 1  # the file counts from 0
        return {
            CONDITIONS: (index[0], spot, probe, alpha, aperture, condenser[1]),
            UNITS: (mrad_per_tilt_unit, nm_per_stigmator_unit),
            TO_MICRONS: matrix,
            OWN_MATRIX: ask("ReportComaVsISmatrix") or (),
        }


@dataclass(frozen=True)
class ComaVsISLine:
    line: str  # for SerialEM's settings file
    comparison: str  # a sentence on the tilt matrix that SerialEM has now
    difference_mrad_per_um: float | None  # from that matrix, in the worst direction of shift


def coma_vs_is_line(
    description: Description, beam_tilt_mrad_per_um: ArrayLike, stigmator_nm_per_um: ArrayLike
) -> ComaVsISLine | None:
    """Returns SerialEM's line `ComaVsISCal`, or None if the microscope is not a SerialEM that can shift the image.

    `description` must be one given under control. Each matrix is [[xx, xy], [yx, yy]]: what to add to that knob for
    an image shift (x, y), all on the wire's axes and in the microscope's own units.
    """
    details = description.details
    if not details.keys() >= {CONDITIONS, UNITS, TO_MICRONS}:
        return None
    (tilt_unit, stigmator_unit), to_microns = details[UNITS], np.reshape(details[TO_MICRONS], (2, 2))
    ours = np.asarray(beam_tilt_mrad_per_um, float)
    tilt = ours @ to_microns / tilt_unit
    stigmator = np.asarray(stigmator_nm_per_um, float) @ to_microns / stigmator_unit
    if stigmator.any() and abs(stigmator[0, 0]) < LAST_DECIMAL:  # with a zero there, SerialEM ignores the matrix
        stigmator[0, 0] = LAST_DECIMAL
    *settings, intensity = details[CONDITIONS]
    numbers = (f"{number:z.6f}" for number in (intensity, *tilt.flat, *stigmator.flat))
    line = " ".join(["ComaVsISCal", *(str(round(setting)) for setting in settings), *numbers])
    if not (own := details.get(OWN_MATRIX)):
        return ComaVsISLine(line, "SerialEM has no calibration of coma against image shift yet.", None)
    theirs = tilt_unit * np.reshape(own, (2, 2)) @ np.linalg.inv(to_microns)
    size, difference = (float(np.linalg.norm(matrix, 2)) for matrix in (theirs, ours - theirs))
    comparison = (
        f"SerialEM now tilts the beam by up to {size:.3f} mrad a µm, and this differs from that by up to "
        f"{difference:.3f}, in nominal units. That holds if its calibration is from this magnification range."
    )
    return ComaVsISLine(line, comparison, difference)
