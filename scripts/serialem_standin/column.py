"""The commands that read and set the column. Each method in capitals is the command of that name."""

from __future__ import annotations

import cmath
import math
import time
from dataclasses import dataclass, replace

import numpy as np

from protocols import Driver

TILT_UNITS = {"thermo": 1e-3, "jeol": 0.6e-3}  # rad per mrad, and per percent of a made-up full scale
JEOL_STEP = 100 / 32768  # percent
STIGMATOR_NM = 8000.0  # made up, and not what the bridge assumes
SHIFT_TO_UM = np.array([[0.55, 1.1], [0.95, -0.6]])  # made up: image-shift units are turned, mirrored and skewed
AREAS = "VFTRS"


class CommandError(Exception):
    """SerialEM reports it to the client, and the script goes on."""


@dataclass(frozen=True)
class Area:
    """One Low Dose area, against Record."""

    zoom: float = 1.0
    defocus_nm: float = 0.0
    axis_um: float = 0.0
    probe_mode: int = 1


class Column:
    """The public attributes and methods play the operator and the faults."""

    def __init__(self, microscope: Driver, column: str) -> None:
        self.microscope, self.column = microscope, column
        microscope.enforces_limits = False  # a column knows nothing of tiltloop's limits
        self.low_dose, self.area, self.axis_degrees = False, "R", 0
        self.areas = {"V": Area(0.05, -50_000), "F": Area(axis_um=2), "T": Area(), "R": Area(), "S": Area(0.002)}
        self.probe_mode, self.low_magnification, self.target_defocus_um = 1, False, -1.0
        self.shift_limit_um = 15.0
        self.coma_vs_shift: list[float] | None = None  # the numbers of the line ComaVsISCal
        self.variables: dict[str, float | str] = {}
        self._saved_tilts: dict[int, complex] = {}  # by probe mode
        self._saved_stigmator: tuple[float, float] | None = None
        self._other_modes_tilt, self._focus_zero_nm = 0j, 0.0
        self._last_change = -math.inf, microscope.read()  # its time, and the optics before it

    def switch_probe_mode(self) -> None:
        """Each probe mode has a beam tilt of its own."""
        tilt, self._other_modes_tilt = self._other_modes_tilt, self._tilt()
        self.probe_mode = 1 - self.probe_mode
        self._set_tilt(tilt)

    def ReportMag(self):
        low = self.low_magnification or (self.low_dose and self.area == "S")
        return self.microscope.describe().mode.magnification * self._area(self.area).zoom, low, 0

    def ReportMagIndex(self):
        return 31, 0

    def ReportHighVoltage(self):
        return self.microscope.describe().mode.voltage_kv

    def ReportProbeMode(self):
        return self.probe_mode

    def ReportAlpha(self):
        return 3 if self.column == "jeol" else -998

    def ReportSpotSize(self):
        return 5

    def ReportPercentC2(self):
        return 44.1, 0.43125

    def ReportC2ApSizeForScaling(self):
        return 50

    def ReportProperty(self, name):
        return {"JEOLObjectiveLensToMicrons": self._focus_step_um(), "UseIlluminatedAreaForC2": 1}[name]

    def ReportTargetDefocus(self):
        return self.target_defocus_um

    def ReportDefocus(self):
        return (self.microscope.read().defocus - self._focus_zero_nm) / 1e3

    def ReportFocus(self):
        return 0.02 + self.microscope.read().defocus / 4e6

    def SetDefocus(self, um):
        step = self._focus_step_um()
        self._set(defocus=self._focus_zero_nm + 1e3 * (step * round(um / step) if self.column == "jeol" else um))

    def ResetDefocus(self):
        self._focus_zero_nm = self.microscope.read().defocus

    def ReportObjectiveStigmator(self):
        value = self.microscope.read().stigmator / STIGMATOR_NM
        return value.real, value.imag

    def SetObjectiveStigmator(self, x, y):
        self._set(stigmator=complex(x, y) * STIGMATOR_NM)

    def SetBeamBlank(self, blanked):
        self._set(blanked=bool(blanked))

    def ReportBeamTilt(self):
        return self._tilt().real, self._tilt().imag

    def SetBeamTilt(self, x, y):
        self._set_tilt(complex(x, y))

    def SaveBeamTilt(self):
        if self.probe_mode in self._saved_tilts:
            raise CommandError("There is a second SaveBeamTilt without a RestoreBeamTilt")
        self._saved_tilts[self.probe_mode] = self._tilt()

    def RestoreBeamTilt(self):
        if self.probe_mode not in self._saved_tilts:
            raise CommandError("There is a RestoreBeamTilt, but beam tilt was not saved")
        self._set_tilt(self._saved_tilts.pop(self.probe_mode))
        if self._saved_stigmator:
            self.SetObjectiveStigmator(*self._saved_stigmator)
        self._saved_stigmator = None

    def ReportLowDose(self):
        return self.low_dose, AREAS.index(self.area) if self.low_dose else -1

    def GoToLowDoseArea(self, letter):
        """It adds the difference of the areas' offsets, with no compensation of coma; EMscope.cpp 5761."""
        if not self.low_dose:
            raise CommandError("You must be in low dose mode to use this command")
        now, left_nm, self.area, old = self.microscope.read(), self._area_shift_nm(), letter, self.areas[self.area]
        defocus = now.defocus + (self.areas[letter].defocus_nm - old.defocus_nm)
        self._set(defocus=defocus, image_shift=now.image_shift + (self._area_shift_nm() - left_nm))
        if self.areas[letter].probe_mode != old.probe_mode:
            self.switch_probe_mode()

    def ReportAxisPosition(self, letter):
        return self.areas[letter].axis_um, self.axis_degrees, 0, 0

    def GetLowDoseAreaParams(self, letter, variable):
        """ParameterIO.cpp, WriteLowDoseToString."""
        area = self.areas[letter]
        fields = [
            AREAS.index(letter),
            31,
            5,
            0.43,
            area.axis_um,
            *[0] * 7,
            -999,
            0,
            0,
            0,
            area.probe_mode,
            0,
            0,
            0,
            100,
        ]
        self.variables[variable.upper()] = " ".join(map(str, fields))

    def ISToSpecimenMatrix(self, _magnification):
        return tuple(SHIFT_TO_UM.flat)

    def ReportImageShift(self):
        """Without the Low Dose area's own shift; EMscope.cpp 3070."""
        um = (self.microscope.read().image_shift - self._area_shift_nm()) / 1e3
        return *np.linalg.solve(SHIFT_TO_UM, [um.real, um.imag]), 0, 0, 0, 0

    def SetImageShift(self, x, y, _delay=0, compensate=0):
        """Beyond the limit it does nothing, and that is no error."""
        if abs(um := complex(*SHIFT_TO_UM @ [x, y])) >= self.shift_limit_um:
            return 1
        change = np.subtract((x, y), self.ReportImageShift()[:2])
        self._set(image_shift=1e3 * um + self._area_shift_nm())
        if compensate:
            self._compensate(change)
        return 0

    def ReportComaVsISmatrix(self):
        if not self.coma_vs_shift or self.coma_vs_shift[0] <= 0:
            raise CommandError("There is no calibration of beam tilt versus image shift")
        return tuple(self.coma_vs_shift[6:10])

    def _compensate(self, change: np.ndarray) -> None:
        """It saves the tilt and the stigmator without a word; MacroProcessor.cpp 4860."""
        tilt, stigmator = np.reshape(self.ReportComaVsISmatrix(), (2, 2)), np.reshape(self.coma_vs_shift[10:], (2, 2))
        self._saved_tilts.setdefault(self.probe_mode, self._tilt())
        self.SetBeamTilt(*(self.ReportBeamTilt() + tilt @ change))
        if stigmator[0, 0]:
            self._saved_stigmator = self._saved_stigmator or self.ReportObjectiveStigmator()
            self.SetObjectiveStigmator(*(self.ReportObjectiveStigmator() + stigmator @ change))

    def _restore_saved(self) -> None:
        """At a script's end; MacroProcessor.cpp 1889."""
        if self.probe_mode in self._saved_tilts:
            self.RestoreBeamTilt()
        self._other_modes_tilt = self._saved_tilts.pop(1 - self.probe_mode, self._other_modes_tilt)

    def _area(self, letter: str) -> Area:
        return self.areas[letter] if self.low_dose else Area()

    def _area_shift_nm(self) -> complex:
        return cmath.rect(1e3 * self._area(self.area).axis_um, math.radians(self.axis_degrees))

    def _focus_step_um(self) -> float:
        """JEOL's, which a Thermo column's properties hold too; EMscope.cpp 373, about_properties.htm 5420."""
        return 0.0058 if self.microscope.describe().mode.voltage_kv > 200 else 0.002

    def _tilt(self) -> complex:
        optics = self.microscope.read()
        return (optics.beam_tilt + optics.probe_tilt) / TILT_UNITS[self.column]

    def _set_tilt(self, value: complex) -> None:
        if self.column == "jeol":
            value = complex(round(value.real / JEOL_STEP), round(value.imag / JEOL_STEP)) * JEOL_STEP
        self._set(probe_tilt=value * TILT_UNITS[self.column] - self.microscope.read().beam_tilt)

    def _set(self, **changes: complex) -> None:
        before = self.microscope.read()
        if (after := replace(before, **changes)) != before:
            self._last_change = time.perf_counter(), before
            self.microscope.apply(after)
